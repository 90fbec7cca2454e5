"""Families of rugged models from the study of materials."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_normal, separable
from tqpipe.arrays import Array


def hazard_steps(seed: int, n: int = 80, nodes: int = 12) -> Model:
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
        edges, (u, weights) = np.union1d(lives, ages[::20]), special.roots_sh_legendre(nodes)
        places = (edges[:-1, None] + np.outer(np.diff(edges), u)).ravel()
        shares = np.outer(np.diff(edges), weights).ravel()
        # Each pair of steps shares out the totals before one, between the two, and after the other.
        failures, at_risk = (
            np.stack(
                [
                    np.minimum.outer(before, before),
                    np.abs(np.subtract.outer(before, before)),
                    np.minimum.outer(after, after),
                ]
            )
            for before, after in (own.T for own in tally(places[:, None]))
        )
        logs = special.gammaln(shape + failures) - (shape + failures) * np.log1p(at_risk)
        logs = np.sum(logs - special.gammaln(shape), axis=0)
        return float(special.logsumexp(logs, b=np.outer(shares, shares)))

    return Model([stats.uniform()] * 2 + [stats.gamma(shape)] * 3, log_likelihood, log_z)


def unit_cell(seed: int) -> Model:
    """Crystallography: two unlike atoms, placed in a cell by reflections whose phases are lost."""
    rng, orders = np.random.default_rng([38, seed]), np.arange(1, 9)

    def basis(places: Array) -> Array:
        waves = np.array([0.7, 0.4]) @ np.exp(2j * np.pi * places[:, :, None] * orders)
        return np.stack([np.abs(1 + waves), np.ones(waves.shape)], axis=1)

    y = np.array([1.0, 0.1]) @ basis(rng.random((1, 2)))[0] + 0.15 * rng.standard_normal(len(orders))
    return separable(y, basis, [stats.uniform()] * 2, 0.15, 1.0, 400)


def formula(seed: int) -> Model:
    """Mass spectrometry: a molecule's numbers of four atoms, from its mass and isotopes, with a drift."""
    rng, most = np.random.default_rng([40, seed]), np.array([10, 11, 4, 5])
    # What one atom of C, H, N or O adds to the mass, and to the peaks one and two units above it, in percent.
    adds = np.array([[12.0, 1.08, 0.0], [1.00783, 0.012, 0.0], [14.00307, 0.37, 0.0], [15.99491, 0.04, 0.2]])
    noise, drift = np.array([0.01, 0.8, 0.3]), np.array([0.02, 0.0, 0.0])
    y = rng.integers(most + 1) @ adds + drift * rng.standard_normal() + noise * rng.standard_normal(3)

    def log_z() -> float:
        counts = np.array(list(product(*map(range, most + 1))))
        return float(
            special.logsumexp(log_normal(y - counts @ adds, np.hypot(noise, drift)), b=1 / len(counts))
        )

    return Model(
        [*(stats.randint(0, own + 1) for own in most), stats.norm()],
        lambda x: log_normal(y - x[:, :4] @ adds - x[:, 4:] * drift, noise),
        log_z,
    )


FAMILIES = (hazard_steps, unit_cell, formula)
