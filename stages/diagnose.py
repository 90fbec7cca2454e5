"""The Diagnose stage: curves to look at, and a verdict."""

from typing import ClassVar

import numpy as np
import xarray as xr

from tqpipe.arrays import Array, log_of, normalised
from tqpipe.maths.cover import Cover, draw
from tqpipe.maths.curves import cumulative_curve, removal_curve
from tqpipe.stages.base import Context, Stage
from tqpipe.stages.checks import CHECKS, Run
from tqpipe.stages.layout import POINT_VARIABLES, TREE_VARIABLES, read_cover, read_forest, with_remarks

_SHELLS = 50
_SURROGATE_DRAWS = 2000

# Log integrals in order; log integrals with shares of the sampler's draws; positions from the surrogate.
_Containers = tuple[Array, tuple[Array, Array], Array]


class Diagnose(Stage):
    """Adds the removal and cumulative curves, surrogate draws, warnings, and the verdict `reliable`."""

    needs: ClassVar[tuple[str, ...]] = (
        *POINT_VARIABLES,
        *TREE_VARIABLES,
        "leaf_log_integral",
        "draw_log_weight",
    )
    gives: ClassVar[tuple[str, ...]] = ("cumulative_log_z", "surrogate_x")

    def run(self, dataset: xr.Dataset, context: Context) -> xr.Dataset:
        dataset = dataset.drop_dims(("removed", "container", "surrogate"), errors="ignore")
        cover = read_cover(dataset)
        by_shell = cover.has_net and dataset.attrs.get("tree", {}).get("stop") != "full"
        log_integral, grouped, position = (_shells if by_shell else _leaves)(dataset, cover, context.rng)
        position = position[context.problem.prior.log_density(position) > -np.inf]
        dataset = dataset.assign(
            cumulative_log_z=("container", cumulative_curve(log_integral)),
            surrogate_x=(("surrogate", "parameter"), context.problem.prior.to_x(position)),
        )
        if dataset.attrs.get("posterior"):
            log_z, left = removal_curve(*grouped)
            dataset = dataset.assign(removal_log_z=("removed", log_z), removal_share=("removed", left))
        run = Run(dataset, cover, context, {})
        warnings = [warning for check in CHECKS if (warning := check(run))]
        reliable = not (warnings or dataset.attrs.get("warnings"))
        return with_remarks(dataset, warnings, reliable=reliable, diagnostics=run.figures)


def _shells(dataset: xr.Dataset, cover: Cover, rng: np.random.Generator) -> _Containers:
    """A few leaves make no curve, so the containers are shells of the surrogate, outermost first."""
    level, log_weight = dataset["draw_log_surrogate"].values, dataset["draw_log_weight"].values
    weight, drawn = normalised(log_weight), dataset["weight"].values > 0
    # The shells hold equal shares of the surrogate, so the curves bend where it misjudges the mass.
    position = rng.permutation(draw(cover.fitted, _SURROGATE_DRAWS, dataset.sizes["parameter"], rng))
    edges = np.quantile(
        np.maximum(cover.fitted.log_density(position), -1e300), np.arange(1, _SHELLS) / _SHELLS
    )
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-6] - 1e-7
    integral = np.bincount(np.searchsorted(edges, level), weight, len(edges) + 1)
    shell = np.searchsorted(edges, cover.fitted.log_density(dataset["position"].values[drawn]))
    share = np.bincount(shell, dataset["weight"].values[drawn], len(edges) + 1)
    log_integral = log_of(integral) + dataset.attrs["log_z"]
    return log_integral, (log_integral, share), position


def _leaves(dataset: xr.Dataset, cover: Cover, rng: np.random.Generator) -> _Containers:
    """The tree's own leaves, largest first."""
    forest, drawn = read_forest(dataset), dataset["weight"].values > 0
    log_integral = dataset["leaf_log_integral"].values
    home = forest.locate(*cover.mixture.to_cube(dataset["position"].values[drawn], rng))
    share = np.bincount(home, dataset["weight"].values[drawn], len(log_integral))
    log_volume = forest.log_volumes() + cover.mixture.log_weights[forest.leaf_roots]
    # A leaf cut around one draw holds more than its share of the draws, so whole subtrees are removed.
    group = forest.grouped(share, max(0.02, 40 / drawn.sum()))
    log_z = dataset.attrs["log_z"]
    volume, integral, held = (
        np.bincount(group, v) for v in (np.exp(log_volume), np.exp(log_integral - log_z), share)
    )
    order = np.argsort(-volume, kind="stable")
    grouped = log_of(integral[order]) + log_z, held[order]
    chance = normalised(np.maximum(log_integral, -1e300))
    leaf = rng.choice(len(log_integral), _SURROGATE_DRAWS, p=chance)
    u = forest.place(leaf, rng.random((len(leaf), forest.ndim)), rng)
    position = cover.mixture.from_cube(forest.leaf_roots[leaf], u)
    return log_integral[np.argsort(-log_volume, kind="stable")], grouped, position
