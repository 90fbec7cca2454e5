"""What the baselines share: their calls, the integrand over the prior's cube, and the dataset they give."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from pydantic import PositiveInt

from tqpipe.arrays import Array, log_sum
from tqpipe.errors import BudgetError, LikelihoodError
from tqpipe.stages.base import Context, Stage


class Outcome(NamedTuple):
    """An estimate and, where the method has them, weighted posterior draws as positions."""

    log_z: float
    log_z_err: float
    position: Array | None = None
    log_weight: Array | None = None


class Baseline(Stage):
    """A whole integration method in one stage. It spends `calls`, or by default all that remain."""

    calls: PositiveInt | None = None

    def run(self, dataset: xr.Dataset, context: Context) -> xr.Dataset:
        name, remaining = type(self).__name__, context.evaluator.remaining
        calls, fewest = self.calls or remaining, self._fewest_calls()
        if not fewest <= calls <= remaining:
            raise BudgetError(
                f"{name} needs {max(calls, fewest):,} likelihood calls, and has {min(calls, remaining):,}. "
                "Raise the budget, or change its calls."
            )
        outcome = self._estimate(dataset, context, calls)
        if outcome.log_z == -np.inf:
            raise LikelihoodError(
                f"{name} found no point where the likelihood is above zero. Raise the budget, narrow the "
                "prior, or use tq.evidence, which searches."
            )
        output = dataset.drop_dims(["draw", "trace"], errors="ignore")
        output = output.assign_coords(parameter=list(context.problem.names))
        if outcome.position is not None and outcome.log_weight is not None:
            kept = outcome.log_weight > -np.inf
            output["draw_x"] = ("draw", "parameter"), context.problem.prior.to_x(outcome.position[kept])
            output["draw_log_weight"] = "draw", outcome.log_weight[kept]
        # A verdict on an earlier estimate says nothing of this one.
        output.attrs = {key: value for key, value in dataset.attrs.items() if key != "reliable"}
        return output.assign_attrs(log_z=float(outcome.log_z), log_z_err=float(outcome.log_z_err))

    def _fewest_calls(self) -> int:
        return 2

    def _estimate(self, dataset: xr.Dataset, context: Context, calls: int) -> Outcome:
        raise NotImplementedError


def log_integrand(context: Context, unit: Array) -> Array:
    """The function on the unit cube whose integral is Z."""
    prior = context.problem.prior
    position = prior.from_unit(unit)
    return np.asarray(context.evaluator(position) - prior.log_reference(position))


def averaged(position: Array, log_ratio: Array) -> Outcome:
    """The mean of independent ratios of target to proposal."""
    log_weight = log_ratio - np.log(len(log_ratio))
    log_z = log_sum(log_weight)
    if log_z == -np.inf:
        return Outcome(log_z, np.nan)
    error = np.exp(log_ratio - log_z).std(ddof=1) / np.sqrt(len(log_ratio))
    return Outcome(log_z, error, position, log_weight)
