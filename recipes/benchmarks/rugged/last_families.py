"""Rugged models with mirror images, thresholds and discrete labels."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_marginal, log_normal, separable
from tqpipe.arrays import Array


def epicentre(seed: int) -> Model:
    """Seismology: a source located from five stations along a road, which leave a curved mirror image."""
    rng = np.random.default_rng([15, seed])
    stations = np.c_[np.linspace(-3, 3, 5), rng.normal(0, 0.08, 5)]

    def basis(place: Array) -> Array:
        distance = np.linalg.norm(place[:, None] - stations, axis=2)
        return np.stack([np.ones_like(distance), distance], axis=1)

    y = np.array([0.5, 1.0]) @ basis(rng.uniform([-2, 1], [2, 4])[None])[0] + 0.05 * rng.standard_normal(5)
    return separable(y, basis, [stats.uniform(-8, 16)] * 2, 0.05, 2.0, 800)


def regimes(seed: int, n: int = 60) -> Model:
    """Economics: an autoregression that switches when its value an unknown lag ago passes a threshold."""
    rng, series = np.random.default_rng([16, seed]), [0.0] * 4
    for shock in rng.standard_normal(n + 4):
        series.append(shock + (0.4 + 0.5 * series[-1] if series[-2] < 0.3 else -0.3 - 0.2 * series[-1]))
    y, past = np.array(series[-n:]), np.array([series[-n - lag : -lag] for lag in range(1, 5)])

    def basis(x: Array) -> Array:
        low = past[x[:, 0].astype(int) - 1] < x[:, 1:2]
        return np.stack([low, low * past[0], ~low, ~low * past[0]], axis=1)

    def log_z() -> float:
        """Sum over the lags, and over the gaps between past values in which the threshold can lie."""
        logs: list[float] = []
        for lag, values in enumerate(past, 1):
            edges = np.unique(np.r_[-2, np.clip(values, -2, 2), 2])
            middles = np.c_[np.full(len(edges) - 1, lag), (edges[1:] + edges[:-1]) / 2]
            logs.extend(log_marginal(basis(middles), y, 1.0, 1.0) + np.log(np.diff(edges) / 4))
        return float(special.logsumexp(logs, b=1 / 4))

    return Model(
        [stats.randint(1, 5), stats.uniform(-2, 4), *[stats.norm()] * 4],
        lambda x: log_normal(y - np.einsum("mk,mkn->mn", x[:, 2:], basis(x[:, :2])), 1.0),
        log_z,
    )


def outliers(seed: int, n: int = 8) -> Model:
    """Chemistry: a calibration line of unknown noise, with a label for each standard that may be spoilt."""
    rng, design = np.random.default_rng([17, seed]), np.array([np.ones(n), np.linspace(-1, 1, n)])
    y = np.array([0.5, 1.5]) @ design + 0.15 * rng.standard_normal(n)
    y[rng.choice(n, 2, replace=False)] += rng.normal(0, 1.5, 2)
    noise, label = stats.loguniform(0.05, 1), stats.bernoulli(0.2)

    def log_likelihood(x: Array) -> Array:
        return log_normal(y - x[:, :2] @ design, np.where(x[:, 3:] > 0, 2.0, x[:, 2:3]))

    def log_z() -> float:
        """Sum over the labels and a grid of the noise; the line is integrated out exactly."""
        labels, grid = np.array(list(product([0, 1], repeat=n))), noise.ppf((np.arange(200) + 0.5) / 200)
        variance = np.where(labels[:, None] > 0, 4.0, grid[:, None] ** 2)
        covariance = 4 * design.T @ design + variance[..., None] * np.eye(n)
        misfit = np.linalg.inv(covariance) @ y @ y + np.linalg.slogdet(2 * np.pi * covariance)[1]
        return float(special.logsumexp(label.logpmf(labels).sum(axis=1)[:, None] - misfit / 2, b=1 / 200))

    return Model([stats.norm(0, 2)] * 2 + [noise] + [label] * n, log_likelihood, log_z)


def carrier_phase(seed: int, satellites: int = 5, precise: float = 0.05) -> Model:
    """Geodesy: a position from rough ranges and precise phases, each short of a whole number of turns."""
    rng, most, rough = np.random.default_rng([39, seed]), 3, 0.6
    bearing = rng.uniform(0, 2 * np.pi, satellites)
    lines = np.array([np.cos(bearing), np.sin(bearing)])
    ranges = rng.standard_normal(2) @ lines
    code = ranges + rough * rng.standard_normal(satellites)
    phase = ranges + rng.integers(-most, most + 1, satellites) + precise * rng.standard_normal(satellites)

    def log_likelihood(x: Array) -> Array:
        ranges = x[:, :2] @ lines
        return log_normal(code - ranges, rough) + log_normal(phase - ranges - x[:, 2:], precise)

    def log_z() -> float:
        turns = np.array(list(product(range(-most, most + 1), repeat=satellites)))
        both, noise = np.hstack([lines, lines]), np.repeat([rough, precise], satellites)
        data = stats.multivariate_normal(cov=both.T @ both + np.diag(noise**2))
        logs = data.logpdf(np.hstack([np.tile(code, (len(turns), 1)), phase - turns]))
        return float(special.logsumexp(logs, b=1 / len(turns)))

    return Model([stats.norm()] * 2 + [stats.randint(-most, most + 1)] * satellites, log_likelihood, log_z)


FAMILIES = (epicentre, regimes, outliers, carrier_phase)
