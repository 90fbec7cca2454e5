"""The invertible steps that a chart is made of.

A layer works on (d, n) arrays. `forward` goes from positions towards normal scores and returns the
output, the log Jacobian and a pullback. Given the slope of the chart's log density with respect to the
output, the pullback returns its slope with respect to the input, and (size, n) slopes for the layer's own
free numbers. `stepped` moves those numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.special import ndtr, ndtri

from tqpipe.arrays import Array
from tqpipe.problem.space import LOG_ROOT_TWO_PI, open_unit

Pullback = Callable[[Array], tuple[Array, Array]]
Forward = tuple[Array, Array | float, Pullback]

# Newton's method on the log radius takes a handful of steps to this tolerance; the cap only guards the loop.
_NEWTON_TOLERANCE, _MOST_NEWTON_STEPS = 1e-11, 60


class Layer(Protocol):
    @property
    def size(self) -> int: ...

    def forward(self, v: Array) -> Forward: ...

    def inverse(self, e: Array) -> Array: ...

    def stepped(self, step: Array) -> Self: ...


@dataclass(frozen=True)
class Unbox:
    """Always first: turn periodic axes by `shift`, then open the `probit` axes from (0, 1) to the line."""

    probit: Array
    shift: Array
    size = 0

    @cached_property
    def key(self) -> bytes:
        """Equal for equal layers, which many charts have."""
        return self.probit.tobytes() + self.shift.tobytes()

    def forward(self, v: Array) -> Forward:
        e = self._turned(v, -1.0)
        boxed = e[self.probit]
        scores = ndtri(open_unit(boxed))
        e[self.probit] = scores
        log_jacobian = np.sum(0.5 * scores**2 + LOG_ROOT_TWO_PI, axis=0)
        log_jacobian[np.any((boxed <= 0) | (boxed >= 1), axis=0)] = -np.inf
        return e, log_jacobian, lambda slope: (slope, slope[:0])

    def inverse(self, e: Array) -> Array:
        v = e.copy()
        boxed = ndtr(e[self.probit])
        # A score too large to represent lands on the face, outside the domain. Held just inside, the point
        # would be far from the rest of its chart, and take a huge weight where the target is singular.
        v[self.probit] = np.where(boxed == open_unit(boxed), boxed, np.round(boxed))
        return self._turned(v, 1.0)

    def stepped(self, step: Array) -> Self:
        return self

    def _turned(self, v: Array, sign: float) -> Array:
        v = v.copy()
        for axis in np.flatnonzero(self.shift):
            row = v[axis]
            v[axis] = np.where((row > 0) & (row < 1), (row + sign * self.shift[axis]) % 1.0, row)
        return v


@dataclass(frozen=True)
class Linear:
    """matrix @ (v - centre). Entries marked in `free` are fitted, relative to the present output."""

    matrix: Array
    centre: Array
    free: Array

    @property
    def size(self) -> int:
        return int(self.free.sum()) + len(self.centre) if self.free.any() else 0

    @cached_property
    def _log_jacobian(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])

    def forward(self, v: Array) -> Forward:
        e = self.matrix @ (v - self.centre[:, None])

        def pullback(slope: Array) -> tuple[Array, Array]:
            own = linear_slopes(slope, e, self.free) if self.size else slope[:0]
            return self.matrix.T @ slope, own

        return e, self._log_jacobian, pullback

    def inverse(self, e: Array) -> Array:
        return np.asarray(np.linalg.inv(self.matrix) @ e + self.centre[:, None])

    def stepped(self, step: Array) -> Self:
        if not self.size:
            return self
        change, shift = linear_step(step, self.free)
        matrix = change @ self.matrix
        return replace(self, matrix=matrix, centre=self.centre - np.linalg.solve(matrix, shift))


def linear_slopes(slope: Array, output: Array, free: Array) -> Array:
    """Slopes for the update output -> change @ output + shift, at the identity."""
    rows, columns = np.nonzero(free)
    slope = slope.astype(np.float32)
    own = slope[rows] * output.astype(np.float32)[columns]
    own[rows == columns] += 1
    return np.concatenate([own, slope])


def linear_step(step: Array, free: Array) -> tuple[Array, Array]:
    change = np.zeros(free.shape)
    change[free] = step[: -len(free)]
    np.fill_diagonal(change, np.exp(np.diag(change)))
    return change, step[-len(free) :]


@dataclass(frozen=True)
class Skew:
    """A sinh-arcsinh map (Jones and Pewsey 2009) on each axis: skewness, and tails from heavy to wall-like.

    The rows of `values` are the inner log scale and shift, the log tail power, the skew, and the
    outer log scale and shift. Zeros give the identity.
    """

    values: Array

    @property
    def size(self) -> int:
        return int(self.values.size)

    def forward(self, v: Array) -> Forward:
        log_inner, shift, log_power, skew, log_outer, lift = self.values[:, :, None]
        power, outer = np.exp(log_power), np.exp(log_outer - log_power - log_inner)
        scaled = np.exp(log_inner) * v
        inner = scaled + shift
        root = np.sqrt(1 + inner**2)
        angle = np.copysign(np.log(np.abs(inner) + root), inner)
        growth = np.exp(power * angle + skew)
        half, half_inverse = 0.5 * growth, 0.5 / growth
        sinh, cosh = half - half_inverse, half + half_inverse

        def pullback(slope: Array) -> tuple[Array, Array]:
            by_skew = slope * outer * cosh + sinh / cosh
            by_shift = (by_skew * power - inner / root) / root
            by_outer = slope * outer * sinh
            own = [by_shift * scaled - by_outer, by_shift, by_skew * power * angle - by_outer, by_skew]
            return by_shift * np.exp(log_inner), np.concatenate([*own, by_outer + 1, slope], dtype=np.float32)

        return outer * sinh + lift, np.log(cosh / root).sum(axis=0) + log_outer.sum(), pullback

    def inverse(self, e: Array) -> Array:
        log_inner, shift, log_power, skew, log_outer, lift = self.values[:, :, None]
        turned = np.arcsinh((e - lift) * np.exp(log_power + log_inner - log_outer))
        angle = (turned - skew) * np.exp(-log_power)
        return np.asarray((np.sinh(angle) - shift) * np.exp(-log_inner))

    def stepped(self, step: Array) -> Self:
        return replace(self, values=self.values + step.reshape(self.values.shape))


@dataclass(frozen=True)
class Radial:
    """Maps the log radius by two slopes joined in a soft knee: shells, balls and jointly heavy tails.

    `values` are the knee's place and height, the log slopes inside and outside, and its log sharpness.
    """

    values: Array
    size = 5

    def _curve(self, log_radius: Array) -> tuple[Array, Array, Array, Array]:
        """The new log radius, its slope, and the knee's ramp and gate."""
        inside, outside, sharpness = np.exp(self.values[2:])
        past = log_radius - self.values[0]
        fade = np.exp(-sharpness * np.abs(past))
        ramp = np.maximum(past, 0) + np.log(0.5 + 0.5 * fade) / sharpness
        gate = np.where(past > 0, 1, fade) / (1 + fade)
        height = self.values[1] + inside * past + (outside - inside) * ramp
        return height, inside + (outside - inside) * gate, ramp, gate

    def forward(self, v: Array) -> Forward:
        square = np.einsum("ij,ij->j", v, v) + 1e-300
        log_radius = 0.5 * np.log(square)
        height, rate, ramp, gate = self._curve(log_radius)
        stretch = np.exp(height - log_radius)
        e = v * stretch

        def pullback(slope: Array) -> tuple[Array, Array]:
            inside, outside, sharpness = np.exp(self.values[2:])
            past = log_radius - self.values[0]
            by_height = np.sum(slope * e, axis=0) + len(v)
            bend = (outside - inside) * sharpness * gate * (1 - gate) / rate
            own = [
                -by_height * rate - bend,
                by_height,
                inside * (by_height * (past - ramp) + (1 - gate) / rate),
                outside * (by_height * ramp + gate / rate),
                by_height * (outside - inside) * (gate * past - ramp) + bend * past,
            ]
            return slope * stretch + v * ((by_height * (rate - 1) + bend) / square), np.array(own)

        return e, len(v) * (height - log_radius) + np.log(rate), pullback

    def inverse(self, e: Array) -> Array:
        wanted = 0.5 * np.log(np.sum(e**2, axis=0) + 1e-300)
        log_radius = np.full(len(wanted), self.values[0])
        # The curve is convex or concave throughout, so Newton's method cannot fail.
        for _ in range(_MOST_NEWTON_STEPS):
            height, rate, _, _ = self._curve(log_radius)
            log_radius += (wanted - height) / rate
            if not np.any(np.abs(wanted - height) > _NEWTON_TOLERANCE):
                break
        return np.asarray(e * np.exp(log_radius - wanted))

    def stepped(self, step: Array) -> Self:
        return replace(self, values=self.values + step)
