"""The Integrate stage: fresh points on the frozen tree give the estimate and its error."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr
from pydantic import PositiveFloat, PositiveInt

from tqpipe.arrays import Array, log_of
from tqpipe.errors import BudgetError, SettingError
from tqpipe.maths.cover import Cover
from tqpipe.maths.leaves import in_cubes, on_cubes
from tqpipe.maths.necks import stretch_at
from tqpipe.maths.quadrature import Batch, integrate_batch
from tqpipe.maths.trees.forest import Forest
from tqpipe.maths.trees.rules import integrate_leaves
from tqpipe.stages.base import Context, Stage
from tqpipe.stages.checks import REPEATED_CALLS
from tqpipe.stages.estimates import unresolved_share, with_batch
from tqpipe.stages.layout import POINT_VARIABLES, TREE_VARIABLES, read_cover, read_forest, with_remarks

_PILOT_CALLS = 1024
_GP_WARNING = (
    "The rule 'gp' states the Gaussian process's own belief, which is far too confident at walls and spikes. "
    "Check it against Integrate(rule='sobol')."
)
_RIDGE_NOTE = (
    "The charts lose track of a narrowing ridge, such as a funnel's neck, so log Z may be a little low. The "
    "error allows for that. More calls to Integrate will not reduce it; a non-centred parameterisation would."
)


class Integrate(Stage):
    """`rule="sobol"` draws scrambled Sobol points in each leaf. The published rules are "random", "mean",
    "median", "midpoint" and "gp"; a function `(f, ndim, calls, rng)` may serve as well.

    It spends `calls`, by default all that is left, or `points_per_leaf` in each leaf. With `target_error`
    it stops once log Z is that precise. Run on a finished estimate, it adds to that estimate.
    """

    needs: ClassVar[tuple[str, ...]] = POINT_VARIABLES + TREE_VARIABLES
    gives: ClassVar[tuple[str, ...]] = ("leaf_log_integral", "draw_x", "draw_log_weight")

    rule: Literal["sobol", "random", "mean", "median", "midpoint", "gp"] | Callable[..., Any] = "sobol"
    calls: PositiveInt | None = None
    points_per_leaf: PositiveInt | None = None
    target_error: PositiveFloat | None = None

    def run(self, dataset: xr.Dataset, context: Context) -> xr.Dataset:
        cover, forest, left = read_cover(dataset), read_forest(dataset), context.evaluator.remaining
        if self.calls is not None and self.calls > left:
            raise BudgetError(
                f"Integrate(calls={self.calls:,}) exceeds the {left:,} calls left. "
                "Lower calls, or raise budget."
            )
        exact = self.calls or self.points_per_leaf
        calls = self.calls or (left if exact else max(left - REPEATED_CALLS, 0))
        if self.target_error is None:
            return self._add_batch(dataset, cover, forest, calls, context)
        if self.rule not in ("sobol", "random") or self.points_per_leaf:
            raise SettingError(
                "target_error needs the rule 'sobol' or 'random', without points_per_leaf.", "target_error"
            )
        return self._reach_target(dataset, cover, forest, calls, self.target_error, context)

    def _reach_target(
        self, dataset: xr.Dataset, cover: Cover, forest: Forest, calls: int, target: float, context: Context
    ) -> xr.Dataset:
        """A pilot outside the estimate sets the size, since stopping on a lucky run would bias it."""
        least, end = max(_PILOT_CALLS, 16 * len(forest.leaves)), context.evaluator.n_calls + calls
        if calls < 4 * least:
            dataset = self._add_batch(dataset, cover, forest, calls, context)
        else:
            started = "batches" in dataset.attrs
            guide = dataset if started else self._add_batch(dataset, cover, forest, least, context)
            while (left := end - context.evaluator.n_calls) >= least:
                used = sum(batch["calls"] for batch in guide.attrs["batches"])
                error = guide.attrs["log_z_err"]
                wanted = 1.7 * used * min(error / target, 1e6) ** 2 - used * (guide is dataset)
                # Sobol errors fall faster than this forecast, so large steps are taken in stages.
                size = int(np.clip(np.nan_to_num(wanted, nan=left), least, min(left, 32 * used)))
                guide = dataset = self._add_batch(dataset, cover, forest, size, context)
                floor = unresolved_share(dataset.attrs["batches"])
                if dataset.attrs["log_z_err"] <= max(target, 1.1 * floor):
                    break
        missed = f"The error did not fall to {target:g}."
        if unresolved_share(dataset.attrs["batches"]) < target:
            missed = (
                f"The budget ran out before the error fell to {target:g}. Raise budget, or extend the result."
            )
        return with_remarks(dataset, notes=[] if dataset.attrs["log_z_err"] <= target else [missed])

    def _add_batch(
        self, dataset: xr.Dataset, cover: Cover, forest: Forest, calls: int, context: Context
    ) -> xr.Dataset:
        leaves, evaluator = len(forest.leaves), context.evaluator
        shallow = cover.has_net and dataset.attrs.get("tree", {}).get("stop") != "full"
        if self.rule != "sobol" and not (self.rule == "random" and shallow):
            batch, x = self._by_published_rule(dataset, cover, forest, calls, context)
            dataset = with_batch(dataset, batch, x, evaluator.n_calls, context.problem)
            return with_remarks(dataset, [_GP_WARNING] * (self.rule == "gp"))
        calls = min(calls, (self.points_per_leaf or calls) * leaves)
        if calls < 2 * leaves:
            raise BudgetError(
                f"Integrate needs two calls for each of {leaves:,} leaves, and has {calls:,}. "
                "Raise budget, or grow a smaller tree with TreeBuild(max_leaves=...)."
            )
        drawn = []

        def integrand(position: Array) -> tuple[Array, Array]:
            points = evaluator.evaluate(position)
            evaluator.take_record()
            drawn.append(points.x)
            return points.log_target, context.problem.directions(points.values)

        shares, sobol, space = dataset["leaf_share"].values, self.rule == "sobol", context.problem.prior
        peak = float(np.max(dataset["log_target"].values + stretch_at(space, dataset["position"].values)))
        batch = integrate_batch(cover, forest, shares, integrand, space, calls, context.rng, sobol, peak)
        dataset = with_batch(dataset, batch, np.concatenate(drawn), evaluator.n_calls, context.problem)
        return with_remarks(dataset, notes=[_RIDGE_NOTE] * bool(batch.unresolved > batch.error.max()))

    def _by_published_rule(
        self, dataset: xr.Dataset, cover: Cover, forest: Forest, calls: int, context: Context
    ) -> tuple[Batch, Array]:
        mixture, rng, prior = cover.mixture, context.rng, context.problem.prior
        known = in_cubes(mixture, dataset["position"].values, dataset["log_target"].values, rng)
        evaluate = on_cubes(mixture, context.evaluator)
        leaves = integrate_leaves(
            self.rule, forest, *known, evaluate, calls=calls, points_per_leaf=self.points_per_leaf, rng=rng
        )
        log_z, error = leaves.total()
        position = mixture.from_cube(forest.leaf_roots[leaves.leaf], leaves.u)
        x, usable = np.full(position.shape, np.nan), leaves.log_weight > -np.inf
        x[usable] = prior.to_x(position[usable])
        log_fitted = cover.fitted.log_density(position) if cover.has_net else log_of(np.ones(len(x)))
        one = np.ones((1, 1))
        return Batch(log_z, one[0], error * one[0], one, leaves.leaf, None, leaves.log_weight, log_fitted), x
