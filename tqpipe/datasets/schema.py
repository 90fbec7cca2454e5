"""How points, charts and trees are laid out in the stages' datasets."""

from typing import Any

import numpy as np
import xarray as xr

from tqpipe.arrays import Array
from tqpipe.evaluation.points import Points
from tqpipe.maths.charts.chain import ChainChart
from tqpipe.maths.charts.chart import charts_from_json
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.patches import PatchChart
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.charts.tree import TreeChart
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.trees.forest import Forest

POINT_VARIABLES = ("x", "position", "log_likelihood", "log_target", "weight")
TREE_VARIABLES = ("chart_map", "chart_log_weight", "left", "right", "axis", "threshold", "root", "leaf_share")

# The values of the attribute `method`.
CHARTED, LATENT, PUBLISHED, FROM_CHAINS = "charted", "latent", "published", "from_chains"
EMULATED = "emulated"
_GROWN: dict[str, type[TreeChart | ChainChart | PatchChart]] = {
    "tree": TreeChart,
    "chain": ChainChart,
    "patches": PatchChart,
}


def point_dataset(points: Points, weight: Array, names: tuple[str, ...]) -> xr.Dataset:
    return xr.Dataset(
        {
            "x": (("point", "parameter"), points.x),
            "position": (("point", "parameter"), points.position),
            "log_likelihood": ("point", points.log_likelihood),
            "log_target": ("point", points.log_target),
            "weight": ("point", weight),
        },
        coords={"parameter": list(names)},
    )


def with_points(dataset: xr.Dataset, points: Points) -> xr.Dataset:
    """With more points, of weight zero. Other variables along `point` are dropped."""
    new = point_dataset(points, np.zeros(len(points)), tuple(dataset["parameter"].values))
    return dataset.drop_dims("point").assign(
        {name: (new[name].dims, np.concatenate([dataset[name].values, new[name].values])) for name in new}
    )


def with_tree(dataset: xr.Dataset, proposal: Proposal, forest: Forest, leaf_share: Array) -> xr.Dataset:
    """With these charts and trees in place of any earlier ones, and of any estimate made on those."""
    stale = (
        "chart",
        "fitted",
        "node",
        "leaf",
        "draw",
        "trace",
        "removed",
        "container",
        "surrogate",
        "marginal",
    )
    dataset = dataset.drop_dims(stale, errors="ignore")
    outdated = ("log_z", "log_z_err", "batches", "reliable", "diagnostics")
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if key not in outdated}
    nodes = {name: (("node", "parameter")[: array.ndim], array) for name, array in forest.to_arrays().items()}
    return dataset.assign(nodes).assign(
        chart_map=("chart", np.array([chart.to_json() for chart in proposal.mixture.charts])),
        chart_log_weight=("chart", proposal.mixture.log_weights),
        fitted_log_weight=("fitted", proposal.fitted.log_weights),
        leaf_share=("leaf", leaf_share),
    )


def with_marginal(dataset: xr.Dataset, proposal: Proposal) -> xr.Dataset:
    """With a proposal over the hard axes alone."""
    fitted = proposal.fitted.log_weights
    return dataset.assign(
        marginal_map=("marginal", np.array([chart.to_json() for chart in proposal.mixture.charts])),
        marginal_log_weight=("marginal", proposal.mixture.log_weights),
        marginal_is_fitted=("marginal", np.arange(len(proposal.mixture.charts)) < len(fitted)),
    )


def with_remarks(dataset: xr.Dataset, warnings: Any = (), notes: Any = (), **attrs: Any) -> xr.Dataset:
    """With more warnings and notes after the earlier ones, and other attributes set."""
    return dataset.assign_attrs(
        warnings=list(dict.fromkeys([*dataset.attrs.get("warnings", []), *warnings])),
        notes=list(dict.fromkeys([*dataset.attrs.get("notes", []), *notes])),
        **attrs,
    )


def read_method(dataset: xr.Dataset) -> str:
    """The declared method; empty where no tree was built.

    Format 1 declared none, but only stored chains had folds, and only the charted method defensive charts.
    """
    if "method" in dataset.attrs:
        return str(dataset.attrs["method"])
    if "fold" in dataset:
        return FROM_CHAINS
    if "chart" not in dataset.sizes:
        return ""
    return CHARTED if dataset.sizes["chart"] > dataset.sizes["fitted"] else PUBLISHED


def read_origin(dataset: xr.Dataset) -> str:
    """How the draws came about, as `Draws.origin` has it. Format 1 only named the backend."""
    by_backend = {"given": "supplied", "tempered": "annealed"}
    backend = dataset.attrs.get("sampler", {}).get("backend")
    return str(dataset.attrs.get("origin") or by_backend.get(backend, "sampled"))


def read_draws(dataset: xr.Dataset) -> Cloud:
    return Cloud.of_draws(*(dataset[name].values for name in ("position", "log_target", "weight")))


def read_mixture(dataset: xr.Dataset, dimension: str = "chart") -> Mixture:
    texts = dataset[f"{dimension}_map"].values.tolist()
    # A chart is stored as a list of layers, and a tree as an object.
    layered = iter(charts_from_json(text for text in texts if text.startswith("[")))
    charts = tuple(next(layered) if text.startswith("[") else _grown(text) for text in texts)
    return Mixture(charts, dataset[f"{dimension}_log_weight"].values)


def _grown(text: str) -> TreeChart | ChainChart | PatchChart:
    """The object's first key names its kind."""
    return _GROWN[text.split('"', 2)[1]].from_json(text)


def read_proposal(dataset: xr.Dataset) -> Proposal:
    mixture, log_weights = read_mixture(dataset), dataset["fitted_log_weight"].values
    fitted = Mixture(mixture.charts[: len(log_weights)], log_weights)
    return Proposal(mixture, fitted, defensive=read_method(dataset) in (CHARTED, EMULATED))


def read_marginal(dataset: xr.Dataset) -> Proposal:
    mixture = read_mixture(dataset, "marginal")
    return Proposal(mixture, mixture.subset(np.flatnonzero(dataset["marginal_is_fitted"].values)), True)


def read_forest(dataset: xr.Dataset) -> Forest:
    arrays = {str(name): array.values for name, array in dataset.data_vars.items() if "node" in array.dims}
    return Forest.from_arrays(arrays, dataset.sizes["parameter"])
