"""Fitting, refining and integrating charts."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tqpipe.arrays import Array, log_of, normalised
from tqpipe.datasets.schema import (
    PUBLISHED,
    read_draws,
    read_origin,
    read_proposal,
    with_marginal,
    with_points,
    with_remarks,
    with_tree,
)
from tqpipe.errors import BudgetError
from tqpipe.maths.charts.proposal import Proposal, draw
from tqpipe.maths.explore.brief import Brief
from tqpipe.maths.explore.chart_rounds import worth_polishing
from tqpipe.maths.explore.linear import point_cost
from tqpipe.maths.explore.refinement import refine_proposal
from tqpipe.maths.fitting import fit_mixture
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.islands import Effort
from tqpipe.maths.quadrature.allocation import plan_leaves, volume_shares
from tqpipe.maths.quadrature.boxes import best_proposal
from tqpipe.maths.trees.forest import Forest
from tqpipe.problem.problem import Problem
from tqpipe.stages import plan
from tqpipe.stages.base import Context
from tqpipe.stages.charted import collapsed
from tqpipe.stages.published import steps as published
from tqpipe.stages.published.containers import SURROGATE_DRAWS, Containers, leaf_containers
from tqpipe.stages.settings import IntegrateSettings, RefineSettings, TreeSettings

_SCANNED_SINGLY = (
    "The likelihood has too many peaks in {} to scan them all at once. The one found towers over the noise, "
    "so each was scanned alone; a second signal that differs from it in several of them could be missed."
)
_INTEGRATED_OUT = (
    "Given the other parameters, the likelihood is normal in {}. So that part was integrated out, and each "
    "posterior draw cost {} calls."
)
# The diagnostic curves have this many steps.
_SHELLS = 50
# The misfit that marks draws as too far from the posterior for refitting to find the way.
_ASTRAY_POSTERIOR_DRAWS, _ASTRAY_OTHER_POINTS = 1.0, 0.1


def build(tree: TreeSettings, dataset: xr.Dataset, context: Context) -> xr.Dataset:
    context.progress("fitting charts")
    draws, space = read_draws(dataset), context.problem.prior
    # Plain integrals are wanted to every digit.
    effort: Effort = (
        "affine" if not _bends(tree, dataset) else "search" if context.problem.signed else "draft"
    )
    if effort == "affine" and tree.charts == "fitted" and len(_stepped_summary(dataset)["switches"]) > 1:
        effort = "weigh"  # No refit would suit the switches, so plain pieces do until the trees take over.
    fitted = fit_mixture(draws.position, draws.log_target, draws.weight, space, context.rng, effort)
    return _planted(tree, dataset, Proposal.around(fitted, space), None, context)


def _stepped_summary(dataset: xr.Dataset) -> dict[str, Any]:
    """The sampler's summary if it found several stepped axes, and otherwise nothing."""
    sampler = dataset.attrs.get("sampler", {})
    return dict(sampler) if sampler.get("backend") == "stepped" else {}


def _bends(tree: TreeSettings, dataset: xr.Dataset) -> bool:
    """Bent charts are slow to fit and cannot follow steps, so none is drafted if trees may take over."""
    trees = _most_leaves(tree) != 1 and not _grown_on_values(tree)
    return tree.charts == "fitted" and not (trees and _stepped_summary(dataset))


def refine(settings: RefineSettings, dataset: xr.Dataset, context: Context) -> xr.Dataset:
    if settings.priority != "surrogate":
        return published.refine(settings, _without_trees(dataset, context), context)
    evaluator, problem, space = context.evaluator, context.problem, context.problem.prior
    tree = next((own for own in reversed(context.earlier) if isinstance(own, TreeSettings)), TreeSettings())
    allowed = plan.refine_allowance(
        settings.calls, settings.rounds, evaluator.remaining, space.ndim, problem.signed
    )
    if (in_rounds := (settings.batch or 0) * (settings.rounds or 1)) > allowed.calls:
        raise BudgetError(
            f"ActiveRefine's batch and rounds ask for {in_rounds:,} calls, and it has {allowed.calls:,}. "
            "Lower them, or raise its calls or the budget."
        )
    astray = _ASTRAY_POSTERIOR_DRAWS if dataset.attrs.get("posterior") else _ASTRAY_OTHER_POINTS
    stepped = _stepped_summary(dataset)
    # A short run that was tempered for being broad is flagged as unsearched, and needs its calls for charts.
    unsearched = dataset.attrs.get("sampler", {}).get("broad") and "refinement" not in dataset.attrs
    context.progress("scouting and refitting")
    brief = Brief(
        allowed.calls,
        allowed.overtime,
        # Plain integrals are wanted to every digit, and calls that were asked for are not to be used up.
        afterwards=0 if problem.signed or not allowed.overtime else evaluator.remaining - allowed.calls,
        pilot=allowed.pilot,
        rounds=settings.rounds,
        batch=settings.batch,
        scout=settings.scout and not unsearched,
        scan=not problem.signed,
        bend=tree.charts == "fitted",
        thin=is_thinly_sampled(dataset, problem),
        supplied=read_origin(dataset) == "supplied",
        most_leaves=1 if problem.signed or _grown_on_values(tree) else _most_leaves(tree),
        resample_above=np.inf
        if read_origin(dataset) == "annealed" or "refinement" in dataset.attrs
        else astray,
        stepped=stepped.get("axes", ()),
        switches={axis: np.array(steps) for axis, steps in stepped.get("switches", [])},
        log_mass=stepped.get("log_mass"),
        earlier=dataset.attrs.get("refinement", {}),
    )
    known = (dataset["position"].values, dataset["log_target"].values)
    end = evaluator.n_calls + allowed.calls + allowed.overtime + allowed.pilot
    refined = refine_proposal(
        read_proposal(dataset), read_draws(dataset), known, evaluator, space, context.rng, brief
    )
    proposal = refined.proposal
    modes = [
        {"share": share, "x": x.tolist()}
        for share, x in zip(refined.shares, space.to_x(refined.tops), strict=True)
    ]

    def integrand(position: Array) -> tuple[Array, Array]:
        points = evaluator.evaluate(position)
        return points.log_target, problem.directions(points.values)

    if (pilot := min(allowed.pilot, end - evaluator.n_calls)) > 0:
        proposal = best_proposal(proposal, refined.cloud, integrand, space, pilot, context.rng)
    dataset = with_points(dataset, evaluator.take_record()).assign_attrs(
        refinement=refined.summary, modes=modes
    )
    if singly := refined.summary["scanned_singly"]:
        names = ", ".join(repr(problem.names[axis]) for axis in singly)
        dataset = with_remarks(dataset, notes=[_SCANNED_SINGLY.format(names)])
    if refined.marginal:
        names = ", ".join(repr(problem.names[axis]) for axis in refined.summary["linear_axes"])
        cost = point_cost(len(refined.summary["linear_axes"]))
        dataset = with_remarks(dataset, notes=[_INTEGRATED_OUT.format(names, cost)])
        return with_marginal(_planted(tree, dataset, proposal, refined.cloud, context), refined.marginal)
    if proposal.defensive:
        left = evaluator.remaining if brief.afterwards else 0
        split = worth_polishing(len(proposal.fitted.charts), refined.summary["misfit"], left)
        return _planted(tree, dataset, proposal, refined.cloud if split else None, context)
    # One chart that fills the box won the pilot, so from here on this is a tree of boxes.
    dataset = dataset.assign_attrs(method=PUBLISHED)
    if _grown_on_values(tree):
        return published.grown_on_values(tree, dataset, proposal, context)
    return with_tree(dataset, proposal, Forest.stumps(1, space.ndim), np.ones(1))


def is_thinly_sampled(dataset: xr.Dataset, problem: Problem) -> bool:
    """Whether it falls to the climbs to find a posterior's modes. Given samples are taken at their word."""
    calls = dataset.attrs.get("sampler", {}).get("calls", np.inf)
    return not problem.signed and read_origin(dataset) != "supplied" and plan.is_thin(calls, problem.ndim)


def add_batch(settings: IntegrateSettings, dataset: xr.Dataset, calls: int, context: Context) -> xr.Dataset:
    if (
        settings.rule in ("sobol", "random")
        and not settings.points_per_leaf
        and collapsed.affords(dataset, calls)
    ):
        return collapsed.add_batch(dataset, calls, settings.rule == "sobol", context)
    if settings.rule == "random" and not _is_full(dataset):
        return published.add_stratified_batch(settings, dataset, calls, context)
    if settings.rule != "sobol":
        dataset = _without_trees(dataset, context)
    return published.add_batch(settings, dataset, calls, context)


def containers(dataset: xr.Dataset, rng: np.random.Generator) -> Containers:
    """A few leaves make no curve, so the containers are shells of the surrogate, outermost first."""
    if _is_full(dataset):
        return leaf_containers(dataset, rng)
    fitted, level = read_proposal(dataset).fitted, dataset["draw_log_surrogate"].values
    weight, drawn = normalised(dataset["draw_log_weight"].values), dataset["weight"].values > 0
    # The shells hold equal shares of the surrogate, so the curves bend where it misjudges the mass.
    position = rng.permutation(draw(fitted, SURROGATE_DRAWS, dataset.sizes["parameter"], rng))
    edges = np.quantile(np.maximum(fitted.log_density(position), -1e300), np.arange(1, _SHELLS) / _SHELLS)
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-6] - 1e-7
    integral = np.bincount(np.searchsorted(edges, level), weight, len(edges) + 1)
    shell = np.searchsorted(edges, fitted.log_density(dataset["position"].values[drawn]))
    share = np.bincount(shell, dataset["weight"].values[drawn], len(edges) + 1)
    log_integral = log_of(integral) + dataset.attrs["log_z"]
    return Containers(log_integral, log_integral, share, position)


def _planted(
    tree: TreeSettings, dataset: xr.Dataset, proposal: Proposal, cloud: Cloud | None, context: Context
) -> xr.Dataset:
    """The dataset with these charts and a forest in them. `cloud` holds points drawn from the charts."""
    n_roots = len(proposal.mixture.charts)
    if _grown_on_values(tree):
        return published.grown_on_values(tree, dataset, proposal, context)
    if cloud is None or proposal.trees:
        # Posterior draws alone cannot show where the charts overshoot, so they support no split.
        # Trees over the hard axes have made their splits already.
        forest = Forest.stumps(n_roots, context.problem.ndim)
        return with_tree(dataset, proposal, forest, volume_shares(proposal, forest))
    grow = partial(published.grow, tree, n_roots, context.rng)
    leaves = plan.most_leaves(context.evaluator.remaining)
    return with_tree(dataset, proposal, *plan_leaves(proposal, cloud, grow, leaves, context.rng))


def _without_trees(dataset: xr.Dataset, context: Context) -> xr.Dataset:
    """The published rules need each point's place in a chart's cube, which a tree of charts cannot give."""
    proposal = read_proposal(dataset)
    if not proposal.trees:
        return dataset
    return _planted(
        TreeSettings(), dataset, Proposal.around(proposal.smooth, context.problem.prior), None, context
    )


def _most_leaves(tree: TreeSettings) -> int | None:
    by_depth = None if tree.max_depth is None else 2 ** min(tree.max_depth, 30)
    return min(filter(None, (tree.max_leaves, by_depth)), default=None)


def _grown_on_values(tree: TreeSettings) -> bool:
    """Held-out points have no veto on a full tree, nor on a split rule that was asked for."""
    return tree.stop == "full" or tree.split != "minsse"


def _is_full(dataset: xr.Dataset) -> bool:
    return bool(dataset.attrs.get("tree", {}).get("stop") == "full")
