"""A continuous distribution as a function of its normal score, far into both tails.

SciPy's quantiles are used as far out as they agree with its density. Beyond that, and wherever they would be
slow, the density is integrated into a table and inverted by Hermite interpolation (Hörmann & Leydold 2003).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from tqpipe.arrays import Array, log_sum
from tqpipe.errors import ProblemError
from tqpipe.problem.distribution import Distribution
from tqpipe.problem.space import LOG_ROOT_TWO_PI

# Beyond this many standard deviations the normal tail underflows.
_TAIL = 37.0
# Quantiles are checked at these depths, which are not round so as to miss the edges of histograms.
_CHECKED = np.linspace(0.213, _TAIL, 75)
# Over this much of the score on either side, the density must hold the right mass to this share.
_WINDOW, _AGREEMENT = 1e-3, 1e-6
# A tail is followed to one of these depths: the last at which it is within so many widths of the centre, and
# no nearer its bound than the inverse. No data could favour a tail more remote.
_REACHES, _ABSURD = np.array([8.5, 12.0, 20.0, _TAIL]), 1e40
# Vague priors hold real mass at values that overflow a likelihood, which gets this or its inverse instead.
_EXTREME = 1e100
# Between a table's nodes the log density may change, and bend, by so much. The density is then good to 1e-6.
_MOST_CHANGE, _MOST_BEND = 0.2, 2e-4
_MOST_NODES, _MOST_HALVINGS = 3000, 36
# A table's mass must be within this share of the tail's, or the density is not to be trusted there.
_MASS_AGREEMENT = 1e-3
# A tail that cannot be followed may be cut off at this depth, where it holds 3e-7 of the prior.
_LEAST_DEPTH = 5.0


class Quantiles:
    """The map from normal scores to the standard form of `distribution`."""

    def __init__(self, name: str, distribution: Distribution) -> None:
        self.distribution = distribution
        low, high = distribution.support
        inner = distribution("ppf", [0.25, 0.5, 0.75])
        if np.isnan(inner).any():
            raise ProblemError(
                f"The quantiles of the prior of {name!r} cannot be found. Check its arguments."
            )
        ends = distribution("ppf", [1e-5, 1 - 1e-5]) if distribution.has_quantiles else inner
        large, small = np.nan_to_num([np.abs(ends).min(), np.abs(ends).max()], nan=1.0)
        huge, tiny = _EXTREME * np.clip(large, 1, _EXTREME), np.clip(small, 1 / _EXTREME, 1) / _EXTREME
        self.limits = (
            tiny if low == 0 else max(np.nextafter(low, np.inf), -huge if low == -np.inf else low),
            -tiny if high == 0 else min(np.nextafter(high, -np.inf), huge if high == np.inf else high),
        )
        first, median, third = np.clip(inner, *self.limits)
        self._tails = [
            _Tail(name, distribution, side, median, third - first, self.limits) for side in (-1, 1)
        ]
        width = third - first if 1 / _ABSURD < third - first < _ABSURD else 1.0
        self.reach = [tail.reach(width) for tail in self._tails]

    def to_x(self, score: Array) -> Array:
        x, upper = np.empty(score.shape), score > 0
        for tail, side in zip(self._tails, (~upper, upper), strict=True):
            if side.any():
                x[side] = tail.at(np.minimum(np.abs(score[side]), _TAIL))
        return np.asarray(np.clip(x, *self.limits))

    def to_score(self, x: Array) -> Array:
        """The distribution's own answer where `to_x` confirms it, and bisection elsewhere."""
        score, x = np.zeros(x.shape), np.clip(x, *self.limits)
        if self.distribution.has_quantiles:
            below, above = self.distribution("cdf", x), self.distribution("sf", x)
            score = np.nan_to_num(np.where(below < above, ndtri(below), -ndtri(above)))
        score = np.clip(score, -self.reach[0], self.reach[1])
        unsure = ~((self.to_x(score - 1e-9) <= x) & (x <= self.to_x(score + 1e-9)))
        if unsure.any():
            low, high = np.full((2, unsure.sum()), [[-self.reach[0]], [self.reach[1]]])
            while (high - low).max() > 1e-11:
                middle = (low + high) / 2
                short = self.to_x(middle) < x[unsure]
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            score[unsure] = low
        return np.asarray(score)

    def slope(self, score: Array, x: Array) -> Array:
        """The derivative of `to_x`."""
        moving = (x > self.limits[0]) & (x < self.limits[1])
        return np.where(moving, np.exp(_log_normal(score) - self.distribution("logpdf", x)), 0.0)


class _Tail:
    """One side of the median, by depth in standard deviations."""

    def __init__(
        self,
        name: str,
        distribution: Distribution,
        side: int,
        median: float,
        width: float,
        limits: tuple[float, float],
    ) -> None:
        self.distribution, self.side, self.median, self.limits = distribution, side, median, limits
        self.bound = distribution.support[side > 0]
        self.trusted = self._trusted_depth() if distribution.has_quantiles else 0.0
        self.deepest, self.table = _TAIL, None
        if self.trusted == _TAIL:
            return
        start = float(self._own(np.array([self.trusted]))[0]) if self.trusted else median
        if side * start >= side * limits[side > 0]:
            return
        self.table = _Table.of(distribution, start, self.bound, abs(start - median) + width, self.trusted)
        if self.table is None:
            if self.trusted < _LEAST_DEPTH:
                raise ProblemError(
                    f"The density of the prior of {name!r} does not agree with its quantiles "
                    f"{'above' if side > 0 else 'below'} the median. Check that it integrates to one over "
                    "its support, or give the prior as log_prior= with bounds=."
                )
            self.deepest = self.trusted

    def at(self, depth: Array) -> Array:
        if self.table is None:
            return self._own(np.minimum(depth, self.trusted))
        x, near = self.table.at(np.maximum(depth, self.trusted)), depth < self.trusted
        if near.any():
            x[near] = self._own(depth[near])
        return x

    def reach(self, width: float) -> float:
        x = self.at(_REACHES)
        with np.errstate(invalid="ignore"):
            sane = (np.abs(x - self.median) < _ABSURD * width) & (np.abs(x - self.bound) > width / _ABSURD)
        return min(float(_REACHES[sane].max(initial=_REACHES[0])), self.deepest)

    def _own(self, depth: Array) -> Array:
        return self.distribution.quantile(ndtr(-depth), upper=self.side > 0)

    def _trusted_depth(self) -> float:
        # In growing parts, since quantiles that have given out can also be very slow.
        trusted = 0.0
        for depths in np.split(_CHECKED, [9, 13, 17, 25]):
            inner, outer = self._own(depths - _WINDOW), self._own(depths + _WINDOW)
            nodes, weights = np.polynomial.legendre.leggauss(8)
            with np.errstate(all="ignore"):
                x = (inner + outer) / 2 + nodes[:, None] * (outer - inner) / 2
                log_density = log_sum(self.distribution("logpdf", x) + np.log(weights / 2)[:, None], axis=0)
                expected = np.exp(np.log(ndtr(_WINDOW - depths) - ndtr(-_WINDOW - depths)) - log_density)
                miss = np.abs(self.side * (outer - inner) - expected)
                sound = np.isfinite(miss) & (miss <= _AGREEMENT * expected + 8 * np.spacing(np.abs(inner)))
            arrived = self.side * outer >= self.side * self.limits[self.side > 0]
            sound |= self.side * inner <= self.side * self.limits[self.side < 0]
            for depth, good, last in zip(depths.tolist(), sound, arrived, strict=True):
                if last or not good:
                    return depth + _WINDOW if last else trusted
                trusted = depth
        return trusted


class _Table:
    """A tail from `start` outwards, along a coordinate t in which power laws are straight lines."""

    # t as a function of depth, as far as the depth `last`; beyond it the density falls as exp(-rate * t).
    spline: Callable[[Array], Array]
    last: float
    rate: float

    def __init__(self, start: float, bound: float, width: float) -> None:
        self.start, self.bound = start, bound
        self.span = bound - start if np.isfinite(bound) else np.sign(bound) * width

    @classmethod
    def of(
        cls, distribution: Distribution, start: float, bound: float, width: float, depth: float
    ) -> "_Table | None":
        """None if the density does not hold the mass that lies beyond `depth`."""
        from scipy.interpolate import CubicHermiteSpline

        table = cls(start, bound, width)
        t, log_density = table._nodes(distribution)
        if len(t) < 3:
            return None
        # Simpson's rule, and past the last node a power law.
        thirds = np.stack([log_density[:-2:2], log_density[1::2] + np.log(4), log_density[2::2]])
        with np.errstate(divide="ignore", invalid="ignore"):
            log_mass = log_sum(thirds, axis=0) + np.log(np.diff(t[::2]) / 6)
            back = min(int(np.searchsorted(t, t[-1] - 1)), len(t) - 2)
            table.rate = float(np.fmax((log_density[back] - log_density[-1]) / (t[-1] - t[back]), 1e-3))
        beyond = np.logaddexp.accumulate([log_density[-1] - np.log(table.rate), *log_mass[::-1]])[::-1]
        excess = beyond[0] - log_ndtr(-depth)
        if not abs(excess) < _MASS_AGREEMENT:
            return None
        held = np.isfinite(beyond)
        # The nudge keeps the depths apart across a gap in the support.
        depths = -ndtri_exp(beyond[held] - excess) + 1e-13 * np.arange(held.sum())
        t, log_density = t[::2][held], log_density[::2][held] - excess
        secant = np.diff(t) / np.diff(depths)
        # No steeper than three times the secants, or the cubic could turn back (Fritsch & Carlson 1980).
        steepest = 3 * np.minimum(np.append(secant, np.inf), np.append(np.inf, secant))
        slope = np.exp(np.minimum(_log_normal(depths) - log_density, np.log(steepest)))
        table.spline, table.last = CubicHermiteSpline(depths, t, slope), float(depths[-1])
        return table

    def at(self, depth: Array) -> Array:
        past = np.maximum(log_ndtr(-self.last) - log_ndtr(-depth), 0.0) / self.rate
        return self._x(self.spline(np.minimum(depth, self.last)) + past)

    def _x(self, t: Array) -> Array:
        if np.isfinite(self.bound):
            return np.asarray(self.bound - self.span * np.exp(-t))
        with np.errstate(over="ignore"):
            return np.asarray(self.start + self.span * np.expm1(t))

    def _log_density(self, distribution: Distribution, t: Array) -> Array:
        logs = distribution("logpdf", self._x(t)) + np.log(abs(self.span))
        return np.where(logs < np.inf, logs + (-t if np.isfinite(self.bound) else t), -np.inf)

    def _nodes(self, distribution: Distribution) -> tuple[Array, Array]:
        """An odd number of t, every other one midway between its neighbours, and the log density there."""
        end = np.log(_EXTREME)
        if np.isfinite(self.bound):
            # Nearer to the bound than this, rounding shows in the distance from it.
            end = np.clip(np.log(abs(self.span)) - np.log(1e6 * np.spacing(abs(self.bound))), 1.0, end)
        t = np.expm1(np.linspace(0, np.log1p(end), 120))
        logs = self._log_density(distribution, t)
        # Where a density that had all but vanished rises again, it has become noise.
        vanished = np.isfinite(logs) & (logs < np.maximum.accumulate(logs) - 20)
        noise = np.flatnonzero(vanished[:-1] & (logs[1:] > logs[:-1]))
        size = min(noise.min(initial=len(t)) + 1, np.flatnonzero(logs > -800).max(initial=0) + 2, len(t))
        t, logs, rough = t[:size], logs[:size], np.arange(size - 1)
        for _ in range(_MOST_HALVINGS):
            middle = (t[rough] + t[rough + 1]) / 2
            t = np.insert(t, rough + 1, middle)
            logs = np.insert(logs, rough + 1, self._log_density(distribution, middle))
            trios = np.stack([logs[:-2:2], logs[1::2], logs[2::2]])
            top = trios.max(axis=0)
            with np.errstate(invalid="ignore"):
                change, bend = np.ptp(trios, axis=0), np.abs(trios[0] - 2 * trios[1] + trios[2])
                slack = 1 + (logs.max() - top) / 20  # The far tail needs fewer digits.
                smooth = (change <= _MOST_CHANGE * np.sqrt(slack)) & (bend <= _MOST_BEND * slack**2)
            pairs = np.flatnonzero(~smooth & (top > -800))
            pairs = np.sort(pairs[np.argsort(-top[pairs], kind="stable")][: (2 * _MOST_NODES - len(t)) // 4])
            if not len(pairs):
                break
            rough = np.column_stack([2 * pairs, 2 * pairs + 1]).ravel()
        return t, logs


def _log_normal(score: Array) -> Array:
    return np.asarray(-0.5 * score**2 - LOG_ROOT_TWO_PI)
