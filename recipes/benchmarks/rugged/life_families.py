"""Families of rugged models from the life sciences."""

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_product_rule, separable
from tqpipe.arrays import Array


def grid_cell(seed: int, places: int = 60, noise: float = 1.0) -> Model:
    """Neuroscience: a hexagonal firing pattern of unknown spacing, whose direction repeats every 60°."""
    rng = np.random.default_rng([44, seed])
    east, north = rng.uniform(-0.5, 0.5, (2, places))

    def basis(x: Array) -> Array:
        """`x` holds the spacing of the three plane waves, and the direction of the first."""
        angle = x[:, 1:, None] + np.arange(3)[:, None] * np.pi / 3
        phase = 2 * np.pi * (east * np.cos(angle) + north * np.sin(angle)) / x[:, :1, None]
        return np.concatenate([np.cos(phase), np.sin(phase)], axis=1)

    shift = rng.uniform(0, 2 * np.pi, 3)
    y = np.r_[np.cos(shift), np.sin(shift)] @ basis(rng.uniform([0.25, 0], [0.6, np.pi])[None])[0]
    y += noise * rng.standard_normal(places)
    return separable(y, basis, [stats.loguniform(0.15, 1), stats.uniform(0, np.pi)], noise, 1.0, 200)


def site_counts(seed: int, sites: int = 6, visits: int = 4) -> Model:
    """Wildlife surveys: a whole number of birds at each of six sites, all seen with one unknown chance."""
    rng, birds, chance = np.random.default_rng([45, seed]), stats.nbinom(3, 0.15), stats.beta(2, 2)
    seen = rng.binomial(birds.rvs(sites, random_state=rng), rng.uniform(0.3, 0.7), (visits, sites))

    def by_site(present: Array, p: Array) -> Array:
        return np.asarray(stats.binom.logpmf(seen, present[..., None, :], p[..., None]).sum(axis=-2))

    def summed_out(p: Array) -> Array:
        present = np.arange(birds.isf(1e-12))[:, None]
        logs = by_site(present, p[:, None]) + birds.logpmf(present)
        return np.asarray(special.logsumexp(logs, axis=1).sum(axis=1))

    return Model(
        [*[birds] * sites, chance],
        lambda x: by_site(x[:, :-1], x[:, -1:]).sum(axis=1),
        lambda: log_product_rule(summed_out, [chance], [400]),
    )


def late_dose(seed: int, noise: float = 0.04) -> Model:
    """Pharmacokinetics: a dose absorbed after a lag, whose two rates can nearly trade places."""
    rng, t = np.random.default_rng([46, seed]), np.geomspace(0.25, 24, 12)

    def basis(x: Array) -> Array:
        """`x` holds the rates of absorption and elimination, and the lag."""
        since = np.maximum(t - x[:, 2:], 0)
        slower, gap = x[:, :2].min(axis=1, keepdims=True), np.ptp(x[:, :2], axis=1, keepdims=True)
        return np.asarray(x[:, :1] * since * np.exp(-slower * since) * special.exprel(-gap * since))[:, None]

    y = basis(rng.uniform([0.5, 0.1, 0.3], [1.5, 0.3, 1.5])[None])[0, 0] + noise * rng.standard_normal(len(t))
    return separable(y, basis, [stats.loguniform(0.02, 10)] * 2 + [stats.uniform(0, 3)], noise, 3.0, 90)


FAMILIES = (grid_cell, site_counts, late_dose)
