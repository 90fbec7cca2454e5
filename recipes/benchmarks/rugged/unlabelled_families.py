"""Rugged models whose data cannot tell the order of their parts, or their signs."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import Model, log_marginal, log_normal, log_prior_integral, separable
from tqpipe.arrays import Array


def bleaching(seed: int, frames: int = 30, noise: float = 0.5) -> Model:
    """Microscopy: four unlabelled dyes of one brightness go dark, some perhaps after the last frame."""
    rng, t, life = np.random.default_rng([47, seed]), np.arange(frames), stats.expon(0, frames / 2)

    def basis(ends: Array) -> Array:
        lit = np.sum(ends[:, :, None] > t, axis=1)
        return np.stack([lit, np.ones(lit.shape)], axis=1)

    y = np.array([1.0, 0.3]) @ basis(life.rvs((1, 4), random_state=rng))[0] + noise * rng.standard_normal(
        frames
    )

    def log_z() -> float:
        """Sum over the last frame in which each dye is lit."""
        last = np.array(list(combinations_with_replacement(range(frames), 4)))
        ties = special.gammaln(1 + np.sum(last[:, :, None] == t, axis=1)).sum(axis=1)
        log_prior = np.log(-np.diff(life.sf(t), append=0))[last].sum(axis=1) + special.gammaln(5) - ties
        return float(special.logsumexp(log_prior + log_marginal(basis(last + 0.5), y, noise, 1.0)))

    return Model(
        [life] * 4 + [stats.norm()] * 2,
        lambda x: log_normal(y - np.einsum("mk,mkn->mn", x[:, 4:], basis(x[:, :4])), noise),
        log_z,
    )


def two_delays(seed: int, n: int = 25, noise: float = 0.4) -> Model:
    """Hydrology: a spring answers the rain through two unlabelled conduits, each with its own delay."""
    rng, t = np.random.default_rng([48, seed]), np.linspace(0, 12, n)
    rates, phases = rng.uniform(1, 5, 5), rng.uniform(0, 2 * np.pi, 5)

    def basis(delays: Array) -> Array:
        return np.asarray(np.cos((t - delays[:, :, None])[..., None] * rates + phases).sum(axis=-1) / 2)

    y = np.array([1.0, 0.4]) @ basis(rng.uniform(0, 15, (1, 2)))[0] + noise * rng.standard_normal(n)
    return separable(y, basis, [stats.uniform(0, 15)] * 2, noise, 1.0, 400)


def drag_law(seed: int, runs: int = 9, noise: float = 0.2) -> Model:
    """Fluid dynamics: drag goes as the square of nine roughly known speeds, whose signs it cannot tell."""
    rng, speed, drag, blur = np.random.default_rng([49, seed]), stats.norm(), stats.lognorm(0.7), 0.5
    true = rng.standard_normal(runs)
    seen, force = true + blur * rng.standard_normal(runs), true**2 + noise * rng.standard_normal(runs)

    def by_run(speeds: Array, factor: Array) -> Array:
        misses = ((seen - speeds) / blur) ** 2 + ((force - factor * speeds**2) / noise) ** 2
        return np.asarray(-0.5 * misses - np.log(2 * np.pi * blur * noise))

    def summed_out(factor: Array) -> Array:
        grid, step = np.linspace(-7, 7, 2001, retstep=True)
        logs = by_run(grid[:, None], factor[:, None]) + speed.logpdf(grid)[:, None]
        return np.asarray(special.logsumexp(logs, axis=1, b=step).sum(axis=1))

    return Model(
        [*[speed] * runs, drag],
        lambda x: by_run(x[:, :-1], x[:, -1:]).sum(axis=1),
        lambda: log_prior_integral(summed_out, [drag], 100),
    )


FAMILIES = (bleaching, two_delays, drag_law)
