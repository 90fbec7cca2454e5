"""Families of rugged models from field surveys: of insects, earthquakes and boreholes."""

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_product_rule, separable
from tqpipe.arrays import Array


def resistance(
    seed: int, doses: int = 10, insects: int = 20, nodes: tuple[int, ...] = (90, 90, 20, 30)
) -> Model:
    """Toxicology: deaths at each dose, among two unlabelled strains of unknown share and tolerance."""
    rng, log_dose = np.random.default_rng([57, seed]), np.linspace(-3, 3, doses)

    def chances(x: Array) -> Array:
        """`x` holds each strain's median log dose, their common slope, and the first one's share."""
        first, second = (special.expit(x[:, 2:3] * (log_dose - x[:, [own]])) for own in (0, 1))
        return np.asarray(np.clip(x[:, 3:] * first + (1 - x[:, 3:]) * second, 1e-300, 1 - 1e-16))

    dead = rng.binomial(insects, chances(rng.uniform([-2, 0.5, 2, 0.6], [-0.5, 2.5, 4, 0.9])[None])[0])
    log_ways = float(np.sum(np.log(special.comb(insects, dead))))

    def log_likelihood(x: Array) -> Array:
        chance = chances(x)
        return np.asarray(np.log(chance) @ dead + np.log1p(-chance) @ (insects - dead) + log_ways)

    priors = [stats.uniform(-5, 10), stats.uniform(-5, 10), stats.uniform(0.5, 5.5), stats.uniform(0, 1)]
    return Model(priors, log_likelihood, lambda: log_product_rule(log_likelihood, priors, list(nodes)))


def aftershocks(seed: int, events: int = 50, nodes: int = 24) -> Model:
    """Seismology: Omori's decay of aftershocks, restarted at an unknown time by an unrecorded shock."""
    rng, days = np.random.default_rng([58, seed]), 10.0
    starts = np.where(rng.random(events) < 0.25, rng.uniform(1, 6), 0.0)
    times = np.sort(starts + 0.1 * ((1 + (days - starts) / 0.1) ** rng.random(events) - 1))
    scale, delay, ratio = stats.expon(0, 10), stats.loguniform(0.02, 1), stats.uniform(0, 1)

    def terms(x: Array) -> tuple[Array, Array]:
        """The summed log rate and its integral, at a scale of one. `x` holds the delay, ratio and restart."""
        since = times - x[:, 2:]
        rate = 1 / (times + x[:, :1]) + (since > 0) * x[:, 1:2] / (np.abs(since) + x[:, :1])
        return np.log(rate).sum(axis=1), np.log1p(days / x[:, 0]) + x[:, 1] * np.log1p(
            (days - x[:, 2]) / x[:, 0]
        )

    def log_likelihood(x: Array) -> Array:
        log_rate, expected = terms(x[:, 1:])
        return np.asarray(events * np.log(x[:, 0]) + log_rate - x[:, 0] * expected)

    def log_marginal(x: Array) -> Array:
        log_rate, expected = terms(x)
        return np.asarray(
            log_rate + special.gammaln(events + 1) - (events + 1) * np.log(expected + 0.1) + np.log(0.1)
        )

    def log_z() -> float:
        """Return a product rule for each gap between events, within which the likelihood is smooth."""
        edges = np.r_[0, times, days]
        logs = [
            log_product_rule(log_marginal, [delay, ratio, stats.uniform(start, gap)], [nodes] * 3)
            for start, gap in zip(edges, np.diff(edges), strict=False)
        ]
        return float(special.logsumexp(logs, b=np.diff(edges) / days))

    return Model([scale, delay, ratio, stats.uniform(0, days)], log_likelihood, log_z)


def borehole(seed: int, depths: int = 30, noise: float = 0.02) -> Model:
    """Climate: two unlabelled past changes of the surface's temperature still bend a borehole's profile."""
    rng, kilometres = np.random.default_rng([59, seed]), np.linspace(0.02, 0.6, depths)

    def basis(x: Array) -> Array:
        """`x` holds the changes' ages, in years. Heat diffuses by 32 square metres a year."""
        steps = special.erfc(kilometres / np.sqrt(4 * 32e-6 * x[:, :, None]))
        steady = np.broadcast_to(np.stack([np.ones(depths), kilometres]), steps.shape)
        return np.concatenate([steady, steps], axis=1)

    y = np.array([0.3, 1.0, 1.0, -0.6]) @ basis(rng.uniform([40, 250], [120, 700])[None])[0]
    y += noise * rng.standard_normal(depths)
    return separable(y, basis, [stats.loguniform(5, 5000)] * 2, noise, 1.0, 200)


FAMILIES = (resistance, aftershocks, borehole)
