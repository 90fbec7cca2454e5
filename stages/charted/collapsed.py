"""Integrating over the hard axes alone, where refinement has found that the rest can be integrated out."""

from dataclasses import replace

import numpy as np
import xarray as xr

from tqpipe.arrays import Array
from tqpipe.datasets.estimates import unsearched_share, with_batch
from tqpipe.datasets.schema import read_marginal, read_proposal
from tqpipe.maths.explore.linear import LinearAxes, point_cost
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.quadrature.batch import integrate_batch
from tqpipe.maths.quadrature.follow_up import followed_up
from tqpipe.maths.trees.forest import Forest
from tqpipe.problem.space import Space
from tqpipe.stages import plan
from tqpipe.stages.base import Context


def affords(dataset: xr.Dataset, calls: int) -> bool:
    """Whether there is a proposal over the hard axes, and calls for two points from each of its parts."""
    if "marginal" not in dataset.sizes:
        return False
    return calls >= 2 * dataset.sizes["marginal"] * point_cost(
        len(dataset.attrs["refinement"]["linear_axes"])
    )


def add_batch(dataset: xr.Dataset, calls: int, sobol: bool, context: Context) -> xr.Dataset:
    evaluator, space, rng = context.evaluator, context.problem.prior, context.rng
    linear = LinearAxes.of(space, np.array(dataset.attrs["refinement"]["linear_axes"]))
    hard, proposal = Space(np.delete(space.boxed, linear.axes)), read_marginal(dataset)
    start, met = evaluator.n_calls, list[tuple[Array, Array, Array]]()

    def log_marginal(position: Array) -> Array:
        inside = hard.contains(position)
        logs, whole = np.full(len(position), -np.inf), np.zeros((len(position), space.ndim))
        z = hard.to_normal(position[inside])
        solved = linear.solve(Terrain(evaluator, space), z, rng)
        evaluator.take_record()
        logs[inside], whole[inside] = solved.marginal - hard.log_stretch(z), solved.z
        met.append((position, logs, space.from_normal(whole)))
        return logs

    def integrand(position: Array) -> tuple[Array, Array]:
        return log_marginal(position), np.ones((len(position), 1))

    shares, points = np.exp(proposal.mixture.log_weights), calls // linear.cost
    held, forest = plan.follow_up_points(points), Forest.stumps(len(shares), hard.ndim)
    batch = integrate_batch(proposal, forest, shares, integrand, hard, points - held, rng, sobol)
    if held:
        position, logs, _ = map(np.concatenate, zip(*met, strict=True))
        batch = followed_up(batch, position, logs, proposal, log_marginal, hard, held, rng, noisy=True)
    # The dataset's own leaves are those of the surrogate, over all the axes.
    position, fitted = np.concatenate([whole for *_, whole in met]), read_proposal(dataset).fitted
    batch = replace(
        batch,
        leaf=np.full(len(position), np.argmax(fitted.log_weights)),
        log_fitted=fitted.log_density(position),
        unresolved=unsearched_share(dataset),
    )
    spent = evaluator.n_calls - start
    return with_batch(dataset, batch, space.to_x(position), evaluator.n_calls, context.problem, spent)
