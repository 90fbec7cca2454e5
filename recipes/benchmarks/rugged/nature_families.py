"""Families of rugged models from optics and the study of animals."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_product_rule, separable
from tqpipe.arrays import Array


def thin_film(seed: int, colours: int = 30, noise: float = 0.03) -> Model:
    """Optics: the fringes that two stacked films of unknown thickness make in reflected light."""
    rng, wavenumber = np.random.default_rng([60, seed]), 2 * np.pi / np.linspace(0.4, 0.8, colours)

    def basis(microns: Array) -> Array:
        """Single reflections at the three faces, and a dark level. The films' indices are 1.4 and 2."""
        phase = 2 * np.cumsum(microns * [1.4, 2.0], axis=1)[:, :, None] * wavenumber
        wave = -0.17 + np.array([-0.18, 0.14]) @ np.exp(1j * phase)
        return np.stack([np.abs(wave) ** 2, np.full(wave.shape, 0.1)], axis=1)

    y = np.array([1.0, 0.2]) @ basis(rng.uniform(0.2, 1.0, (1, 2)))[0] + noise * rng.standard_normal(colours)
    return separable(y, basis, [stats.uniform(0.05, 1.15)] * 2, noise, 1.0, 600)


def headings(seed: int, birds: int = 40, nodes: tuple[int, ...] = (80, 16, 20)) -> Model:
    """Ornithology: migrants leave on two unlabelled headings, one of them near the compass's seam."""
    rng = np.random.default_rng([61, seed])
    routes = np.array([rng.normal(0, 0.15), rng.uniform(1, 5)])
    seen = rng.vonmises(routes[(rng.random(birds) < 0.2).astype(int)], 4.0)

    def log_likelihood(x: Array) -> Array:
        """`x` holds the two headings, their common concentration, and the first one's share."""
        first, second = (np.exp(x[:, 2:3] * (np.cos(seen - x[:, [own]]) - 1)) for own in (0, 1))
        density = (x[:, 3:] * first + (1 - x[:, 3:]) * second) / (2 * np.pi * special.i0e(x[:, 2:3]))
        return np.asarray(np.log(density).sum(axis=1))

    def over_headings(rest: Array) -> Array:
        """Return means over evenly spaced headings, which is the best rule for a periodic function."""
        turns = np.array(list(product(2 * np.pi * np.arange(nodes[0]) / nodes[0], repeat=2)))
        logs = [log_likelihood(np.column_stack([turns, np.tile(own, (len(turns), 1))])) for own in rest]
        return np.asarray(special.logsumexp(logs, axis=1, b=1 / len(turns)))

    priors = [stats.uniform(0, 2 * np.pi)] * 2 + [stats.loguniform(0.5, 15), stats.uniform(0, 1)]
    return Model(priors, log_likelihood, lambda: log_product_rule(over_headings, priors[2:], list(nodes[1:])))


def shy_animals(seed: int, nights: int = 6, animals: int = 70, nodes: int = 70) -> Model:
    """Conservation: a whole number of animals, of two unlabelled kinds that are trapped unequally often."""
    rng, times, most = np.random.default_rng([62, seed]), np.arange(nights + 1), 3 * animals
    caught = rng.binomial(nights, np.where(rng.random(animals) < 0.6, 0.12, 0.55))
    counts = np.bincount(caught, minlength=nights + 1)[1:]

    def log_chances(x: Array) -> Array:
        """Of being caught so many times. `x` holds each kind's chance a night, and the first one's share."""
        first, second = (x[:, [own]] ** times * (1 - x[:, [own]]) ** (nights - times) for own in (0, 1))
        with np.errstate(divide="ignore"):
            return np.asarray(
                np.log(special.comb(nights, times) * (x[:, 2:] * first + (1 - x[:, 2:]) * second))
            )

    def multinomial(total: Array, logs: Array) -> Array:
        unseen = np.maximum(total - counts.sum(), 0)
        ways = special.gammaln(total + 1) - special.gammaln(unseen + 1) - special.gammaln(counts + 1).sum()
        return np.where(
            total < counts.sum(), -np.inf, ways + unseen * logs[:, :1] + logs[:, 1:] @ counts[:, None]
        )

    def summed_out(x: Array) -> Array:
        return np.asarray(special.logsumexp(multinomial(np.arange(1, most + 1), log_chances(x)), 1, 1 / most))

    chances = [stats.beta(1.5, 1.5), stats.beta(1.5, 1.5), stats.uniform(0, 1)]
    return Model(
        [stats.randint(1, most + 1), *chances],
        lambda x: multinomial(x[:, :1], log_chances(x[:, 1:]))[:, 0],
        lambda: log_product_rule(summed_out, chances, [nodes, nodes, nodes // 2]),
    )


FAMILIES = (thin_film, headings, shy_animals)
