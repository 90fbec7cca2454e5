"""Fitting and integrating a latent chart. Settings that only a tree can honour pass the run to the charts."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from tqpipe.arrays import Array, log_of, normalised
from tqpipe.datasets.estimates import with_batch
from tqpipe.datasets.schema import CHARTED, LATENT, point_dataset, with_remarks, with_tree
from tqpipe.errors import BudgetError, SettingError
from tqpipe.evaluation.points import Points
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.latent.estimate import REPEATS, integrate_chart
from tqpipe.maths.latent.sampling import draws, pairs_a_group
from tqpipe.maths.latent.survey import Survey
from tqpipe.maths.trees.forest import Forest
from tqpipe.stages.base import Context
from tqpipe.stages.charted import steps as charted
from tqpipe.stages.latent.choice import MOST_CHARTED, surveyed, target_of
from tqpipe.stages.latent.storage import read_chart, with_chart, without_chart
from tqpipe.stages.published.containers import SURROGATE_DRAWS, Containers
from tqpipe.stages.settings import IntegrateSettings, RefineSettings, TreeSettings

# Numbers kept of the first stage's points and of the surrogate's (8 MB), and of one batch's draws (64 MB).
_POINT_NUMBERS, _DRAW_NUMBERS = 2**20, 2**23
_SHELLS = 50
_NAMES_SHOWN = 8


def explore(context: Context, calls: int | None) -> xr.Dataset | None:
    """The default Sampler's dataset, with a latent chart in it; or None where that method does not suit."""
    prior, before = context.problem.prior, context.evaluator.n_calls
    if (found := surveyed(context, calls, None)) is None:
        # Its climb has often reached the top, which tempering in many dimensions may not.
        context.evaluator.record_best()
        return None
    pilot = found.fit.pilot
    rows = np.flatnonzero(np.isfinite(pilot.log_whole))
    rows = context.rng.permutation(rows)[: _POINT_NUMBERS // prior.ndim]
    position = prior.from_normal(pilot.scores[rows])
    log_target = pilot.log_target.ravel()[rows] - prior.log_stretch(pilot.scores[rows])
    log_likelihood = log_target - prior.log_density(position)
    points = Points(position, prior.to_x(position), log_likelihood, log_target, log_likelihood[:, None])
    dataset = point_dataset(points, normalised(pilot.log_whole.ravel()[rows]), prior.names)
    summary = {"backend": "laplace", "calls": context.evaluator.n_calls - before}
    dataset = dataset.assign_attrs(posterior=False, origin="sampled", sampler=summary)
    return _with_survey(dataset, found, context, {})


def with_chart_if_suited(dataset: xr.Dataset, context: Context, forced: bool) -> xr.Dataset:
    """With a latent chart fitted to the dataset's draws, if the method suits them."""
    weight = dataset["weight"].values
    given = dataset["position"].values[weight > 0], weight[weight > 0] / weight.sum()
    found = surveyed(context, None, given, forced)
    return (
        dataset
        if found is None
        else _with_survey(dataset, found, context, {"draws_beyond_chart": found.unreached})
    )


def build(tree: TreeSettings, dataset: xr.Dataset, context: Context) -> xr.Dataset:
    """The chart is fitted already. One leaf stands in for the tree."""
    whole = Mixture((Chart.of_prior(context.problem.prior),), np.zeros(1))
    proposal = Proposal(whole, whole, defensive=False)
    return with_tree(dataset, proposal, Forest.stumps(1, context.problem.ndim), np.ones(1))


def refine(settings: RefineSettings, dataset: xr.Dataset, context: Context) -> xr.Dataset:
    if settings.priority == "surrogate" and not (settings.batch or settings.rounds):
        return dataset
    return charted.refine(settings, _as_charted(dataset, context), context)


def add_batch(settings: IntegrateSettings, dataset: xr.Dataset, calls: int, context: Context) -> xr.Dataset:
    if settings.rule != "sobol" or settings.points_per_leaf:
        return charted.add_batch(settings, _as_charted(dataset, context), calls, context)
    chart, problem = read_chart(dataset), context.problem
    if calls < (least := 2 * REPEATS * chart.calls_a_point):
        raise BudgetError(f"Integrate needs at least {least} calls here, and has {calls}. Raise budget.")
    context.progress("integrating")
    target = target_of(context, calls, chart.kicks is not None)
    lost = dataset.attrs["latent"]["lost_share"]
    batch, scores, figures = integrate_chart(target, chart, _DRAW_NUMBERS // problem.ndim, lost, context.rng)
    x = problem.prior.to_x(target.position(scores))
    # The verdict goes by the weights of the largest batch.
    if all(target.spent >= other["calls"] for other in dataset.attrs.get("batches", [])):
        dataset = dataset.assign_attrs(latent=dataset.attrs["latent"] | figures)
    return with_batch(dataset, batch, x, context.evaluator.n_calls, problem, calls=target.spent)


def containers(dataset: xr.Dataset, context: Context) -> Containers:
    """Shells about the posterior's mean that hold equal shares of the chart, outermost first."""
    x, weight = dataset["draw_x"].values, normalised(dataset["draw_log_weight"].values)
    some = x[:: max(len(x) // SURROGATE_DRAWS, 1)]
    centre, spread = np.median(some, axis=0), np.subtract(*np.quantile(some, [0.75, 0.25], axis=0)) + 1e-300

    def nearness(points: Array) -> Array:
        blocks = np.array_split(points, 1 + points.size // _POINT_NUMBERS)
        return np.concatenate([-np.sum(np.abs(block - centre) / spread, axis=1) for block in blocks])

    own = nearness(x)
    edges = np.quantile(own, np.arange(1, _SHELLS) / _SHELLS)
    log_integral = log_of(np.bincount(np.searchsorted(edges, own), weight, _SHELLS)) + dataset.attrs["log_z"]
    share = np.bincount(
        np.searchsorted(edges, nearness(dataset["x"].values)), dataset["weight"].values, _SHELLS
    )
    chart, target = replace(read_chart(dataset), kicks=None), target_of(context, 0, False)
    pairs, rng = pairs_a_group(chart), context.rng
    groups = max(min(SURROGATE_DRAWS, _POINT_NUMBERS // target.ndim) // (2 * pairs), 1)
    with np.errstate(all="ignore"):
        drawn = draws(target, chart, chart.marginal.draw(groups, 4096, rng)[0], pairs, rng)
        scores = np.concatenate([block.scores.reshape(-1, target.ndim) for block in drawn])
    return Containers(log_integral, log_integral, share, target.position(scores))


def without_latent(dataset: xr.Dataset, context: Context) -> xr.Dataset:
    """The dataset's points alone, for another method to start from."""
    if "latent" not in dataset.attrs:
        return dataset
    if context.problem.ndim > MOST_CHARTED:
        raise SettingError(
            f"These settings need a tree, which cannot be grown in over {MOST_CHARTED:,} dimensions. Use the "
            "stages' default settings.",
            "recipe",
        )
    bare = without_chart(dataset)
    note = _description(bare.attrs.pop("latent"))
    return bare.assign_attrs(notes=[other for other in bare.attrs["notes"] if other != note])


def _as_charted(dataset: xr.Dataset, context: Context) -> xr.Dataset:
    return charted.build(
        TreeSettings(), without_latent(dataset, context).assign_attrs(method=CHARTED), context
    )


def _with_survey(dataset: xr.Dataset, found: Survey, context: Context, more: dict[str, Any]) -> xr.Dataset:
    structure = found.fit.chart.structure
    figures = {
        "hyperparameters": [context.problem.names[axis] for axis in np.sort(structure.hyper)],
        "latent_structure": structure.kind,
        "latent_nodes": found.fit.nodes,
        "latent_restarts": found.restarts,
        "other_modes": found.other_modes,
        "lost_share": found.fit.lost,
        **more,
    }
    dataset = with_chart(dataset, found.fit.chart)
    return with_remarks(dataset, notes=[_description(figures)], method=LATENT, latent=figures)


def _description(figures: dict[str, Any]) -> str:
    names, kind = figures["hyperparameters"], figures["latent_structure"]
    if not names:
        return f"The parameters were integrated as latent values ({kind}), with no hyperparameters."
    shown = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
    return f"Integrated as a hierarchy: given {shown}, the other parameters are {kind}."
