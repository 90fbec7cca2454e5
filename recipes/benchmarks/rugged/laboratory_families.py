"""Families of rugged models from the laboratory."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_marginal, log_normal, separable
from tqpipe.arrays import Array


def fringes(seed: int) -> Model:
    """Optics: interference fringes of unknown spacing, under an envelope of unknown centre."""
    rng = np.random.default_rng([18, seed])
    place = np.sort(rng.uniform(-5, 5, 60))

    def basis(x: Array) -> Array:
        offset = place - x[:, 1:2]
        pattern = np.cos(np.pi * x[:, :1] * offset) ** 2 * np.exp(-(offset**2) / 8)
        return np.stack([np.ones_like(pattern), pattern], axis=1)

    y = np.array([0.3, 2.0]) @ basis(rng.uniform([0.8, -1], [2.5, 1])[None])[0] + 0.3 * rng.standard_normal(
        60
    )
    return separable(y, basis, [stats.uniform(0.2, 3.8), stats.uniform(-3, 6)], 0.3, 2.0, 500)


def inheritance(seed: int, n: int = 50, loci: int = 5) -> Model:
    """Genetics: a trait with five loci, each of them silent, additive, dominant or recessive."""
    rng = np.random.default_rng([19, seed])
    # What each mode of inheritance makes of 0, 1 and 2 copies of an allele.
    codings, copies = (
        np.array([[0, 0, 0], [0, 0.5, 1], [0, 1, 1], [0, 0, 1]]),
        rng.binomial(2, 0.4, (loci, n)),
    )

    def basis(modes: Array) -> Array:
        coded = codings[modes.astype(int)[:, :, None], copies]
        return np.concatenate([np.ones((len(modes), 1, n)), coded], axis=1)

    y = rng.standard_normal(loci + 1) @ basis(rng.integers(0, 4, (1, loci)))[0] + 0.7 * rng.standard_normal(n)
    every = np.array(list(product(range(4), repeat=loci)))
    return Model(
        [stats.randint(0, 4)] * loci + [stats.norm()] * (loci + 1),
        lambda x: log_normal(y - np.einsum("mk,mkn->mn", x[:, loci:], basis(x[:, :loci])), 0.7),
        lambda: float(special.logsumexp(log_marginal(basis(every), y, 0.7, 1.0), b=1 / len(every))),
    )


def two_sites(seed: int) -> Model:
    """Pharmacology: binding to two unlabelled sites with a shared Hill slope, fitted to data from one."""
    rng, log_dose = np.random.default_rng([20, seed]), np.linspace(-4, 4, 24)

    def basis(x: Array) -> Array:
        bound = special.expit(x[:, 2:, None] * (log_dose - x[:, :2, None]))
        return np.concatenate([np.ones((len(x), 1, len(log_dose))), bound], axis=1)

    y = 0.1 + special.expit(1.5 * (log_dose - rng.uniform(-1.5, 1.5))) + 0.05 * rng.standard_normal(24)
    return separable(y, basis, [stats.uniform(-5, 10)] * 2 + [stats.lognorm(0.6)], 0.05, 1.0, 50)


FAMILIES = (fringes, inheritance, two_sites)
