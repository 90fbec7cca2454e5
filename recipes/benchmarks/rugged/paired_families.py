"""Families of rugged models with a pair of thresholds or sources."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_marginal, log_normal, separable, two_units
from tqpipe.arrays import Array


def two_thresholds(seed: int) -> Model:
    """Finance: a return that responds to each of two signals only beyond its own unknown threshold."""
    rng, n = np.random.default_rng([33, seed]), 50
    signals = rng.uniform(-2, 2, (2, n))

    def basis(x: Array) -> Array:
        return np.concatenate([np.ones((len(x), 1, n)), signals * (signals > x[:, :, None])], axis=1)

    y = np.array([0.2, 0.9, 0.3]) @ basis(rng.uniform(-1, 1, (1, 2)))[0] + 0.5 * rng.standard_normal(n)

    def log_z() -> float:
        # The likelihood is level between neighbouring values of a signal.
        edges = [np.r_[-2, np.sort(own), 2] for own in signals]
        cells = np.array(list(product(*[(own[1:] + own[:-1]) / 2 for own in edges])))
        shares = np.outer(*[np.diff(own) / 4 for own in edges]).ravel()
        return float(special.logsumexp(log_marginal(basis(cells), y, 0.5, 1.0), b=shares))

    return Model(
        [stats.uniform(-2, 4)] * 2 + [stats.norm()] * 3,
        lambda x: log_normal(y - np.einsum("mk,mkn->mn", x[:, 2:], basis(x[:, :2])), 0.5),
        log_z,
    )


def two_bearings(seed: int) -> Model:
    """Sonar: two unlabelled sources at unknown bearings, heard on a sparse line of hydrophones."""
    rng = np.random.default_rng([34, seed])
    places = np.sort(rng.uniform(-4, 4, 10))

    def basis(bearing: Array) -> Array:
        phase = 2 * np.pi * np.sin(bearing)[:, :, None] * places
        return np.concatenate([np.cos(phase), np.sin(phase)], axis=2)

    y = np.array([1.0, 0.4]) @ basis(rng.uniform(-1, 1, (1, 2)))[0] + 0.4 * rng.standard_normal(20)
    return separable(y, basis, [stats.uniform(-np.pi, 2 * np.pi)] * 2, 0.4, 1.0, 700)


def two_plumes(seed: int) -> Model:
    """Air quality: two unlabelled leaks upwind of a row of sensors, fitted to data from one."""
    rng, sensors = np.random.default_rng([35, seed]), np.linspace(0, 1, 16)

    def plume(x: Array) -> Array:
        width = 0.05 + 0.25 * x[:, 1:]
        return 0.1 / width * np.exp(-0.5 * ((sensors - x[:, :1]) / width) ** 2)

    y = 1.5 * plume(rng.uniform(0.2, 0.8, (1, 2)))[0] + 0.08 * rng.standard_normal(16)
    return two_units(y, plume, stats.uniform(), 0.08, 1.0, [220, 32])


FAMILIES = (two_thresholds, two_bearings, two_plumes)
