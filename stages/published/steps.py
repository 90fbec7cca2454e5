"""Growing, refining and integrating trees as published. The charted method borrows these for its cubes."""

from dataclasses import replace

import numpy as np
import xarray as xr

from tqpipe.arrays import Array
from tqpipe.datasets.estimates import unsearched_share, with_batch
from tqpipe.datasets.schema import read_forest, read_proposal, with_points, with_remarks, with_tree
from tqpipe.errors import BudgetError, SettingError
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.quadrature.batch import Batch, integrate_batch
from tqpipe.maths.quadrature.follow_up import followed_up
from tqpipe.maths.quadrature.leaves import in_cubes, on_cubes, shares_by_value
from tqpipe.maths.quadrature.necks import stretch_at
from tqpipe.maths.trees.forest import Forest
from tqpipe.maths.trees.grow import grow_forest
from tqpipe.maths.trees.refine import refine_forest
from tqpipe.maths.trees.rules import integrate_leaves
from tqpipe.stages import plan
from tqpipe.stages.base import Context
from tqpipe.stages.settings import IntegrateSettings, RefineSettings, TreeSettings

# Unless a tree is grown in full, a leaf keeps enough points to judge its spread by.
_LEAF_POINTS = 12
_GP_WARNING = (
    "The rule 'gp' states the Gaussian process's own belief, which is far too confident at walls and spikes. "
    "Check it against Integrate(rule='sobol')."
)
_NECK_NOTE = (
    "The charts lose track of a narrowing ridge, such as a funnel's neck, so log Z may be a little low. The "
    "error allows for that. More calls to Integrate will not reduce it; a non-centred parameterisation would."
)


def build(tree: TreeSettings, dataset: xr.Dataset, context: Context) -> xr.Dataset:
    return grown_on_values(tree, dataset, Proposal.of_prior(context.problem.prior), context)


def grow(
    tree: TreeSettings,
    n_roots: int,
    rng: np.random.Generator,
    chart: Array,
    u: Array,
    values: Array,
    leaves: int | None,
    log: bool = False,
) -> Forest:
    """A forest under the user's limits, with at most `leaves` leaves."""
    limits = {
        name: getattr(tree, name) for name in ("split", "max_points", "min_variance", "max_depth", "pool")
    }
    limits["max_leaves"] = min(filter(None, (leaves, tree.max_leaves)), default=None)
    least = 1 if tree.stop == "full" else _LEAF_POINTS
    return grow_forest(chart, u, values, n_roots, **limits, min_leaf_points=least, log=log, rng=rng)


def grown_on_values(
    tree: TreeSettings, dataset: xr.Dataset, proposal: Proposal, context: Context
) -> xr.Dataset:
    """The dataset with these charts, and a forest grown on every known value in their cubes."""
    points = _known(proposal.mixture, dataset, context)
    n_roots = len(proposal.mixture.charts)
    # However few calls are left, there is room for a cut in each tree, so that the split rule is used.
    leaves = None if tree.stop == "full" else max(plan.most_leaves(context.evaluator.remaining), 2 * n_roots)
    forest = grow(tree, n_roots, context.rng, *points, leaves, log=True)
    return with_tree(dataset, proposal, forest, shares_by_value(forest, *points))


def refine(settings: RefineSettings, dataset: xr.Dataset, context: Context) -> xr.Dataset:
    """Evaluate a point in each of the worst leaves, and split them."""
    evaluator, proposal, forest = context.evaluator, read_proposal(dataset), read_forest(dataset)
    calls = settings.calls
    if settings.batch and settings.rounds:
        calls = settings.batch * settings.rounds
        plan.checked_calls_left("ActiveRefine", calls, evaluator.remaining)
    elif calls is None:
        calls = plan.leaf_splitting_calls(dataset.sizes["point"], len(forest.leaves), evaluator.remaining)
    batch = settings.batch or (max(1, -(-calls // settings.rounds)) if settings.rounds else None)
    forest = refine_forest(
        forest,
        *_known(proposal.mixture, dataset, context),
        on_cubes(proposal.mixture, evaluator),
        calls=calls,
        priority="volume_spread" if settings.priority == "surrogate" else settings.priority,
        batch=batch,
        rounds=settings.rounds,
        rng=context.rng,
    )
    dataset = with_points(dataset, evaluator.take_record())
    shares = shares_by_value(forest, *_known(proposal.mixture, dataset, context))
    return with_tree(dataset, proposal, forest, shares)


def add_batch(settings: IntegrateSettings, dataset: xr.Dataset, calls: int, context: Context) -> xr.Dataset:
    add = add_stratified_batch if settings.rule == "sobol" else _add_by_container_rule
    return add(settings, dataset, calls, context)


def add_stratified_batch(
    settings: IntegrateSettings, dataset: xr.Dataset, calls: int, context: Context
) -> xr.Dataset:
    """Importance sampling with each leaf as a stratum."""
    forest, evaluator, space = read_forest(dataset), context.evaluator, context.problem.prior
    leaves, each, drawn = len(forest.leaves), settings.points_per_leaf, []
    if each == 1:
        raise SettingError("One point a leaf gives no error. Raise points_per_leaf.", "points_per_leaf")
    if calls < (each or 2) * leaves:
        raise BudgetError(
            f"Integrate needs {each or 'two'} calls for each of {leaves:,} leaves, and has {calls:,}. "
            "Raise budget, or grow a smaller tree with TreeBuild(max_leaves=...)."
        )

    shares, sobol = dataset["leaf_share"].values, settings.rule == "sobol"
    rough = dataset.attrs.get("refinement", {}).get("rough") and not context.problem.signed
    held = plan.follow_up_calls(calls, space.ndim) if rough and sobol and not each else 0
    end, met = evaluator.n_calls + calls, []

    def integrand(position: Array) -> tuple[Array, Array]:
        points = evaluator.evaluate(position)
        evaluator.take_record()
        drawn.append(points.x)
        if held:
            met.append((position, points.log_target))
        return points.log_target, context.problem.directions(points.values)

    peak = float(np.max(dataset["log_target"].values + stretch_at(space, dataset["position"].values)))
    proposal, rng = read_proposal(dataset), context.rng
    batch = integrate_batch(proposal, forest, shares, integrand, space, calls - held, rng, sobol, peak, each)
    x = np.concatenate(drawn)
    if held:
        position, log_target = map(np.concatenate, zip(*met, strict=True))
        left = end - evaluator.n_calls
        batch = followed_up(
            batch, position, log_target, proposal, lambda own: integrand(own)[0], space, left, rng
        )
        x = np.concatenate([x, drawn[-1]]) if len(batch.leaf) > len(x) else x
    notes = [_NECK_NOTE] if batch.unresolved > batch.error.max() else []
    batch = replace(batch, unresolved=float(np.hypot(batch.unresolved, unsearched_share(dataset))))
    dataset = with_batch(dataset, batch, x, evaluator.n_calls, context.problem)
    return with_remarks(dataset, notes=notes)


def _add_by_container_rule(
    settings: IntegrateSettings, dataset: xr.Dataset, calls: int, context: Context
) -> xr.Dataset:
    proposal, forest = read_proposal(dataset), read_forest(dataset)
    leaves = integrate_leaves(
        settings.rule,
        forest,
        *_known(proposal.mixture, dataset, context),
        on_cubes(proposal.mixture, context.evaluator),
        calls=calls,
        points_per_leaf=settings.points_per_leaf,
        rng=context.rng,
    )
    log_z, error = leaves.total()
    position = proposal.mixture.from_cube(forest.leaf_roots[leaves.leaf], leaves.u)
    x, usable = np.full(position.shape, np.nan), leaves.log_weight > -np.inf
    x[usable] = context.problem.prior.to_x(position[usable])
    log_fitted = proposal.fitted.log_density(position) if proposal.defensive else np.zeros(len(x))
    one = np.ones((1, 1))
    batch = Batch(log_z, one[0], error * one[0], one, leaves.leaf, None, leaves.log_weight, log_fitted)
    dataset = with_batch(dataset, batch, x, context.evaluator.n_calls, context.problem)
    return with_remarks(dataset, [_GP_WARNING] if settings.rule == "gp" else [])


def _known(mixture: Mixture, dataset: xr.Dataset, context: Context) -> tuple[Array, Array, Array]:
    return in_cubes(mixture, dataset["position"].values, dataset["log_target"].values, context.rng)
