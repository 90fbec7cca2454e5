"""A point of a climb with its local shape, and the measuring of that shape at a top.

Climbs work in normal scores, where a peak on a bound becomes an ordinary one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from tqpipe.arrays import Array
from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.emulation.surface import Asks, OutOfCalls, Surface, log_stretch
from tqpipe.problem.space import LOG_ROOT_TWO_PI, Space

# The width assumed at first, as a share of the prior's. The climb's first differences set the true scales.
_FIRST_WIDTH = 0.03
# A mode is narrow along an axis if its width is under this share of the prior's, and it stands that many
# widths clear of the bounds.
_NARROW, _CLEAR = 0.3, 4.0
# Gains below this are rounding, so that a constant added to the heights does not change the path.
ROUNDING = 1e-6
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
    It has `merged` if the climb ended on finding a way up to an earlier one's trail.
    """

    frame: Unbox
    z: Array
    height: float
    axes: Array
    arrived: bool = False
    measured: bool = False
    merged: bool = False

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

    @property
    def shaped(self) -> bool:
        """Whether its axes are more than the first guess."""
        return not np.array_equal(self.axes, _FIRST_WIDTH * np.eye(len(self.z)))

    @property
    def log_target(self) -> float:
        return float(self.height - log_stretch(self.frame, self.z[None])[0])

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
        """With its narrow axes left boxed, since normal scores would bend a straight ridge."""
        width = np.linalg.norm(self.axes, axis=1)
        boxed_width = width * np.exp(-0.5 * self.z**2 - LOG_ROOT_TWO_PI)
        narrow = (width < _NARROW) & (ndtr(-np.abs(self.z)) > _CLEAR * boxed_width)
        return self.reframed(Unbox(self.frame.probit & ~narrow, self.frame.shift))

    @property
    def log_mass(self) -> float:
        """Laplace's approximation."""
        return float(self.height + np.linalg.slogdet(self.axes)[1] + 0.5 * len(self.z) * np.log(2 * np.pi))


def rises(surface: Surface, peak: Peak, moves: Array) -> Asks[Array]:
    return (yield from surface.heights(peak.frame, peak.z + moves)) - peak.height


def rises_on_both_sides(surface: Surface, peak: Peak, moves: Array) -> Asks[Array]:
    """Two rows: the rises along the moves, and against them."""
    return (yield from rises(surface, peak, np.concatenate([moves, -moves]))).reshape(2, -1)


def measured(surface: Surface, peak: Peak, correlations: bool = True) -> Asks[Peak]:
    """The peak with axes from its curvature, as far as the calls go."""
    peak = yield from with_widths(surface, peak)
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
    return (yield from with_widths(surface, replace(peak, axes=axes)))


def with_widths(surface: Surface, peak: Peak) -> Asks[Peak]:
    """Rescale each axis until the height falls by about a half along it."""
    unsettled = np.arange(len(peak.z))
    for _ in range(_WIDTH_TRIALS):
        reach = peak.axes[:, unsettled].T
        try:
            sides = yield from rises_on_both_sides(surface, peak, reach)
        except OutOfCalls:
            return peak
        # A peak against a wall is measured on its open side.
        drop = -np.where(np.isfinite(sides).all(axis=0), sides.mean(axis=0), sides.max(axis=0))
        factor, wanted = np.ones(len(peak.z)), np.sqrt(0.5 / np.maximum(drop, ROUNDING))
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
    found = yield from rises(surface, peak, np.concatenate([reach, -reach, reach[rows] + reach[columns]]))
    up, down, both = np.split(np.where(np.isfinite(found), found, np.nan), [len(reach), 2 * len(reach)])
    curvature = np.diag(-up - down)
    curvature[rows, columns] = curvature[columns, rows] = up[rows] + up[columns] - both
    return np.asarray(curvature / _STENCIL**2)
