"""Rugged models of indirect measurements: through a gear, of a mixed stain, and from above the ground."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_normal, log_prior_integral, separable
from tqpipe.arrays import Array


def backlash(seed: int, n: int = 40, noise: float = 0.15) -> Model:
    """Mechanics: a gear with unknown play follows a shaft, and is read by a gauge that saturates."""
    rng = np.random.default_rng([50, seed])
    shaft = np.cumsum(0.5 * rng.standard_normal(n))
    shaft -= shaft.mean()

    def basis(x: Array) -> Array:
        """`x` holds half the play, and the gauge's range."""
        gear = [np.full(len(x), shaft[0])]
        for angle in shaft[1:]:
            gear.append(np.clip(gear[-1], angle - x[:, 0], angle + x[:, 0]))
        read = np.clip(np.transpose(gear), -x[:, 1:], x[:, 1:])
        return np.stack([read, np.ones(read.shape)], axis=1)

    y = np.array([0.8, 0.2]) @ basis(rng.uniform([0.2, 0.5], [1, 3])[None])[0]
    y += noise * rng.standard_normal(n)
    return separable(y, basis, [stats.uniform(0, 3), stats.loguniform(0.1, 10)], noise, 1.0, 300)


def mixed_sample(seed: int, loci: int = 4, noise: float = 0.08) -> Model:
    """Forensics: two unlabelled people's counts of an allele at four loci, in a stain of unknown mixture."""
    rng, count, share = np.random.default_rng([51, seed]), stats.binom(2, 0.4), stats.uniform()
    gain = stats.lognorm(0.3)

    def by_locus(first: Array, second: Array, x: Array) -> Array:
        return np.asarray(x[:, 1:] * (x[:, :1] * first + (1 - x[:, :1]) * second))

    true = count.rvs((2, loci), random_state=rng)
    y = by_locus(true[0], true[1], np.array([[rng.uniform(0.15, 0.45), 1.0]]))[
        0
    ] + noise * rng.standard_normal(loci)

    def summed_out(x: Array) -> Array:
        logs = [
            count.logpmf(pair).sum() + stats.norm.logpdf(y, by_locus(pair[0], pair[1], x), noise)
            for pair in np.array(list(product(range(3), repeat=2)))
        ]
        return np.asarray(special.logsumexp(logs, axis=0).sum(axis=1))

    return Model(
        [share, gain, *[count] * (2 * loci)],
        lambda x: log_normal(y - by_locus(x[:, 2 : 2 + loci], x[:, 2 + loci :], x[:, :2]), noise),
        lambda: log_prior_integral(summed_out, [share, gain], 300),
    )


def buried_dipole(seed: int, stations: int = 25, noise: float = 0.25) -> Model:
    """Geophysics: a magnetised pipe under a survey line, whose angle and sign can trade half a turn."""
    rng = np.random.default_rng([52, seed])
    along = rng.uniform(0, 30, stations)

    def basis(x: Array) -> Array:
        """`x` holds the pipe's place and depth, and the angle of its moment."""
        offset = along - x[:, :1] + 1j * x[:, 1:2]
        field = np.real(np.exp(1j * x[:, 2:]) * (x[:, 1:2] / offset) ** 2)
        return np.stack([field, np.ones(field.shape)], axis=1)

    y = np.array([1.5, 0.3]) @ basis(rng.uniform([5, 1, 0], [25, 2.5, 2 * np.pi])[None])[0]
    y += noise * rng.standard_normal(stations)
    priors = [stats.uniform(0, 30), stats.loguniform(0.5, 5), stats.uniform(0, 2 * np.pi)]
    return separable(y, basis, priors, noise, 1.5, 90)


FAMILIES = (backlash, mixed_sample, buried_dipole)
