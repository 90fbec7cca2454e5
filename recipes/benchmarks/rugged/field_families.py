"""Families of rugged models from field work and sky surveys."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import (
    Model,
    log_marginal,
    log_normal,
    log_prior_integral,
    log_product_rule,
    separable,
)
from tqpipe.arrays import Array


def pooled_tests(seed: int, people: int = 12, pools: int = 7, noise: float = 0.25) -> Model:
    """Public health: which of twelve people are infected, from seven pooled readings of unknown gain."""
    rng, chance, gain = np.random.default_rng([41, seed]), 0.3, stats.norm(1, 0.2)
    design = 1.0 * (rng.random((people, pools)) < 0.45)
    y = (rng.random(people) < chance) @ design * gain.rvs(random_state=rng) + noise * rng.normal(size=pools)

    def log_z() -> float:
        infected = np.array(list(product([0, 1], repeat=people)))
        logs = [
            log_marginal(loads[None, None], y - gain.mean() * loads, noise, gain.std())[0]
            for loads in infected @ design
        ]
        return float(special.logsumexp(logs + stats.bernoulli.logpmf(infected, chance).sum(axis=1)))

    return Model(
        [*[stats.bernoulli(chance)] * people, gain],
        lambda x: log_normal(y - x[:, -1:] * (x[:, :-1] @ design), noise),
        log_z,
    )


def tree_rings(seed: int, years: int = 150, rings: int = 24, noise: float = 0.7) -> Model:
    """Archaeology: the year of a timber's first ring, and which ring is missing, from a master record."""
    rng, ring = np.random.default_rng([42, seed]), np.arange(rings)
    master = np.convolve(rng.standard_normal(years + rings + 1), [0.8, 0.6], "valid")

    def basis(whole: Array) -> Array:
        widths = master[(whole[:, :1] + ring + (ring >= whole[:, 1:])).astype(int)]
        return np.stack([widths, np.ones(widths.shape)], axis=1)

    y = np.array([0.9, 0.2]) @ basis(rng.integers([years, rings])[None])[0] + noise * rng.normal(size=rings)

    def log_z() -> float:
        logs = log_marginal(basis(np.array(list(np.ndindex(years, rings)))), y, noise, 1.0)
        return float(special.logsumexp(logs, b=1 / len(logs)))

    return Model(
        [stats.randint(0, years), stats.randint(0, rings), stats.norm(), stats.norm()],
        lambda x: log_normal(y - np.einsum("mk,mkn->mn", x[:, 2:], basis(x[:, :2])), noise),
        log_z,
    )


def microlens(seed: int, nodes: int = 60) -> Model:
    """Gravitational lensing: a brightening whose depth, length and blended light trade against each other."""
    rng, noise = np.random.default_rng([43, seed]), 0.05
    t = rng.uniform(-50, 50, 40)

    def basis(x: Array) -> Array:
        """`x` holds the time of the peak, the signed distance of closest approach, and the time scale."""
        squared = x[:, 1:2] ** 2 + ((t - x[:, :1]) / x[:, 2:]) ** 2
        gain = (squared + 2) / np.sqrt(squared * (squared + 4))
        return np.stack([gain, np.ones(gain.shape)], axis=1)

    truth = rng.uniform([-20, 0.2, 8], [20, 0.8, 25])
    y = np.array([0.7, 0.3]) @ basis(truth[None])[0] + noise * rng.standard_normal(len(t))
    priors = [stats.uniform(-25, 50), stats.uniform(-1.5, 3), stats.loguniform(2, 80)]

    def given(distance: Array) -> float:
        def log_f(x: Array) -> Array:
            return log_marginal(basis(np.insert(x, 1, distance, axis=1)), y, noise, 1.0)

        return log_prior_integral(log_f, priors[::2], 3 * nodes)

    def log_z() -> float:
        # The ridge is too thin for one grid, so each distance has its own. Its sign changes nothing.
        return log_product_rule(np.vectorize(given, signature="(1)->()"), [stats.uniform(0, 1.5)], [nodes])

    return replace(separable(y, basis, priors, noise, 1.0, nodes), log_z=log_z)


FAMILIES = (pooled_tests, tree_rings, microlens)
