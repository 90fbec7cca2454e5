"""Positions: the coordinates, free of units and scale, that every algorithm works in."""

import numpy as np
from scipy.special import ndtr, ndtri

from tqpipe.arrays import Array

LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))
# Free axes end here, so that squares of positions cannot overflow.
_FARTHEST = 1e100


def open_unit(u: Array) -> Array:
    """Move points off the faces of the unit cube, where quantiles are infinite."""
    return np.clip(u, 1e-300, 1 - 2.0**-53)


class Space:
    """Each axis is boxed (on (0, 1), uniform reference) or free (on the line, normal reference).

    A periodic axis is a boxed one whose ends meet. On a discrete one, also boxed, the parameter is a step
    function of the position.
    """

    def __init__(self, boxed: Array, periodic: Array | None = None, discrete: Array | None = None) -> None:
        self.boxed = np.asarray(boxed, dtype=bool)
        self.periodic = np.zeros_like(self.boxed) if periodic is None else np.asarray(periodic, dtype=bool)
        self.discrete = np.zeros_like(self.boxed) if discrete is None else np.asarray(discrete, dtype=bool)
        self.ndim = len(self.boxed)
        self._floor, self._ceiling = np.where(self.boxed, [[0.0], [1.0]], [[-_FARTHEST], [_FARTHEST]])

    def from_unit(self, u: Array) -> Array:
        """Positions that follow the reference when `u` is uniform."""
        position = open_unit(u)
        position[..., ~self.boxed] = ndtri(position[..., ~self.boxed])
        return position

    def to_unit(self, position: Array) -> Array:
        return np.where(self.boxed, position, ndtr(position))

    def from_normal(self, z: Array) -> Array:
        """Positions that follow the reference when `z` is standard normal."""
        return np.where(self.boxed, open_unit(ndtr(z)), z)

    def to_normal(self, position: Array) -> Array:
        return np.where(self.boxed, ndtri(open_unit(position)), position)

    def log_stretch(self, z: Array) -> Array:
        """What a log density gains in going from positions to the normal scores `z`."""
        return np.asarray(np.sum(-0.5 * z[:, self.boxed] ** 2 - LOG_ROOT_TWO_PI, axis=1))

    def contains(self, position: Array) -> Array:
        return np.asarray(((position > self._floor) & (position < self._ceiling)).all(axis=-1))

    def log_reference(self, position: Array) -> Array:
        inside = self.contains(position)
        free = np.where(inside[..., None], position[..., ~self.boxed], 0.0)
        return np.where(inside, -0.5 * np.sum(free**2, axis=-1) - free.shape[-1] * LOG_ROOT_TWO_PI, -np.inf)

    def to_x(self, position: Array) -> Array:
        """The parameters, which are the positions themselves unless a prior says otherwise."""
        return position

    def log_density(self, position: Array) -> Array:
        """The prior's, over positions."""
        return self.log_reference(position)
