"""Usable weights from a run that stopped short of the posterior."""

import numpy as np

from tqpipe.arrays import Array, effective_size, normalised


def softened(log_volume: Array, log_likelihood: Array, size: float) -> tuple[Array, float]:
    """Weights volume * likelihood ** power, and that power: the highest, up to 1, that leaves `size` points.

    Plain weights would all fall on the best point, which says nothing of the region around it.
    """
    possible = log_likelihood > -np.inf
    weight = np.zeros(len(possible))
    if not possible.any():
        return weight, 1.0
    log_volume, drop = log_volume[possible], log_likelihood[possible] - log_likelihood.max()
    size = min(size, len(drop) / 2)
    # Nested volumes make the effective size rise and fall with the power, so search from the top.
    for power in 0.8 ** np.arange(330):
        weight[possible] = normalised(log_volume + power * drop)
        if effective_size(weight) >= size:
            break
    return weight, float(power)
