"""Climbing to a peak and measuring it, with finite differences.

Each routine is a generator that yields batches of points and is sent their values, so that many can
share one batch of likelihood calls, and any can be dropped when calls run out.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.fitting.starts import affine_chart
from tqpipe.problem.space import Space

T = TypeVar("T")
Asks = Generator[Array, Array, T]

# With nothing known, a peak is taken to be this wide, in normal scores; no step is longer than the prior is.
FIRST_WIDTH, LONGEST_STEP = 0.03, 2.5
# Differences are taken over this share of the width.
_PROBE = 0.003
# Very many widths from a peak, that would be lost in rounding: so at least this share of the last step.
_FAR_PROBE = 1e-7
# Where a probe changes the height by this much, a failed step means that the axes are far too long.
_STEEP = 1e6
# Smaller gains are ignored, so that a constant added to the heights does not change the path.
_ROUNDING = 1e-6
# A blind climb's first step, in normal scores; and a gain in log density that is not worth another.
_FIRST_STEP, _SMALL_GAIN = 0.5, 0.01
# No scale is trusted to change by more than this factor at once. Where a line curves up, the step grows less.
STRIDE, _ONWARD = 10, 4.0
# A line search ends after so many tries, or when its parabola's top is this near the last one.
_LINE_TRIES, _SHORT, _LONG = 6, 0.75, 1.3
# A width is right once the height drops by about a half. It shrinks faster than it grows, as peaks are
# narrow.
_WIDTH_TRIES, _LEAST_DROP, _MOST_DROP, _RESCALING = 8, 0.15, 2, (0.03, 8)
# Pairs of steps of this many widths reach about one width. A flatter direction is left to the prior's width.
_SHAPE_REACH, _FLATTEST = 0.7, 1e-3


@dataclass(frozen=True)
class Peak:
    """The columns of `axes` are about one standard deviation long."""

    point: Array
    height: float
    axes: Array

    @property
    def log_mass(self) -> float:
        """Laplace's approximation."""
        return float(
            self.height + np.linalg.slogdet(self.axes)[1] + 0.5 * len(self.point) * np.log(2 * np.pi)
        )

    def chart(self, space: Space) -> Chart | None:
        """Its normal; None if its axes collapsed, as they do in a bottomless funnel."""
        covariance = self.axes @ self.axes.T
        covariance += 1e-10 * np.diag(np.diag(covariance))
        try:
            return affine_chart(Unbox(space.boxed, np.zeros(space.ndim)), self.point, covariance)
        except np.linalg.LinAlgError:
            return None


def climb(
    point: Array,
    height: float,
    familiar: Callable[[Array, float], bool],
    steps: int,
    patience: int = 2,
    axes: Array | None = None,
) -> Asks[Peak | None]:
    """Quasi-Newton ascent, until `patience` steps in a row gain little. None at a `familiar` point.

    `axes` is a guess at the peak's shape, if there is one.
    """
    ndim, blind = len(point), axes is None
    axes = FIRST_WIDTH * np.eye(ndim) if axes is None else axes
    step: Array = np.zeros(ndim)
    old_slope: Array = np.zeros(ndim)
    stalls = failures = 0
    for iteration in range(steps):
        probe = max(_PROBE, _FAR_PROBE * np.abs(np.linalg.solve(axes, step)).max())
        rise = (yield point + probe * axes.T) - height
        slope = np.linalg.solve(axes.T, np.where(np.isfinite(rise), rise, 0.0) / probe)
        fall = old_slope - slope
        if step @ fall > 0:
            axes = _updated(axes, step, fall, rescale=blind and iteration == 1)
        direction: Array = axes @ (axes.T @ slope)
        if not np.any(direction):
            break
        if blind and iteration == 0:
            direction *= _FIRST_STEP / np.abs(direction).max()
        step, reached = yield from _line_search(point, height, direction, float(slope @ direction))
        point, height, gain, old_slope = point + step, reached, reached - height, slope
        if familiar(point, height):
            return None
        if gain == 0 and np.any(np.isfinite(rise) & (np.abs(rise) > _STEEP)):
            axes = axes / STRIDE**2
            continue
        failures = failures + 1 if gain == 0 else 0
        if failures:
            axes = axes / STRIDE  # The differences may have been too coarse.
        stalls = stalls + 1 if gain < _SMALL_GAIN else 0
        if stalls == patience or failures == 2:
            break
    return Peak(point, height, axes)


def along(routine: Asks[T], point: Array, axes: Array) -> Asks[T]:
    """Run a routine over these axes alone, with the others held at `point`."""
    try:
        asked = next(routine)
        while True:
            whole = np.tile(point, (len(asked), 1))
            whole[:, axes] = asked
            asked = routine.send((yield whole))
    except StopIteration as stop:
        return cast(T, stop.value)


def _updated(axes: Array, step: Array, fall: Array, rescale: bool) -> Array:
    """The BFGS update of a square root of the covariance."""
    curvature = step @ fall
    seen = float(np.sum((axes.T @ fall) ** 2))
    if rescale or seen > STRIDE * curvature:
        axes = axes * np.sqrt(curvature / seen)
    local = np.linalg.solve(axes, step)
    return np.asarray(
        axes + np.outer(step, local / np.sqrt(curvature * (local @ local)) - axes.T @ fall / curvature)
    )


def _line_search(point: Array, height: float, direction: Array, rate: float) -> Asks[tuple[Array, float]]:
    """The best step found by successive parabolas, and the height there."""
    longest = LONGEST_STEP / np.abs(direction).max()
    length, best, reached = min(1.0, longest), 0.0, height
    for _ in range(_LINE_TRIES):
        tried = float((yield (point + length * direction)[None])[0])
        if tried > reached + _ROUNDING:
            best, reached = length, tried
        elif best:
            break
        ratio = step_ratio(rate * length, tried - height)
        if best and (_SHORT < ratio < _LONG or length * ratio > longest == length):
            break
        length = min(length * ratio, longest)
    return best * direction, reached


def step_ratio(promised: float, gain: float) -> float:
    """The top of a line's parabola, in units of a step, from the gain that its slope promised."""
    shortfall = promised - gain
    return float(np.clip(promised / (2 * shortfall), 1 / STRIDE, STRIDE)) if shortfall > 0 else _ONWARD


def measure_widths(peak: Peak) -> Asks[Peak]:
    """Rescale each axis until the height falls by about a half along it."""
    axes, unsettled = peak.axes.copy(), np.arange(len(peak.point))
    for _ in range(_WIDTH_TRIES):
        reach = axes[:, unsettled].T
        sides = (yield np.concatenate([peak.point + reach, peak.point - reach])).reshape(2, -1)
        # A peak against a wall is measured on its open side.
        drop = peak.height - np.where(np.isfinite(sides).all(axis=0), sides.mean(axis=0), sides.max(axis=0))
        axes[:, unsettled] *= np.clip(np.sqrt(0.5 / np.maximum(drop, 1e-9)), *_RESCALING)
        axes /= np.maximum(np.linalg.norm(axes, axis=0), 1.0)
        unsettled = unsettled[(drop < _LEAST_DROP) | (drop > _MOST_DROP)]
        if not len(unsettled):
            break
    return Peak(peak.point, peak.height, axes)


def measure_shape(peak: Peak) -> Asks[Peak]:
    """Add the correlations between the axes, from a fitted parabola."""
    ndim, reach = len(peak.point), _SHAPE_REACH * peak.axes.T
    rows, columns = np.tril_indices(ndim, -1)
    rise = (yield peak.point + np.concatenate([reach, -reach, reach[rows] + reach[columns]])) - peak.height
    if not np.isfinite(rise).all():
        return peak
    up, down, both = np.split(rise, [ndim, 2 * ndim])
    curvature = np.diag(-up - down)
    curvature[rows, columns] = curvature[columns, rows] = up[rows] + up[columns] - both
    strength, turn = np.linalg.eigh(curvature)
    axes = reach.T @ turn / np.sqrt(np.maximum(np.abs(strength), _FLATTEST))
    return Peak(peak.point, peak.height, axes / np.maximum(np.linalg.norm(axes, axis=0), 1.0))


def in_lockstep(
    routines: list[Asks[T]], evaluate: Callable[[Array], Array], calls: int
) -> tuple[list[T], int]:
    """Run routines side by side. Returns what those that finished gave, and the number of points asked."""
    finished: list[T] = []
    waiting, spent = [(routine, next(routine)) for routine in routines], 0
    while waiting:
        ends = np.cumsum([len(batch) for _, batch in waiting])
        waiting = waiting[: int(np.searchsorted(ends, calls - spent, side="right"))]
        if not waiting:
            break
        values = evaluate(np.concatenate([batch for _, batch in waiting]))
        spent += len(values)
        asked, waiting = waiting, []
        for (routine, _), own in zip(asked, np.split(values, ends[: len(asked) - 1]), strict=True):
            try:
                waiting.append((routine, routine.send(own)))
            except StopIteration as stop:
                finished.append(stop.value)
            except np.linalg.LinAlgError:
                continue  # Its axes collapsed, as they do in a bottomless funnel.
    return finished, spent
