"""Quasi-Newton ascent that counts its calls, and Laplace's approximation at the top.

Climbs work in normal scores, where a peak on a bound becomes an ordinary one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.emulation.surface import Asks, OutOfCalls, Surface, log_stretch
from tqpipe.maths.explore.ascent import STRIDE, step_ratio
from tqpipe.problem.space import LOG_ROOT_TWO_PI, Space

# Differences are taken over this share of the present width: above an ODE solver's noise, below curvature.
_PROBE = 0.003
# The width assumed at first, as a share of the prior's. The first line search sets the true scale.
_FIRST_WIDTH = 0.03
# A step may cross about the prior's width, or the distance already come if that is more.
_LONGEST_STEP = 2.0
_LINE_CALLS = 7
# A line search ends once its parabola would change the step by less than this factor.
_CLOSE_ENOUGH = 1.4
# A climb ends after this many steps in a row that gain less than this, in log units. A strict one, which
# must not take a bend in a ridge for a peak, goes on to the smaller gain.
_STALLS, _SMALL_GAIN, _TINY_GAIN = 2, 0.03, 3e-4
_RESTARTS = 4
# A mode is narrow along an axis if its width is under this share of the prior's.
_NARROW = 0.3
# Its shape is a good guess where it foretells the fall within this factor. Elsewhere a wrong guess costs
# more than learning the curvature afresh, in up to this many dimensions.
_ALIKE, _QUICKLY_LEARNT = 1.5, 8
# Gains below this are rounding, so that a constant added to the heights does not change the path.
_ROUNDING = 1e-6
# A width is settled when the height falls by this much along it. For a normal it falls by a half.
_LEAST_DROP, _MOST_DROP = 0.1, 2.5
_WIDTH_TRIALS, _MOST_RESCALING = 6, 20.0
# Measuring the curvature may widen an axis by at most this factor.
_MOST_WIDENING = 8.0
# Second differences span this share of the width: longer ones feel the skew, and shorter ones noise.
_STENCIL = 0.07
# In so few dimensions, the climb has learnt the correlations well enough.
_FEW_AXES = 3


@dataclass(frozen=True)
class Peak:
    """A point `z` in the normal scores of `frame`. The columns of `axes` are about one deviation long.

    It has `arrived` if its climb ended by itself, and is `measured` if its curvature was then found.
    """

    frame: Unbox
    z: Array
    height: float
    axes: Array
    arrived: bool = False
    measured: bool = False

    @classmethod
    def at(cls, position: Array, log_target: float, space: Space) -> "Peak":
        """The start of a climb. Periodic axes are turned to put their seam opposite it."""
        frame = Unbox(space.boxed, np.where(space.periodic, (position + 0.5) % 1, 0.0))
        z = frame.forward(position[:, None])[0].T
        height = float(log_target + log_stretch(frame, z)[0])
        return cls(frame, z[0], height, _FIRST_WIDTH * np.eye(space.ndim))

    @property
    def position(self) -> Array:
        return self.frame.inverse(self.z[:, None])[:, 0]

    def reframed(self, frame: Unbox) -> "Peak":
        """The same point and shape in another frame."""
        z = frame.forward(self.position[:, None])[0].T
        old, new = (
            np.where(f.probit, -0.5 * v**2 - LOG_ROOT_TWO_PI, 0.0)
            for f, v in ((self.frame, self.z), (frame, z[0]))
        )
        height = float(self.height + new.sum() - old.sum())
        return replace(self, frame=frame, z=z[0], height=height, axes=self.axes * np.exp(old - new)[:, None])

    def distance(self, z: Array) -> Array:
        """The squared distance to points (..., d), in deviations; infinite if the axes have collapsed."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                square = np.sum(np.linalg.solve(self.axes, (z - self.z).T) ** 2, axis=0)
        except np.linalg.LinAlgError:
            return np.full(z.shape[:-1], np.inf)
        return np.where(square < np.inf, square, np.inf)

    def sound(self) -> "Peak":
        """With plain axes in place of any that overflowed or collapsed, as they do in a bottomless funnel."""
        with np.errstate(all="ignore"):
            usable = np.isfinite([*np.log(np.sum(self.axes**2, axis=1)), self.log_mass]).all()
        return self if usable else replace(self, axes=_FIRST_WIDTH * np.eye(len(self.z)))

    def unbent(self) -> "Peak":
        """With its narrow axes left boxed, since normal scores would bend its shape far from the top."""
        wide = np.linalg.norm(self.axes, axis=1) > _NARROW
        return self.reframed(Unbox(self.frame.probit & wide, self.frame.shift))

    @property
    def log_mass(self) -> float:
        """Laplace's approximation."""
        return float(self.height + np.linalg.slogdet(self.axes)[1] + 0.5 * len(self.z) * np.log(2 * np.pi))


def climb(surface: Surface, start: Peak, familiar: Callable[[Peak], bool], strict: bool = True) -> Asks[Peak]:
    """Climb until the top, a `familiar` point or the last call. A `strict` climb restarts where it stalls."""
    peak = yield from _ascend(surface, start, familiar, _TINY_GAIN if strict else _SMALL_GAIN)
    for _ in range(_RESTARTS if strict else 0):
        if not peak.arrived or familiar(peak):
            break
        stalled = yield from _with_widths(surface, peak)
        peak = yield from _ascend(surface, stalled, familiar, _TINY_GAIN)
        if peak.height < stalled.height + _SMALL_GAIN:
            return replace(peak, axes=stalled.axes)
    return peak


def _ascend(surface: Surface, start: Peak, familiar: Callable[[Peak], bool], small: float) -> Asks[Peak]:
    """Self-scaling BFGS (Oren and Luenberger 1974)."""
    peak, step, old_slope, stalls, steps = (
        replace(start, arrived=False, measured=False),
        np.zeros(len(start.z)),
        np.zeros(len(start.z)),
        0,
        0,
    )
    try:
        while stalls < _STALLS and not familiar(peak):
            slope, axes = (yield from _slope(surface, peak)), peak.axes
            if step @ (old_slope - slope) > 0:
                axes = _updated(axes, step, old_slope - slope, rescale=steps == 1)
            direction = axes @ (axes.T @ slope)
            if stalls and step.any() and slope @ direction < small:
                break
            step, gain = yield from _line_search(surface, peak, direction, float(slope @ direction), start.z)
            # With no gain at all, the differences may have been too coarse.
            axes = axes if gain else (1 / STRIDE) * axes
            peak = Peak(peak.frame, peak.z + step, peak.height + gain, axes)
            old_slope, steps, stalls = slope, steps + 1, stalls + 1 if gain < small else 0
    except OutOfCalls:
        return peak
    except np.linalg.LinAlgError:  # The axes collapse in a bottomless funnel.
        return replace(peak, axes=start.axes)
    return replace(peak, arrived=True)


def climb_like(surface: Surface, start: Peak, mode: Peak, familiar: Callable[[Peak], bool]) -> Asks[Peak]:
    """Climb with a known mode's shape as the first guess at the curvature, where that helps."""
    like = mode.unbent()
    boxed = replace(start.reframed(Unbox(like.frame.probit, start.frame.shift)), axes=like.axes)
    foretold = 0.5 * float(like.distance(boxed.z))
    alike = foretold / _ALIKE < like.height - boxed.height < foretold * _ALIKE
    if not alike and len(start.z) <= _QUICKLY_LEARNT:
        return (yield from climb(surface, start, familiar))
    end = yield from climb(surface, boxed, familiar, strict=False)
    if not end.arrived or familiar(end):
        return end.reframed(start.frame)
    # It may have stopped at a wall, where its axes mean nothing.
    onward = replace(end.reframed(start.frame), axes=mode.axes, arrived=False)
    return (yield from climb(surface, onward, familiar))


def _rises(surface: Surface, peak: Peak, moves: Array) -> Asks[Array]:
    return (yield from surface.heights(peak.frame, peak.z + moves)) - peak.height


def _slope(surface: Surface, peak: Peak) -> Asks[Array]:
    if surface.with_gradient:
        return np.asarray((yield from surface.slopes(peak.frame, peak.z[None]))[0])
    rise = yield from _rises(surface, peak, _PROBE * peak.axes.T)
    return np.linalg.solve(peak.axes.T, np.where(np.isfinite(rise), rise, 0.0) / _PROBE)


def _updated(axes: Array, step: Array, fall: Array, rescale: bool) -> Array:
    """The BFGS update of a square root of the covariance.

    BFGS soon shrinks a covariance that is too large, but not the reverse, so one too small is scaled up.
    """
    curvature = step @ fall
    ratio = curvature / float(np.sum((axes.T @ fall) ** 2))
    if rescale or ratio > 1:
        axes = axes * np.sqrt(ratio)
    local = np.linalg.solve(axes, step)
    change = local / np.sqrt(curvature * (local @ local)) - axes.T @ fall / curvature
    return np.asarray(axes + np.outer(step, change))


def _line_search(
    surface: Surface, peak: Peak, direction: Array, rate: float, origin: Array
) -> Asks[tuple[Array, float]]:
    """The best step found by successive parabolas, and its gain."""
    if not 0 < rate < np.inf:
        return np.zeros(len(direction)), 0.0
    longest = max(_LONGEST_STEP, np.abs(peak.z - origin).max()) / np.abs(direction).max()
    length, best, best_gain = min(1.0, longest / 2), 0.0, 0.0
    for _ in range(_LINE_CALLS):
        gain = float((yield from _rises(surface, peak, length * direction[None]))[0])
        if gain > best_gain + _ROUNDING:
            best, best_gain = length, gain
        elif best or rate * length < _TINY_GAIN:
            break
        ratio = step_ratio(rate * length, gain)
        if best and (1 / _CLOSE_ENOUGH < ratio < _CLOSE_ENOUGH or length * ratio > longest == length):
            break
        length = min(length * ratio, longest)
    return best * direction, best_gain


def measured(surface: Surface, peak: Peak, correlations: bool = True) -> Asks[Peak]:
    """The peak with axes from its curvature, as far as the calls go."""
    peak = yield from _with_widths(surface, peak)
    if not correlations or len(peak.z) <= _FEW_AXES:
        return peak
    try:
        curvature = yield from _curvature(surface, peak)
    except OutOfCalls:
        return replace(peak, measured=False)
    if not np.isfinite(curvature).all():
        return peak
    strength, turn = np.linalg.eigh((curvature + curvature.T) / 2)
    axes = peak.axes @ turn / np.sqrt(np.maximum(np.abs(strength), _MOST_WIDENING**-2))
    # The curvature at the very top may not be that of the bulk.
    return (yield from _with_widths(surface, replace(peak, axes=axes)))


def _with_widths(surface: Surface, peak: Peak) -> Asks[Peak]:
    """Rescale each axis until the height falls by about a half along it."""
    unsettled = np.arange(len(peak.z))
    for _ in range(_WIDTH_TRIALS):
        reach = peak.axes[:, unsettled].T
        try:
            sides = (yield from _rises(surface, peak, np.concatenate([reach, -reach]))).reshape(2, -1)
        except OutOfCalls:
            return peak
        # A peak against a wall is measured on its open side.
        drop = -np.where(np.isfinite(sides).all(axis=0), sides.mean(axis=0), sides.max(axis=0))
        factor, wanted = np.ones(len(peak.z)), np.sqrt(0.5 / np.maximum(drop, _ROUNDING))
        factor[unsettled] = np.clip(wanted, 1 / _MOST_RESCALING, _MOST_WIDENING)
        peak = replace(peak, axes=peak.axes * factor)
        unsettled = unsettled[(drop < _LEAST_DROP) | (drop > _MOST_DROP)]
        if not len(unsettled):
            break
    return replace(peak, measured=True)


def _curvature(surface: Surface, peak: Peak) -> Asks[Array]:
    """Minus the Hessian, in units of the peak's axes."""
    reach, (rows, columns) = _STENCIL * peak.axes.T, np.tril_indices(len(peak.z), -1)
    if surface.with_gradient:
        slopes = yield from surface.slopes(peak.frame, peak.z + np.vstack([0 * peak.z, reach]))
        return np.asarray((slopes[0] - slopes[1:]) @ peak.axes / _STENCIL)
    rises = yield from _rises(surface, peak, np.concatenate([reach, -reach, reach[rows] + reach[columns]]))
    up, down, both = np.split(np.where(np.isfinite(rises), rises, np.nan), [len(reach), 2 * len(reach)])
    curvature = np.diag(-up - down)
    curvature[rows, columns] = curvature[columns, rows] = up[rows] + up[columns] - both
    return np.asarray(curvature / _STENCIL**2)
