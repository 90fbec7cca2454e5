"""What every container rule returns, and the sums by leaf that they share."""

from dataclasses import dataclass

import numpy as np

from tqpipe.arrays import Array, log_of, log_sum
from tqpipe.errors import BudgetError


@dataclass(frozen=True)
class LeafIntegrals:
    """Per leaf, the logs of the integral and of its standard error (NaN where the rule has none).

    `leaf`, `u` and `log_weight` are the points used; the weights in a leaf sum to its integral.
    """

    log_integral: Array
    log_error: Array
    leaf: Array
    u: Array
    log_weight: Array

    def total(self) -> tuple[float, float]:
        """The log of the sum, and the standard error of that log."""
        log_z = float(log_sum(self.log_integral))
        if log_z == -np.inf or np.isnan(self.log_error).any():
            return log_z, np.nan
        return log_z, float(np.exp(0.5 * log_sum(2 * self.log_error) - log_z))


def scaled_by_leaf(leaf: Array, log_y: Array, n_leaves: int) -> tuple[Array, Array]:
    """Values in units of their leaf's largest, and the log of each leaf's unit."""
    log_unit = np.full(n_leaves, -np.inf)
    np.maximum.at(log_unit, leaf, log_y)
    log_unit[log_unit == -np.inf] = 0.0
    return np.exp(log_y - log_unit[leaf]), log_unit


def with_points(log_integral: Array, log_error: Array, leaf: Array, u: Array, log_y: Array) -> LeafIntegrals:
    """Share each leaf's integral among its points in proportion to their values."""
    y, _ = scaled_by_leaf(leaf, log_y, len(log_integral))
    total = np.maximum(np.bincount(leaf, y, len(log_integral)), 1.0)
    return LeafIntegrals(log_integral, log_error, leaf, u, log_integral[leaf] + log_of(y / total[leaf]))


def require_calls(rule: str, calls: int, n_leaves: int, each: int) -> None:
    if calls < n_leaves * each:
        raise BudgetError(
            f"The {rule} rule needs {n_leaves * each:,} calls ({each:,} in each of {n_leaves:,} leaves), but "
            f"only {calls:,} are left. Raise the budget, spend less of it on sampling and refinement, or "
            "grow fewer leaves with max_leaves or max_points."
        )
