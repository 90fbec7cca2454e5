"""The layer that bends: each axis gets a mean and a log scale that depend on the earlier axes.

It is an autoregressive flow, a Knothe-Rosenblatt map that is linear in each axis's own variable.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from tqpipe.arrays import Array
from tqpipe.maths.charts.layers import Forward, linear_slopes, linear_step

# Shapes of one variable. The offsets make them roughly orthogonal under a standard normal.
ONE, LINE, SQUARE, STEP, VEE = range(5)
N_SHAPES = 5
_STEP_SLOPE, _VEE_MEAN = 0.56, 1.35


def shapes(v: Array) -> Array:
    """All shapes of all axes, as (d * N_SHAPES, n); shape s of axis j is row j * N_SHAPES + s."""
    table, square = np.empty((len(v), N_SHAPES, v.shape[1])), v * v
    table[:, ONE], table[:, LINE], table[:, SQUARE] = 1, v, square - 1
    root = np.sqrt(1 + square)
    table[:, STEP], table[:, VEE] = v / root - _STEP_SLOPE * v, root - _VEE_MEAN
    return table.reshape(len(v) * N_SHAPES, v.shape[1])


def _shape_slopes(v: Array) -> Array:
    slope = 1 / np.sqrt(1 + v * v)
    table = [0 * v, np.ones_like(v), 2 * v, slope * slope * slope - _STEP_SLOPE, v * slope]
    return np.stack(table, axis=1).reshape(len(v) * N_SHAPES, v.shape[1])


def candidate_features(ndim: int, hubs: Array) -> tuple[Array, Array]:
    """Pairs of shape rows whose product may enter a mean, and those that may enter a log scale.

    Only `hubs` appear in products of two axes, which keeps the list short in many dimensions.
    """
    singles = [(LINE, ONE), (SQUARE, ONE), (STEP, ONE), (VEE, ONE), (SQUARE, LINE)]
    mean = [(0, ONE, 0, ONE)] + [(j, a, j, b) for j in range(ndim) for a, b in singles]
    scale = [(j, a, j, ONE) for j in range(ndim) for a in (LINE, STEP, VEE)]
    for j in hubs:
        others = [k for k in hubs if k != j]
        mean += [(j, LINE, k, b) for k in others for b in (STEP, VEE)]
        mean += [(j, LINE, k, LINE) for k in others if k < j]
        scale += [(j, STEP, k, STEP) for k in others if k < j]

    def rows(table: list[tuple[int, int, int, int]]) -> Array:
        return np.array([(j * N_SHAPES + a, k * N_SHAPES + b) for j, a, k, b in table])

    return rows(mean), rows(scale)


def last_axis(features: Array) -> Array:
    """The latest axis that each feature reads; it may serve only axes after that one."""
    return np.asarray(features.max(axis=1) // N_SHAPES)


@dataclass(frozen=True)
class Triangular:
    """e = (lower @ v + offset) * exp(log scale terms) + mean terms.

    Mean terms are in units of the local scale, so they stay harmless deep in the neck of a funnel.
    A row of `terms` is (output, shape row, shape row). Outputs below d are means, and output d + i is
    the log scale of axis i. `free` marks the entries of `lower` that are fitted.
    """

    lower: Array
    offset: Array
    free: Array
    terms: Array
    coefficients: Array

    @property
    def size(self) -> int:
        return int(self.free.sum()) + len(self.offset) + len(self.terms)

    @cached_property
    def _spread(self) -> Array:
        """The matrix that adds features into outputs."""
        spread = np.zeros((2 * len(self.offset), len(self.terms)))
        spread[self.terms[:, 0], np.arange(len(self.terms))] = self.coefficients
        return spread

    def parts(self, v: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The output, its linear part, its log scale, and the two factors of each term."""
        table = shapes(v) if len(self.terms) else v
        first, second = table[self.terms[:, 1]], table[self.terms[:, 2]]
        mean, log_scale = (self._spread @ (first * second)).reshape(2, *v.shape)
        linear = self.lower @ v + self.offset[:, None]
        return linear * np.exp(log_scale) + mean, linear, log_scale, first, second

    def forward(self, v: Array) -> Forward:
        if not len(self.terms):
            return self._affine(v)
        e, linear, log_scale, first, second = self.parts(v)

        def pullback(slope: Array) -> tuple[Array, Array]:
            by_linear = slope * np.exp(log_scale)
            by_term = np.concatenate([slope, by_linear * linear + 1])[self.terms[:, 0]]
            by_input = self.lower.T @ by_linear
            rates = _shape_slopes(v)
            for rows, other in ((self.terms[:, 1], second), (self.terms[:, 2], first)):
                gather = (rows // N_SHAPES == np.arange(len(v))[:, None]) * self.coefficients
                by_input += gather @ (by_term * other * rates[rows])
            own = [linear_slopes(by_linear, linear, self.free), by_term * first * second]
            return by_input, np.concatenate(own, dtype=np.float32)

        return e, log_scale.sum(axis=0) + self._log_diagonal, pullback

    @cached_property
    def _log_diagonal(self) -> float:
        return float(np.log(np.diag(self.lower)).sum())

    def _affine(self, v: Array) -> Forward:
        """`forward` without terms. Most charts of a large mixture are so, and this is much quicker."""
        e = self.lower @ v + self.offset[:, None]
        return e, self._log_diagonal, lambda slope: (self.lower.T @ slope, linear_slopes(slope, e, self.free))

    def inverse(self, e: Array) -> Array:
        if not len(self.terms):
            return np.asarray(
                solve_triangular(self.lower, e - self.offset[:, None], lower=True, check_finite=False)
            )
        v, table = np.zeros_like(e), np.empty((len(e) * N_SHAPES, e.shape[1]))

        def output(index: int) -> Array:
            own = self.terms[:, 0] == index
            return np.asarray(
                self.coefficients[own] @ (table[self.terms[own, 1]] * table[self.terms[own, 2]])
            )

        for axis in range(len(e)):
            linear = (e[axis] - output(axis)) * np.exp(-output(len(e) + axis)) - self.offset[axis]
            v[axis] = (linear - self.lower[axis, :axis] @ v[:axis]) / self.lower[axis, axis]
            table[axis * N_SHAPES : (axis + 1) * N_SHAPES] = shapes(v[axis : axis + 1])
        return v

    def stepped(self, step: Array) -> Self:
        cut = self.size - len(self.terms)
        change, shift = linear_step(step[:cut], self.free)
        return replace(
            self,
            lower=change @ self.lower,
            offset=change @ self.offset + shift,
            coefficients=self.coefficients + step[cut:],
        )

    def with_terms(self, terms: Array) -> Self:
        """The same map, with more terms at zero."""
        return replace(
            self,
            terms=np.concatenate([self.terms, terms]),
            coefficients=np.concatenate([self.coefficients, np.zeros(len(terms))]),
        )
