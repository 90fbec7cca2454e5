"""The TreeBuild stage: fit charts to the points, and grow a tree in each chart's cube."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import xarray as xr
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt

from tqpipe.arrays import Array
from tqpipe.maths.allocation import plan_leaves, volume_shares
from tqpipe.maths.cover import Cover
from tqpipe.maths.fitting import fit_mixture
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.leaves import in_cubes, shares_by_value
from tqpipe.maths.trees.forest import Forest
from tqpipe.maths.trees.grow import grow_forest
from tqpipe.stages.base import Context, Stage
from tqpipe.stages.layout import POINT_VARIABLES, TREE_VARIABLES, read_draws, with_tree

# Unless a tree is grown in full, a leaf keeps enough points to judge its spread by.
_LEAF_POINTS = 12


class TreeBuild(Stage):
    """`charts="prior"` with `stop="full"` is the published method: boxes in the prior's cube.

    "affine" charts only shift, scale and shear; "fitted" ones also bend. `stop="held_out"` splits only
    as far as held-out points say that it pays. A container is also left whole when it has at most
    `max_points` points, values of variance under `min_variance` (the largest being 1), or lies `max_depth`
    deep, and when the forest has `max_leaves` leaves. An oblique split is the best of `pool` random ones.
    """

    needs: ClassVar[tuple[str, ...]] = POINT_VARIABLES
    gives: ClassVar[tuple[str, ...]] = TREE_VARIABLES

    charts: Literal["fitted", "affine", "prior"] = "fitted"
    split: Literal["minsse", "kd", "oblique"] | Callable[..., Any] = "minsse"
    stop: Literal["held_out", "full"] = "held_out"
    max_points: PositiveInt = 1
    min_variance: NonNegativeFloat = 0.0
    max_depth: NonNegativeInt | None = None
    max_leaves: PositiveInt | None = None
    pool: PositiveInt = 200

    def run(self, dataset: xr.Dataset, context: Context) -> xr.Dataset:
        space = context.problem.prior
        if self.charts == "prior":
            cover = Cover.of_prior(space)
        else:
            context.progress("fitting charts")
            draws = read_draws(dataset)
            fitted = fit_mixture(
                draws.position,
                draws.log_target,
                draws.weight,
                space,
                context.rng,
                bend=self.charts == "fitted",
            )
            cover = Cover.around(fitted, space)
        settings = {key: "minsse" if callable(value) else value for key, value in self.describe().items()}
        return self.planted(dataset, cover, None, context).assign_attrs(tree=settings)

    def planted(self, dataset: xr.Dataset, cover: Cover, cloud: Cloud | None, context: Context) -> xr.Dataset:
        """The dataset with these charts and a forest in them. `cloud` holds points drawn from the charts."""
        n_roots, rng = len(cover.mixture.charts), context.rng

        def grow(chart: Array, u: Array, values: Array, leaves: int | None, log: bool = False) -> Forest:
            limits = self.describe()
            del limits["charts"], limits["stop"]
            limits["max_leaves"] = min(filter(None, (leaves, self.max_leaves)), default=None)
            least = 1 if self.stop == "full" else _LEAF_POINTS
            return grow_forest(chart, u, values, n_roots, **limits, min_leaf_points=least, log=log, rng=rng)

        most_leaves = context.evaluator.remaining // 128
        if self.stop == "full" or not cover.has_net:
            points = in_cubes(cover.mixture, dataset["position"].values, dataset["log_target"].values, rng)
            forest = grow(*points, None if self.stop == "full" else max(most_leaves, 1), log=True)
            return with_tree(dataset, cover, forest, shares_by_value(forest, *points))
        if cloud is None:
            # Posterior draws alone cannot show where the charts overshoot, so they support no split.
            forest = Forest.stumps(n_roots, context.problem.ndim)
            return with_tree(dataset, cover, forest, volume_shares(cover, forest))
        return with_tree(dataset, cover, *plan_leaves(cover, cloud, grow, most_leaves, rng))
