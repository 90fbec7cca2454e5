"""Linear axes: those on which the log likelihood is exactly quadratic, as for amplitudes under normal noise.

A few calls then give its value for all of them, wherever the other axes are. So they can be integrated out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.scored import cut_normal
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.problem.space import LOG_ROOT_TWO_PI, Space

# Each axis's parameter is tabulated at these normal scores, between which a line is good to about 1e-6.
REACH = 6.0
_SCORES = np.linspace(-REACH, REACH, 2401)
# A parabola is read at three scores. They are uneven, so that no symmetry of the model makes one up.
_NODES = np.array([0.1, -0.7, 1.1])
# Along a parabola, second differences agree to this share. That allows for single precision.
_ROUNDING = 1e-4
# A second difference under this is a level or straight line.
_LEAST_BEND = 1e-3
# A quadratic foretells a value to this much, and that share of its range, which is what its table allows.
_AGREEMENT, _TABLE_ERROR = 0.5, 1e-5
# The calls of one test of a line.
_LINE = 4
# So many draws, which cost no calls, allow for the prior's shape. This share of each axis's follow the prior.
_DRAWS, _PRIOR_SHARE = 32, 0.05
# A normal's mean is held within so many widths of the prior's range, beyond which its quantiles fail.
_FARTHEST_MEAN = 5.0


def point_cost(count: int) -> int:
    """The calls that a point takes with so many linear axes: a quadratic's numbers, and one to check it."""
    return (count + 1) * (count + 2) // 2 + 1


class Solved(NamedTuple):
    """Points with the linear axes drawn given the rest, their heights, and those integrated over those axes.

    `sound` marks those at which the quadratic foretold the likelihood, or that was zero throughout.
    """

    z: Array
    height: Array
    marginal: Array
    sound: Array


@dataclass(frozen=True)
class LinearAxes:
    """`table` has a row for each of the `axes`: its parameter at each score, in the prior's deviations."""

    axes: Array
    table: Array

    @classmethod
    def of(cls, space: Space, axes: Array) -> Self:
        weight = normalised(-0.5 * _SCORES**2)
        x = space.to_x(space.from_normal(np.tile(_SCORES[:, None], space.ndim)))[:, axes]
        with np.errstate(all="ignore"):
            x = x - weight @ x
            return cls(axes, (np.sign(x[-1]) * x / np.sqrt(weight @ x**2)).T)

    def __getitem__(self, rows: list[int]) -> "LinearAxes":
        return LinearAxes(self.axes[rows], self.table[rows])

    @property
    def cost(self) -> int:
        return point_cost(len(self.axes))

    def solve(self, terrain: Terrain, hard: Array, rng: np.random.Generator) -> Solved:
        """Integrate out the linear axes, at these scores of the others.

        The last call is at the point drawn, and keeps the marginal unbiased where the quadratic is wrong.
        """
        ndim = terrain.space.ndim
        points = np.empty((len(hard), len(self._stencil), ndim))
        points[..., np.setdiff1d(np.arange(ndim), self.axes)], points[..., self.axes] = (
            hard[:, None],
            self._stencil,
        )
        logs = _log_likelihood(terrain, points.reshape(-1, ndim))[0].reshape(len(hard), -1)
        possible = np.isfinite(logs)
        logs[~possible.all(axis=1)] = 0.0
        terms = np.linalg.solve(_monomials(self._values(self._stencil)), logs.T).T
        values, scores, log_ratio = self._draws(terms, rng)
        foretold = (_monomials(values) @ terms[..., None])[..., 0]
        log_weight = foretold + log_ratio
        pick = np.arange(len(hard)), np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=1)
        z = points[:, 0].copy()
        z[:, self.axes] = scores[pick]
        log_likelihood, height = _log_likelihood(terrain, z)
        # The draws were weighed as if the prior were a standard normal in the scores.
        log_rest = height - foretold[pick] + np.sum(0.5 * scores[pick] ** 2 + LOG_ROOT_TWO_PI, axis=1)
        marginal = log_sum(log_weight, axis=1) - np.log(_DRAWS) + log_rest
        agrees = np.abs(log_likelihood - foretold[pick]) < _AGREEMENT + _TABLE_ERROR * np.ptp(logs, axis=1)
        impossible = ~possible.any(axis=1) & (height == -np.inf)
        return Solved(z, height, marginal, agrees & possible.all(axis=1) | impossible)

    def holds(self, terrain: Terrain, base: Array) -> bool:
        """Whether the log likelihood is a parabola along a line on which all these axes move."""
        ends = np.where(np.arange(len(self.axes)) % 3 == 1, _NODES[:0:-1, None], _NODES[1:, None])
        line = np.tile(base, (_LINE, 1))
        for axis, table, own in zip(self.axes, self.table, self._values(ends).T, strict=True):
            line[:, axis] = np.interp(np.linspace(own[0], own[1], _LINE), table, _SCORES)
        if not np.isfinite(logs := _log_likelihood(terrain, line)[0]).all():
            return False
        bend = -np.diff(logs, 2)
        return bool(bend.min() > _LEAST_BEND and np.ptp(bend) < _ROUNDING * bend.min())

    @cached_property
    def _stencil(self) -> Array:
        """Scores that fix a quadratic: a centre, two more on each axis, and one for each pair."""
        one, (rows, columns) = np.eye(len(self.axes), dtype=int), np.triu_indices(len(self.axes), 1)
        return np.asarray(_NODES[np.concatenate([0 * one[:1], one, 2 * one, 2 * (one[rows] + one[columns])])])

    def _values(self, scores: Array) -> Array:
        return np.stack([np.interp(scores[..., row], _SCORES, own) for row, own in enumerate(self.table)], -1)

    def _draws(self, terms: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Values (point, draw, axis), their scores, and the log of the prior's density over their own.

        They follow each quadratic times a standard normal, axis by axis, and cut to the prior's range.
        """
        centre, root = _normal(terms, len(self.axes))
        values, scores, noise = np.zeros((3, len(terms), _DRAWS, len(self.axes)))
        log_ratio = np.zeros(values.shape[:2])
        for row, table in enumerate(self.table):
            mean, width = centre[:, [row]] + (noise @ root[:, row, :, None])[..., 0], root[:, [row], row]
            held = np.clip(mean, table[0] - _FARTHEST_MEAN * width, table[-1] + _FARTHEST_MEAN * width)
            own, inside = cut_normal(rng.random(mean.shape), held, width, table[0], table[-1])
            stray = rng.random(mean.shape) < _PRIOR_SHARE
            own[stray] = np.interp(rng.standard_normal(stray.sum()), _SCORES, table)
            cell = np.clip(np.searchsorted(table, own) - 1, 0, len(table) - 2)
            slope = (np.diff(_SCORES) / np.diff(table))[cell]
            values[..., row], noise[..., row] = own, (own - mean) / width
            scores[..., row] = _SCORES[cell] + slope * (own - table[cell])
            log_odds = 0.5 * (scores[..., row] ** 2 - ((own - held) / width) ** 2) - np.log(
                width * inside * slope
            )
            log_ratio -= np.logaddexp(log_odds + np.log1p(-_PRIOR_SHARE), np.log(_PRIOR_SHARE))
        return values, scores, log_ratio


def find_linear_axes(terrain: Terrain, bases: Array, limit: int) -> LinearAxes:
    """Axes that are quadratic together at each of the `bases`. Of a product's factors, only the first is."""
    every, found = LinearAxes.of(terrain.space, np.arange(terrain.space.ndim)), list[int]()
    for axis in np.flatnonzero(np.all(every.table[:, 1:] > every.table[:, :-1], axis=1)).tolist():
        tried = [[axis], [*found, axis]] if found else [[axis]]
        affordable = terrain.spent + _LINE * len(tried) * len(bases) <= limit
        if affordable and all(every[own].holds(terrain, base) for own in tried for base in bases):
            found.append(axis)
    return every[found]


def _log_likelihood(terrain: Terrain, z: Array) -> tuple[Array, Array]:
    """With the heights. It is NaN where the prior is zero."""
    space, heights = terrain.space, terrain.heights(z)
    with np.errstate(invalid="ignore"):
        return heights - space.log_density(space.from_normal(z)) - space.log_stretch(z), heights


def _monomials(values: Array) -> Array:
    """One, each value, and each product of two."""
    rows, columns = np.triu_indices(values.shape[-1])
    return np.concatenate([values[..., :1] ** 0, values, values[..., rows] * values[..., columns]], axis=-1)


def _normal(terms: Array, count: int) -> tuple[Array, Array]:
    """The mean of each quadratic times a standard normal, and a lower triangular root of its covariance."""
    (rows, columns), half = np.triu_indices(count), np.zeros((len(terms), count, count))
    half[:, rows, columns] = -terms[:, 1 + count :]
    strength, turn = np.linalg.eigh(half + half.swapaxes(1, 2))
    axes = turn / np.sqrt(np.maximum(strength, 0) + 1)[:, None]
    # Unlike Cholesky's, this factor exists however thin the normal is.
    root = np.linalg.qr(axes.swapaxes(1, 2))[1].swapaxes(1, 2)
    centre = axes @ (axes.swapaxes(1, 2) @ terms[:, 1 : 1 + count, None])
    return centre[..., 0], root * np.sign(np.diagonal(root, axis1=1, axis2=2))[:, None]
