"""Quasi-Newton ascent that counts its calls."""

from dataclasses import replace

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.emulation.peak import ROUNDING, Peak, rises, rises_on_both_sides, with_widths
from tqpipe.maths.emulation.surface import Asks, OutOfCalls, Surface
from tqpipe.maths.emulation.trails import Trail
from tqpipe.maths.explore.ascent import STRIDE, step_ratio

# Differences are taken over this share of the present width: above an ODE solver's noise, below curvature.
_PROBE = 0.003
# A climb's first differences are central, and span this share, since they must show the curvature too.
_FIRST_PROBE = 0.3
# A step may cross about the prior's width, or the distance already come if that is more.
_LONGEST_STEP = 2.0
_LINE_CALLS = 7
# A line search ends once its parabola would change the step by less than this factor.
_CLOSE_ENOUGH = 1.4
# After it overshoots, it makes one more call if that promises this share more gain.
_WORTH_A_CALL = 0.1
# A climb ends after this many steps in a row that gain less than this, in log units. A strict one, which
# must not take a bend in a ridge for a peak, goes on to the smaller gain.
_STALLS, _SMALL_GAIN, _TINY_GAIN = 2, 0.03, 3e-4
_RESTARTS = 4
# A mode's shape is a good guess where it foretells the fall within this factor. Elsewhere a wrong guess
# costs more than learning the curvature afresh, in up to this many dimensions.
_ALIKE, _QUICKLY_LEARNT = 1.5, 8


def climb(surface: Surface, start: Peak, trail: Trail, strict: bool = True) -> Asks[Peak]:
    """Climb until the top, known ground or the last call. A `strict` climb restarts where it stalls."""
    peak = yield from _ascend(surface, start, trail, _TINY_GAIN if strict else _SMALL_GAIN)
    for _ in range(_RESTARTS if strict else 0):
        if not peak.arrived or trail.in_funnel or trail.is_known(peak):
            break
        stalled = yield from with_widths(surface, peak)
        peak = yield from _ascend(surface, stalled, trail, _TINY_GAIN)
        if peak.height < stalled.height + _SMALL_GAIN and not trail.in_funnel:
            return replace(peak, axes=stalled.axes)
    return peak


def _ascend(surface: Surface, start: Peak, trail: Trail, small: float) -> Asks[Peak]:
    """Self-scaling BFGS (Oren and Luenberger 1974)."""
    peak, stalls, steps = replace(start, arrived=False, measured=False), 0, 0
    step = old_slope = np.zeros(len(start.z))
    try:
        while stalls < _STALLS and not trail.familiar(peak):
            if steps or start.shaped:
                slope, axes = (yield from _slope(surface, peak)), peak.axes
            else:
                slope, axes = yield from _slope_and_scales(surface, peak)
            if step @ (old_slope - slope) > 0:
                axes = _updated(axes, step, old_slope - slope)
            direction = axes @ (axes.T @ slope)
            if stalls and step.any() and slope @ direction < small:
                break
            step, gain = yield from _line_search(surface, peak, direction, float(slope @ direction), start.z)
            # With no gain at all, the differences may have been too coarse.
            axes = axes if gain else (1 / STRIDE) * axes
            peak = Peak(peak.frame, peak.z + step, peak.height + gain, axes)
            old_slope, steps, stalls = slope, steps + 1, stalls + 1 if gain < small else 0
            if end := (yield from trail.ending(surface, peak)):
                return end
    except OutOfCalls:
        return peak
    except np.linalg.LinAlgError:  # The axes collapse in a bottomless funnel.
        return replace(peak, axes=start.axes)
    return replace(peak, arrived=True)


def climb_like(surface: Surface, start: Peak, mode: Peak, trail: Trail) -> Asks[Peak]:
    """Climb with a known mode's shape as the first guess at the curvature, where that helps."""
    like = mode.unbent()
    boxed = replace(start.reframed(Unbox(like.frame.probit, start.frame.shift)), axes=like.axes)
    foretold = 0.5 * float(like.distance(boxed.z))
    alike = foretold / _ALIKE < like.height - boxed.height < foretold * _ALIKE
    if not alike and len(start.z) <= _QUICKLY_LEARNT:
        return (yield from climb(surface, start, trail))
    end = yield from climb(surface, boxed, trail, strict=False)
    if not end.arrived or trail.is_known(end):
        return end.reframed(start.frame)
    # It may have stopped at a wall, where its axes mean nothing.
    onward = replace(end.reframed(start.frame), axes=mode.axes, arrived=False)
    return (yield from climb(surface, onward, trail))


def _slope(surface: Surface, peak: Peak) -> Asks[Array]:
    if surface.with_gradient:
        return np.asarray((yield from surface.slopes(peak.frame, peak.z[None]))[0])
    rise = yield from rises(surface, peak, _PROBE * peak.axes.T)
    return np.linalg.solve(peak.axes.T, np.where(np.isfinite(rise), rise, 0.0) / _PROBE)


def _slope_and_scales(surface: Surface, peak: Peak) -> Asks[tuple[Array, Array]]:
    """The slope, and axes scaled by their curvatures. BFGS takes many steps to learn unequal scales."""
    reach = _FIRST_PROBE * peak.axes.T
    if surface.with_gradient:
        slopes = yield from surface.slopes(peak.frame, peak.z + np.vstack([0 * peak.z, reach]))
        slope, bend = slopes[0], np.sum((slopes[1:] - slopes[0]) * reach, axis=1)
    else:
        sides = yield from rises_on_both_sides(surface, peak, reach)
        open_sides = np.where(np.isfinite(sides), sides, 0.0)
        up, down = np.where(np.isfinite(sides), sides, -open_sides[::-1])
        slope, bend = np.linalg.solve(reach, (up - down) / 2), sides.sum(axis=0)
    # No axis is wider than the prior. One that meets a wall shows no curvature, and stays as it was.
    shrinking = np.maximum(np.sqrt(np.abs(bend)) / _FIRST_PROBE, np.linalg.norm(peak.axes, axis=0))
    return slope, peak.axes / np.where(np.isfinite(bend), shrinking, 1.0)


def _updated(axes: Array, step: Array, fall: Array) -> Array:
    """The BFGS update of a square root of the covariance.

    BFGS soon shrinks a covariance that is too large, but not the reverse, so one too small is scaled up.
    """
    curvature = step @ fall
    axes = axes * np.sqrt(max(np.sum(np.linalg.solve(axes, step) ** 2) / curvature, 1.0))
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
    length, best, gains, last = min(1.0, longest / 2), 0.0, {0.0: 0.0}, False
    for _ in range(_LINE_CALLS):
        gain = float((yield from rises(surface, peak, length * direction[None]))[0])
        better = gain > gains[best] + ROUNDING
        gains.setdefault(length, gain)
        best = length if better else best
        if last or (not best and rate * length < _TINY_GAIN):
            break
        if best and not better:
            length, last = _bracketed_top(gains, best), True
            if length == best:
                break
            continue
        ratio = step_ratio(rate * length, gain)
        if best and (1 / _CLOSE_ENOUGH < ratio < _CLOSE_ENOUGH or length * ratio > longest == length):
            break
        length = min(length * ratio, longest)
    return best * direction, gains[best]


def _bracketed_top(gains: dict[float, float], best: float) -> float:
    """The top of the parabola through the best length and its neighbours, if that is worth a call."""
    before, after = max(x for x in gains if x < best), min((x for x in gains if x > best), default=best)
    if after == best or not np.isfinite(gains[before] + gains[after]):
        return best
    rising, falling = ((gains[x] - gains[best]) / (x - best) for x in (before, after))
    bend = (rising - falling) / (after - before)
    slope = rising - bend * (best - before)
    return best + slope / (2 * bend) if slope**2 > 4 * bend * _WORTH_A_CALL * gains[best] > 0 else best
