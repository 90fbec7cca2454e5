"""Normalised densities with exact samplers, the building blocks of the synthetic cases."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from recipes.benchmarks.cases.case import Density
from tqpipe.arrays import Array

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))


def log_standard_normal(x: Array) -> Array:
    """Return the standard normal's log density at each row."""
    return np.asarray(-0.5 * (x * x).sum(axis=1) - x.shape[1] * LOG_ROOT_2PI)


def rotation(ndim: int, seed: int) -> Array:
    """Return a fixed random orthogonal matrix."""
    return np.asarray(stats.ortho_group.rvs(ndim, random_state=np.random.default_rng(seed)))


def directions(n: int, ndim: int, rng: np.random.Generator) -> Array:
    """Return uniform points on the unit sphere."""
    x = rng.standard_normal((n, ndim))
    return np.asarray(x / np.linalg.norm(x, axis=1, keepdims=True))


def log_sphere_area(ndim: int) -> float:
    """Return the log area of the unit sphere in ``ndim`` dimensions."""
    return float(np.log(2) + ndim / 2 * np.log(np.pi) - special.gammaln(ndim / 2))


@dataclass(frozen=True)
class Normal:
    """The standard normal."""

    ndim: int

    def log_pdf(self, x: Array) -> Array:
        return log_standard_normal(x)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n, self.ndim))


@dataclass(frozen=True)
class Independent:
    """Copies of one frozen SciPy distribution."""

    marginal: Any
    ndim: int

    def log_pdf(self, x: Array) -> Array:
        return np.asarray(self.marginal.logpdf(x).sum(axis=1))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.marginal.rvs((n, self.ndim), random_state=rng))


class Affine:
    """The density of ``centre + matrix @ y``, where y follows ``base``."""

    def __init__(self, base: Density, matrix: Array, centre: ArrayLike = 0.0) -> None:
        self.base, self.matrix, self.centre = base, matrix, np.asarray(centre, dtype=float)
        self.inverse = np.linalg.inv(matrix)
        self.log_determinant = float(np.linalg.slogdet(matrix)[1])

    def log_pdf(self, x: Array) -> Array:
        return self.base.log_pdf((x - self.centre) @ self.inverse.T) - self.log_determinant

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.centre + self.base.draw(n, rng) @ self.matrix.T)


def sphere_normal(ndim: int, centre: ArrayLike, sd: float) -> Affine:
    """Return a normal with the same width on every axis."""
    return Affine(Normal(ndim), sd * np.eye(ndim), centre)


class Mixture:
    """A weighted sum of densities; the weights are normalised, and equal by default."""

    def __init__(self, parts: Sequence[Density], weights: ArrayLike | None = None) -> None:
        sizes = np.ones(len(parts)) if weights is None else np.asarray(weights, dtype=float)
        self.parts, self.weights = parts, sizes / sizes.sum()
        self.log_weights = np.log(self.weights)[:, None]

    def log_pdf(self, x: Array) -> Array:
        terms = np.array([part.log_pdf(x) for part in self.parts]) + self.log_weights
        return np.asarray(np.logaddexp.reduce(terms, axis=0))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(n, self.weights)
        pieces = [part.draw(count, rng) for part, count in zip(self.parts, counts, strict=True)]
        return rng.permutation(np.concatenate(pieces))


@dataclass(frozen=True)
class Product:
    """Two independent blocks of axes; ``first`` has the leading ``split`` of them."""

    first: Density
    second: Density
    split: int

    def log_pdf(self, x: Array) -> Array:
        return self.first.log_pdf(x[:, : self.split]) + self.second.log_pdf(x[:, self.split :])

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return np.hstack([self.first.draw(n, rng), self.second.draw(n, rng)])


@dataclass(frozen=True)
class Banana:
    """Independent pairs a ~ N(0, 1), b | a ~ N(a², 0.5²)."""

    ndim: int

    def log_pdf(self, x: Array) -> Array:
        a, b = x[:, ::2], x[:, 1::2]
        return log_standard_normal(np.hstack([a, 2 * (b - a * a)])) + self.ndim / 2 * float(np.log(2))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        x = rng.standard_normal((n, self.ndim))
        x[:, 1::2] = x[:, ::2] ** 2 + x[:, 1::2] / 2
        return x


@dataclass(frozen=True)
class Funnel:
    """v ~ N(0, 1) on the first axis, and normals of width exp(v) on the others."""

    ndim: int

    def log_pdf(self, x: Array) -> Array:
        v = x[:, :1]
        standardised = np.hstack([v, x[:, 1:] * np.exp(-v)])
        return np.asarray(log_standard_normal(standardised) - (self.ndim - 1) * v[:, 0])

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        x = rng.standard_normal((n, self.ndim))
        x[:, 1:] *= np.exp(x[:, :1])
        return x


@dataclass(frozen=True)
class StudentT:
    """The spherical Student t."""

    ndim: int
    dof: float

    def log_pdf(self, x: Array) -> Array:
        power = (self.dof + self.ndim) / 2
        constant = special.gammaln(power) - special.gammaln(self.dof / 2)
        constant -= self.ndim / 2 * np.log(self.dof * np.pi)
        return np.asarray(constant - power * np.log1p((x * x).sum(axis=1) / self.dof))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        scale = np.sqrt(self.dof / rng.chisquare(self.dof, (n, 1)))
        return scale * rng.standard_normal((n, self.ndim))


@dataclass(frozen=True)
class Ball:
    """Uniform in the unit ball."""

    ndim: int

    def log_pdf(self, x: Array) -> Array:
        height = np.log(self.ndim) - log_sphere_area(self.ndim)
        return np.where((x * x).sum(axis=1) < 1, height, -np.inf)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return directions(n, self.ndim, rng) * rng.random((n, 1)) ** (1 / self.ndim)


class Shell:
    """Proportional to N(|x|; radius, width²), for a radius of many widths."""

    def __init__(self, ndim: int, radius: float, width: float) -> None:
        self.ndim, self.radius, self.width = ndim, radius, width
        moment = stats.norm(radius, width).moment(ndim - 1)
        self.log_integral = log_sphere_area(ndim) + float(np.log(moment))

    def log_pdf(self, x: Array) -> Array:
        gap = (np.sqrt((x * x).sum(axis=1, keepdims=True)) - self.radius) / self.width
        return np.asarray(log_standard_normal(gap) - np.log(self.width) - self.log_integral)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        grid = self.radius + self.width * np.linspace(-8, 8, 40_001)
        chance = grid ** (self.ndim - 1) * stats.norm.pdf(grid, self.radius, self.width)
        radii = np.interp(rng.random((n, 1)), np.cumsum(chance) / chance.sum(), grid)
        return directions(n, self.ndim, rng) * radii


@dataclass(frozen=True)
class Ordered:
    """A standard normal that is zero unless its first ``walled`` coordinates ascend."""

    ndim: int
    walled: int

    def log_pdf(self, x: Array) -> Array:
        allowed = (np.diff(x[:, : self.walled], axis=1) >= 0).all(axis=1)
        return np.where(allowed, log_standard_normal(x) + special.gammaln(self.walled + 1), -np.inf)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        x = rng.standard_normal((n, self.ndim))
        x[:, : self.walled].sort(axis=1)
        return x


@dataclass(frozen=True)
class Phases:
    """Two coupled angles that peak across the seam at 0 = 2π, and a noisy sine and cosine."""

    concentration: float
    noise: float

    def log_pdf(self, x: Array) -> Array:
        first, second = x[:, 0], x[:, 1]
        angles = self.concentration * (np.cos(first) + np.cos(second - first))
        constant = 2 * np.log(2 * np.pi * special.i0(self.concentration) * self.noise)
        gaps = x[:, 2:] - np.column_stack([np.sin(first), np.cos(second)])
        return np.asarray(angles + log_standard_normal(gaps / self.noise) - constant)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        angles = np.cumsum(rng.vonmises(0, self.concentration, (n, 2)), axis=1) % (2 * np.pi)
        signal = np.column_stack([np.sin(angles[:, 0]), np.cos(angles[:, 1])])
        return np.hstack([angles, rng.normal(signal, self.noise)])
