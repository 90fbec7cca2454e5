"""The ActiveRefine stage: spend calls where the surrogate is worst, before the estimate is made."""

from typing import ClassVar, Literal

import numpy as np
import xarray as xr
from pydantic import NonNegativeInt, PositiveInt

from tqpipe.arrays import Array
from tqpipe.errors import BudgetError
from tqpipe.maths.cover import Cover
from tqpipe.maths.leaves import in_cubes, on_cubes, shares_by_value
from tqpipe.maths.refinement import refine_charts
from tqpipe.maths.rivals import best_cover
from tqpipe.maths.trees.forest import Forest
from tqpipe.maths.trees.refine import refine_forest
from tqpipe.stages.base import Context, Stage
from tqpipe.stages.layout import (
    POINT_VARIABLES,
    TREE_VARIABLES,
    read_cover,
    read_draws,
    read_forest,
    with_points,
    with_tree,
)
from tqpipe.stages.tree_build import TreeBuild


class ActiveRefine(Stage):
    """`priority="surrogate"` scouts for missed modes (unless `scout=False`), then draws from the charts
    and refits them, for `rounds` rounds or until they settle.

    The other priorities split the worst leaves, `batch` at a time: "range" is the published one, and
    "volume_range" and "volume_spread" weigh in each leaf's volume. `calls` caps the stage's calls.
    """

    needs: ClassVar[tuple[str, ...]] = POINT_VARIABLES + TREE_VARIABLES
    gives: ClassVar[tuple[str, ...]] = POINT_VARIABLES + TREE_VARIABLES

    priority: Literal["surrogate", "range", "volume_range", "volume_spread"] = "surrogate"
    calls: NonNegativeInt | None = None
    batch: PositiveInt | None = None
    rounds: PositiveInt | None = None
    scout: bool = True

    @staticmethod
    def default_calls(remaining: int, ndim: int) -> int:
        """The allowance for refining charts; a sound surrogate needs about half of it."""
        return int(0.65 * min(remaining, np.sqrt(remaining * max(50_000, 5_000 * ndim))))

    def run(self, dataset: xr.Dataset, context: Context) -> xr.Dataset:
        if self.calls is not None and self.calls > context.evaluator.remaining:
            raise BudgetError(
                f"ActiveRefine(calls={self.calls:,}) exceeds the {context.evaluator.remaining:,} calls left. "
                "Lower calls, or raise budget."
            )
        cover = read_cover(dataset)
        if self.priority == "surrogate" and cover.has_net:
            return self._refit_charts(dataset, cover, context)
        return self._split_leaves(dataset, cover, context)

    def _refit_charts(self, dataset: xr.Dataset, cover: Cover, context: Context) -> xr.Dataset:
        evaluator, space = context.evaluator, context.problem.prior
        builder = TreeBuild(**dataset.attrs.get("tree", {}))
        calls = self.default_calls(evaluator.remaining, space.ndim) if self.calls is None else self.calls
        pilot = 3 * calls // 10 if context.problem.signed else 0
        context.progress("scouting and refitting")
        refined = refine_charts(
            cover.fitted,
            read_draws(dataset),
            (dataset["position"].values, dataset["log_target"].values),
            evaluator,
            space,
            context.rng,
            calls=calls - pilot,
            rounds=self.rounds,
            scout=self.scout,
            bend=builder.charts == "fitted",
            overtime=calls // 3 if self.calls is None and not self.rounds else 0,
            resample_above=_resample_above(dataset),
        )
        cover = Cover.around(refined.fitted, space)

        def integrand(position: Array) -> tuple[Array, Array]:
            points = evaluator.evaluate(position)
            return points.log_target, context.problem.directions(points.values)

        if pilot:
            cover = best_cover(cover, refined.cloud, integrand, space, pilot, context.rng)
        dataset = with_points(dataset, evaluator.take_record()).assign_attrs(refinement=refined.summary)
        if not cover.has_net:
            return with_tree(dataset, cover, Forest.stumps(1, space.ndim), np.ones(1))
        return builder.planted(dataset, cover, refined.cloud, context)

    def _split_leaves(self, dataset: xr.Dataset, cover: Cover, context: Context) -> xr.Dataset:
        evaluator, rng, forest = context.evaluator, context.rng, read_forest(dataset)
        calls = self.calls
        if calls is None:
            # A quarter of all points, as published, provided that every leaf can still have two calls.
            calls = max(
                0, min(dataset.sizes["point"] // 3, (evaluator.remaining - 2 * len(forest.leaves)) // 4)
            )
        known = in_cubes(cover.mixture, dataset["position"].values, dataset["log_target"].values, rng)
        priority = "volume_spread" if self.priority == "surrogate" else self.priority
        batch = self.batch or (max(1, -(-calls // self.rounds)) if self.rounds else None)
        evaluate = on_cubes(cover.mixture, evaluator)
        forest = refine_forest(forest, *known, evaluate, calls=calls, priority=priority, batch=batch, rng=rng)
        dataset = with_points(dataset, evaluator.take_record())
        known = in_cubes(cover.mixture, dataset["position"].values, dataset["log_target"].values, rng)
        return with_tree(dataset, cover, forest, shares_by_value(forest, *known))


def _resample_above(dataset: xr.Dataset) -> float:
    """The misfit that marks draws as too far from the posterior for refitting to find the way."""
    if dataset.attrs.get("sampler", {}).get("backend") == "tempered":
        return np.inf
    return 1.0 if dataset.attrs.get("posterior") else 0.1
