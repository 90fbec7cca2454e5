"""Families of rugged models from regression and time series."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import (
    LOG_2PI,
    Model,
    log_marginal,
    log_normal,
    log_prior_integral,
    log_product_rule,
    separable,
)
from tqpipe.arrays import Array


def two_slopes(seed: int, n: int = 30) -> Model:
    """Marketing: each customer follows one of two unlabelled regression lines."""
    rng = np.random.default_rng([26, seed])
    price = rng.standard_normal(n)
    y = np.where(rng.random(n) < 0.75, 1.0, -0.3) * price + 0.5 * rng.standard_normal(n)

    def log_likelihood(x: Array) -> Array:
        first, second, share, noise = x.T[:, :, None]
        one, other = (np.exp(-0.5 * ((y - slope * price) / noise) ** 2) for slope in (first, second))
        with np.errstate(divide="ignore"):
            return np.asarray(
                np.log((share * one + (1 - share) * other) / noise).sum(axis=1) - n * LOG_2PI / 2
            )

    priors = [stats.norm(0, 1.5), stats.norm(0, 1.5), stats.uniform(), stats.lognorm(0.5, scale=0.5)]
    return Model(priors, log_likelihood, lambda: log_product_rule(log_likelihood, priors, [80, 80, 12, 14]))


def hidden_states(seed: int, n: int = 40) -> Model:
    """Single molecules: a hidden Markov chain between two unlabelled levels."""
    rng = np.random.default_rng([27, seed])
    y = np.where(np.cumsum(rng.random(n) < 0.15) % 2, 1.0, -0.5) + 0.8 * rng.standard_normal(n)

    def log_likelihood(x: Array) -> Array:
        first, second, stay_first, stay_second = x.T
        chance, total = np.full(len(x), 0.5), np.zeros(len(x))
        for value in y:
            one = chance * np.exp(-0.5 * ((value - first) / 0.8) ** 2)
            other = (1 - chance) * np.exp(-0.5 * ((value - second) / 0.8) ** 2)
            both = one + other + np.finfo(float).tiny
            total += np.log(both)
            chance = (one * stay_first + other * (1 - stay_second)) / both
        return np.asarray(total - n * (LOG_2PI / 2 + np.log(0.8)))

    priors = [stats.norm(0, 1.5)] * 2 + [stats.uniform()] * 2
    return Model(priors, log_likelihood, lambda: log_product_rule(log_likelihood, priors, [48, 48, 14, 14]))


def chaos(seed: int, n: int = 9) -> Model:
    """Ecology: a chaotic logistic map of unknown rate and start, seen through an offset and a gain."""
    rng = np.random.default_rng([28, seed])

    def basis(x: Array) -> Array:
        sizes = [x[:, 1]]
        for _ in range(n - 1):
            sizes.append(x[:, 0] * sizes[-1] * (1 - sizes[-1]))
        return np.stack([np.ones((len(x), n)), np.column_stack(sizes)], axis=1)

    y = basis(rng.uniform([3.6, 0.1], [3.95, 0.9])[None])[0, 1] + 0.1 * rng.standard_normal(n)
    return separable(y, basis, [stats.uniform(3.4, 0.6), stats.uniform()], 0.1, 1.0, 1000)


def many_changes(seed: int, n: int = 60, changes: int = 5) -> Model:
    """Genomics: five unordered change points between six levels, fitted to data with four."""
    rng, place, noise = np.random.default_rng([29, seed]), np.arange(n), 0.6
    y = rng.standard_normal(5)[np.searchsorted(np.sort(rng.uniform(0, n - 1, 4)), place)]
    y += noise * rng.standard_normal(n)

    def log_likelihood(x: Array) -> Array:
        stretch = np.sum(x[:, :changes, None] < place, axis=1)
        return log_normal(y - np.take_along_axis(x[:, changes:], stretch, axis=1), noise)

    def log_stretch(start: int, stop: int) -> float:
        return float(log_marginal(np.ones((1, 1, stop - start)), y[start:stop], noise, 1.0)[0])

    def log_z() -> float:
        # The sum over all ways to spend so many changes, the last of them in the gap before each datum.
        ways = np.full((n, changes + 1), -np.inf)
        ways[0, 0] = 0.0
        for stop in range(1, n):
            reach = special.logsumexp([ways[at] + log_stretch(at, stop) for at in range(stop)], axis=0)
            for here in range(1, changes + 1):
                ways[stop, here:] = np.logaddexp(ways[stop, here:], reach[:-here] - special.gammaln(here + 1))
        total = special.logsumexp([ways[at, changes] + log_stretch(at, n) for at in range(n)])
        return float(total + special.gammaln(changes + 1) - changes * np.log(n - 1))

    return Model([stats.uniform(0, n - 1)] * changes + [stats.norm()] * (changes + 1), log_likelihood, log_z)


def robust_line(seed: int, n: int = 12) -> Model:
    """Chemometrics: a line with Cauchy errors of unknown scale, through points from two rival lines."""
    rng = np.random.default_rng([30, seed])
    place, lines = rng.uniform(-2, 2, n), rng.standard_normal((2, 2))[np.arange(n) % 2]
    y = lines[:, 0] + lines[:, 1] * place + 0.1 * rng.standard_normal(n)

    def log_likelihood(x: Array) -> Array:
        level, slope, scale = x.T[:, :, None]
        return np.asarray(np.log(scale / np.pi / (scale**2 + (y - level - slope * place) ** 2)).sum(axis=1))

    priors = [stats.norm(0, 2), stats.norm(0, 2), stats.loguniform(0.03, 1)]
    return Model(priors, log_likelihood, lambda: log_prior_integral(log_likelihood, priors, 100))


def sparse_effects(seed: int, n: int = 40, effects: int = 11) -> Model:
    """Epidemiology: eleven correlated exposures, each with a switch and an effect."""
    rng = np.random.default_rng([32, seed])
    exposures = 0.8 * rng.standard_normal((effects, n)) + 0.6 * rng.standard_normal(n)
    y = (rng.standard_normal(effects) * (rng.random(effects) < 0.3)) @ exposures + rng.standard_normal(n)

    def log_z() -> float:
        every = np.array(list(product([0.0, 1.0], repeat=effects)))
        log_prior = stats.bernoulli(0.3).logpmf(every).sum(axis=1)
        return float(special.logsumexp(log_prior + log_marginal(every[:, :, None] * exposures, y, 1.0, 1.0)))

    return Model(
        [stats.bernoulli(0.3)] * effects + [stats.norm()] * effects,
        lambda x: log_normal(y - (x[:, :effects] * x[:, effects:]) @ exposures, 1.0),
        log_z,
    )


FAMILIES = (two_slopes, hidden_states, chaos, many_changes, robust_line, sparse_effects)
