"""Normalised densities (so log Z is 0), and four ways in which draws from them reach a file."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from tqpipe.arrays import Array, log_of

Generator = np.random.Generator
Columns = dict[str, Array]


@dataclass(frozen=True)
class Shape:
    log_density: Callable[[Array], Array]
    draw: Callable[[int, Generator], Array]


def _normal(x: Array) -> Array:
    return np.asarray(-0.5 * np.sum(x**2, axis=1) - 0.5 * x.shape[1] * np.log(2 * np.pi))


def _of(law: Any) -> Shape:
    return Shape(law.logpdf, lambda n, rng: law.rvs(n, random_state=rng))


def _walled(ndim: int, allowed: Callable[[Array], Array], mass: float) -> Shape:
    """A standard normal cut down to a region that holds `mass` of it."""

    def draw(n: int, rng: Generator) -> Array:
        x = rng.standard_normal((int(1.5 * n / mass) + 500, ndim))
        return np.asarray(x[allowed(x)][:n])

    return Shape(lambda x: _normal(x) + log_of(allowed(x) / mass), draw)


def _ordered(ndim: int) -> Shape:
    return Shape(
        lambda x: _normal(x) + log_of(np.all(np.diff(x) > 0, axis=1) * float(math.factorial(ndim))),
        lambda n, rng: np.sort(rng.standard_normal((n, ndim))),
    )


def _bent(ndim: int, shift: Callable[[Array], Any], log_scale: Callable[[Array], Any]) -> Shape:
    """Standard normals, of which all but the first are moved and scaled by the first."""

    def log_density(x: Array) -> Array:
        first = x[:, :1]
        rest = (x[:, 1:] - shift(first)) * np.exp(-log_scale(first))
        return np.asarray(_normal(np.hstack([first, rest])) - (ndim - 1) * log_scale(first)[:, 0])

    def draw(n: int, rng: Generator) -> Array:
        first, rest = np.split(rng.standard_normal((n, ndim)), [1], axis=1)
        return np.hstack([first, shift(first) + rest * np.exp(log_scale(first))])

    return Shape(log_density, draw)


SHAPES = {
    "correlated normal, 10-D": _of(stats.multivariate_normal(np.zeros(10), 0.8 + 0.2 * np.eye(10))),
    "Student t (4), 4-D": _of(stats.multivariate_t(np.zeros(4), df=4)),
    "banana, 2-D": _bent(2, lambda a: 0.7 * a**2, lambda a: 0 * a - 0.5),
    "funnel, 4-D": _bent(4, lambda a: 0, lambda a: 0.6 * a),
    "two modes, 3-D": Shape(
        lambda x: np.logaddexp(np.log(0.7) + _normal(x), np.log(0.3 * 8) + _normal(2 * (x - 2))),
        lambda n, rng: np.where(rng.random((n, 1)) < 0.7, z := rng.standard_normal((n, 3)), 2 + z / 2),
    ),
    "undeclared box, 4-D": Shape(
        lambda x: log_of(np.all(x > 0, axis=1) & np.all(x[:, :2] < 1, axis=1)) - x[:, 2:].sum(axis=1),
        lambda n, rng: np.hstack([rng.random((n, 2)), rng.exponential(size=(n, 2))]),
    ),
    "ordered, 3-D": _ordered(3),
    "ordered, 6-D": _ordered(6),
    "oblique wall, 6-D": _walled(6, lambda x: x.sum(axis=1) < 1.5 * np.sqrt(6), stats.norm.cdf(1.5)),
    "hole, 2-D": _walled(2, lambda x: np.sum(x**2, axis=1) > 0.5, np.exp(-0.25)),
    "two quadrants, 3-D": _walled(3, lambda x: x[:, 0] * x[:, 1] > 0, 0.5),
    "two oblique quadrants, 6-D": _walled(6, lambda x: x[:, :3].sum(axis=1) * x[:, 3:].sum(axis=1) > 0, 0.5),
}


def independent(shape: Shape, rng: Generator, count: int = 2000) -> Columns:
    x = shape.draw(count, rng)
    return {"x": x, "log_density": shape.log_density(x)}


def metropolis(shape: Shape, rng: Generator, steps: int = 4000) -> Columns:
    """Four random walks from the tails, with burn-in and repeated rows left in."""
    pilot = shape.draw(2000, rng)
    ndim, x = pilot.shape[1], pilot[np.argsort(shape.log_density(pilot))[:4]]
    jumps = rng.multivariate_normal(np.zeros(ndim), np.cov(pilot.T) * 3 / ndim, (steps, 4))
    logs, points, values = shape.log_density(x), [], []
    for jump, hurdle in zip(jumps, -rng.exponential(size=(steps, 4)), strict=True):
        proposed = shape.log_density(x + jump)
        moves = proposed - logs > hurdle
        x, logs = x + jump * moves[:, None], np.where(moves, proposed, logs)
        points.append(x)
        values.append(logs)
    return {"x": np.array(points), "log_density": np.array(values)}


def importance(shape: Shape, rng: Generator, count: int = 6000) -> Columns:
    x, log_source = _wide_draws(shape, count, rng)
    log_density = shape.log_density(x)
    return {"x": x, "log_density": log_density, "log_weight": log_density - log_source}


def nested(shape: Shape, rng: Generator, n_live: int = 400) -> Columns:
    """Exact nested sampling, by rejection from a wide prior, with the usual expected volumes."""
    x, log_prior = _wide_draws(shape, 250 * n_live, rng)
    log_likelihood = shape.log_density(x) - log_prior
    # Ties at zero likelihood are broken at random, as a plateau requires.
    keys = list(zip(np.maximum(log_likelihood, -1e6 * (1 + rng.random(len(x)))), range(len(x)), strict=True))
    live = sorted(keys[:n_live])
    dead = [heapq.heapreplace(live, key) for key in keys[n_live:] if key > live[0]]
    rows = [row for _, row in dead + sorted(live)]
    counts = np.minimum(n_live, np.arange(len(rows), 0, -1))
    log_width = np.cumsum(np.log(counts / (counts + 1))) - np.log(counts)
    columns = {"x": x[rows], "log_likelihood": log_likelihood[rows], "log_prior": log_prior[rows]}
    return {**columns, "log_weight": log_width + log_likelihood[rows]}


def _wide_draws(shape: Shape, count: int, rng: Generator) -> tuple[Array, Array]:
    pilot = shape.draw(2000, rng)
    wide = stats.multivariate_t(pilot.mean(axis=0), 2 * np.cov(pilot.T), df=3)
    x = wide.rvs(count, random_state=rng)
    return x, wide.logpdf(x)


SAMPLERS: dict[str, Callable[[Shape, Generator], Columns]] = {
    sampler.__name__: sampler for sampler in (independent, metropolis, importance, nested)
}
