"""Further families of rugged models, whose failures have been used in tuning the method."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from recipes.benchmarks.cases.densities import Affine, Mixture, Normal
from recipes.benchmarks.rugged.exact import Model, log_normal, separable
from tqpipe.arrays import Array


def transit(seed: int) -> Model:
    """Astronomy: a box-shaped dip of unknown period, phase and depth in a gappy light curve."""
    rng = np.random.default_rng([12, seed])
    t = np.sort(rng.uniform(0, 12, 60))

    def basis(x: Array) -> Array:
        inside = (t / x[:, :1] - x[:, 1:2]) % 1 < 0.15
        return np.stack([np.ones(inside.shape), inside], axis=1)

    y = np.array([0.2, -2.2]) @ basis(np.array([[rng.uniform(1.2, 3.5), rng.random()]]))[0]
    y += rng.standard_normal(60)
    periods = stats.loguniform(1, 4)

    def over_the_phase(period: Array) -> Array:
        """The likelihood changes only at phases where a point enters or leaves the dip."""
        leaves = (t / period[:, None]) % 1
        edges = np.concatenate([leaves, (leaves - 0.15) % 1], axis=1)
        order, inside = np.argsort(edges), leaves < 0.15
        lengths = np.diff(np.take_along_axis(edges, order, 1), prepend=0, append=1)
        count, total = (
            np.cumsum(np.c_[inside @ own, np.r_[-own, own][order]], axis=1) for own in (np.ones(60), y)
        )
        gram = np.stack([np.full_like(count, 60.25), count, count + 0.25])
        determinant = gram[0] * gram[2] - count**2
        fit = (gram[2] * y.sum() ** 2 - 2 * count * y.sum() * total + gram[0] * total**2) / determinant
        logs = log_normal(y, 1.0) + 0.5 * (fit - np.log(16 * determinant))
        return np.asarray(special.logsumexp(logs, axis=1, b=lengths))

    def log_z() -> float:
        grid = periods.ppf((np.arange(20_000) + 0.5) / 20_000)
        return float(special.logsumexp(over_the_phase(grid), b=1 / len(grid)))

    return replace(separable(y, basis, [periods, stats.uniform(0, 1)], 1.0, 2.0, 700), log_z=log_z)


def ion_channels(seed: int, n: int = 40) -> Model:
    """Physiology: currents through an unknown whole number of channels, of unknown size and open chance."""
    rng = np.random.default_rng([13, seed])
    y = rng.uniform(0.8, 1.5) * rng.binomial(rng.integers(4, 9), rng.uniform(0.3, 0.6), n)
    y += 0.2 * rng.standard_normal(n)
    opened = np.arange(13)

    def log_likelihood(x: Array) -> Array:
        count, chance = x[:, :1], x[:, 2:]
        weights = (
            special.binom(count, opened) * chance**opened * (1 - chance) ** np.maximum(count - opened, 0)
        )
        bells = np.exp(-0.5 * np.minimum(((y - (x[:, 1:2] * opened)[:, :, None]) / 0.2) ** 2, 600))
        return np.asarray(
            np.log(np.einsum("mk,mkn->mn", weights, bells)).sum(axis=1) + n * log_normal(np.zeros(1), 0.2)
        )

    priors = [stats.randint(1, 13), stats.loguniform(0.2, 3), stats.uniform(0, 1)]

    def log_z() -> float:
        """A fine grid over the size, whose peaks are narrow, and Gauss's rule over the chance."""
        size = priors[1].ppf((np.arange(1500) + 0.5) / 1500)
        bells = stats.norm.pdf(y, (size[:, None] * opened)[:, :, None], 0.2)
        chance, weight = special.roots_sh_legendre(80)
        logs = [
            np.log(stats.binom.pmf(opened, count, chance[:, None]) @ bells + 1e-300).sum(axis=2)
            for count in range(1, 13)
        ]
        return float(special.logsumexp(logs, b=weight / (12 * len(size))))

    return Model(priors, log_likelihood, log_z)


def one_factor(seed: int, n: int = 15) -> Model:
    """Psychometrics: a factor whose three loadings can all change sign, and a score that shifts with age."""
    rng = np.random.default_rng([14, seed])
    age = np.linspace(0.05, 0.95, n)
    y = rng.standard_normal((n, 1)) * rng.uniform(0.6, 1.4, 3) + 0.6 * rng.standard_normal((n, 3))
    y[:, 0] += 1.5 * (age > rng.uniform(0.3, 0.7))

    def log_likelihood(x: Array) -> Array:
        residual = np.repeat(y[None], len(x), axis=0)
        residual[:, :, 0] -= x[:, 4:] * (age > x[:, 3:4])
        total = 0.36 + np.sum(x[:, :3] ** 2, axis=1)
        shared = np.sum(np.einsum("mnk,mk->mn", residual, x[:, :3]) ** 2, axis=1) / total / 0.36
        return np.asarray(log_normal(residual, 0.6).sum(axis=1) + 0.5 * (shared - n * np.log(total / 0.36)))

    def log_z() -> float:
        """Sum over the age's steps. The shift is normal given the rest; the loadings are on a grid."""
        grid = np.stack(np.meshgrid(*[np.arange(-2.94, 3, 0.12)] * 3), axis=-1).reshape(-1, 3)
        grid = grid[grid[:, 0] > 0]
        edges, logs = np.r_[0, age, 1], []
        for low, high in zip(edges[:-1], edges[1:], strict=True):
            down, level, up = (
                log_likelihood(np.c_[grid, np.tile([(low + high) / 2, shift], (len(grid), 1))])
                for shift in (-1, 0, 1)
            )
            precision = 2 * level - up - down + 1 / 4
            marginal = level + ((up - down) / 2) ** 2 / (2 * precision) - 0.5 * np.log(4 * precision)
            logs.append(
                special.logsumexp(marginal + log_normal(grid, 1.0)) + np.log(2 * 0.12**3 * (high - low))
            )
        return float(special.logsumexp(logs))

    return Model([stats.norm()] * 3 + [stats.uniform(0, 1), stats.norm(0, 2)], log_likelihood, log_z)


def scattered_modes(seed: int) -> Model:
    """Three to eight narrow, tilted normals of unequal width and weight, anywhere in two to eight axes."""
    rng = np.random.default_rng([36, seed])
    ndim, count, widest, ratio = (
        rng.integers(2, 9),
        rng.integers(3, 9),
        rng.uniform(0.25, 0.5),
        rng.uniform(1.5, 5),
    )
    widths = widest / ratio ** rng.random((count, 1)) * rng.uniform(0.4, 1, (count, ndim))
    turns = np.linalg.qr(rng.standard_normal((count, ndim, ndim)))[0]
    # Each centre is six widths or more from every face, so the box loses nothing.
    parts = [
        Affine(Normal(int(ndim)), turn * own, rng.uniform(-7, 7, ndim))
        for turn, own in zip(turns, widths, strict=True)
    ]
    density = Mixture(parts, 20 ** rng.random(count))
    return Model([stats.uniform(-10, 20)] * ndim, density.log_pdf, lambda: float(-ndim * np.log(20)))


FAMILIES = (transit, ion_channels, one_factor, scattered_modes)
