"""Families of rugged models that were written only after the method was fixed."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_normal, separable
from tqpipe.arrays import Array


def hazard_steps(seed: int, n: int = 80) -> Model:
    """Reliability: a failure rate that steps at two unordered ages, from lifetimes that are cut off."""
    rng, shape = np.random.default_rng([37, seed]), 1.5
    ages = np.linspace(0, 1, 1001)
    rate = rng.gamma(shape, 1, 3)[np.searchsorted(np.sort(rng.random(2)), ages)]
    lives = np.interp(rng.exponential(size=n), np.cumsum(rate) / len(ages), ages)

    def tally(steps: Array) -> tuple[Array, Array]:
        """Return the failures and the time at risk in each stretch of age."""
        edges = np.column_stack([np.zeros(len(steps)), np.sort(steps), np.ones(len(steps))])[:, :, None]
        return np.diff(np.sum(lives < edges, axis=2)), np.diff(np.minimum(lives, edges).sum(axis=2))

    def log_likelihood(x: Array) -> Array:
        failures, at_risk = tally(x[:, :2])
        return np.asarray(np.sum(special.xlogy(failures, x[:, 2:]) - at_risk * x[:, 2:], axis=1))

    def log_z() -> float:
        # The rates are conjugate, and the rest is smooth between failures: so a Gauss rule in each gap.
        edges, (nodes, weights) = np.union1d(lives, ages[::50]), special.roots_sh_legendre(3)
        places = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
        shares = np.outer(np.diff(edges), weights).ravel()
        failures, at_risk = tally(np.array(list(product(places, repeat=2))))
        logs = special.gammaln(shape + failures) - (shape + failures) * np.log1p(at_risk)
        logs = np.sum(logs - special.gammaln(shape), axis=1)
        return float(special.logsumexp(logs, b=np.outer(shares, shares).ravel()))

    return Model([stats.uniform()] * 2 + [stats.gamma(shape)] * 3, log_likelihood, log_z)


def unit_cell(seed: int) -> Model:
    """Crystallography: two unlike atoms, placed in a cell by reflections whose phases are lost."""
    rng, orders = np.random.default_rng([38, seed]), np.arange(1, 9)

    def basis(places: Array) -> Array:
        waves = np.array([0.7, 0.4]) @ np.exp(2j * np.pi * places[:, :, None] * orders)
        return np.stack([np.abs(1 + waves), np.ones(waves.shape)], axis=1)

    y = np.array([1.0, 0.1]) @ basis(rng.random((1, 2)))[0] + 0.15 * rng.standard_normal(len(orders))
    return separable(y, basis, [stats.uniform()] * 2, 0.15, 1.0, 400)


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


FAMILIES = (hazard_steps, unit_cell, carrier_phase)
