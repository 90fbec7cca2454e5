"""The removal and cumulative curves, and the shape of the largest weights."""

import numpy as np

from tqpipe.arrays import Array, log_of


def removal_curve(log_integral: Array, posterior_share: Array) -> tuple[Array, Array]:
    """log Z from what remains as containers go, in the order given, and the share of the draws left."""
    share = np.cumsum(posterior_share[::-1])[::-1]
    remaining = np.logaddexp.accumulate(log_integral[::-1])[::-1]
    return remaining[share > 0] - log_of(share[share > 0]), share[share > 0]


def cumulative_curve(log_integral: Array) -> Array:
    """The running log sum of the containers' integrals, in the order given."""
    return np.asarray(np.logaddexp.accumulate(log_integral))


def tail_shape(weight: Array) -> float:
    """The Pareto shape of the largest weights, by probability-weighted moments; above 0.5, no variance."""
    count = int(min(len(weight) / 5, 3 * np.sqrt(len(weight))))
    if count < 10:
        return np.nan
    top = np.sort(np.partition(weight, -count - 1)[-count - 1 :])
    excess = top[1:] - top[0]
    mean, tilted = excess.mean(), np.mean(excess * (1 - (np.arange(1, count + 1) - 0.35) / count))
    return float(2 - mean / (mean - 2 * tilted)) if mean > 2 * tilted else -np.inf
