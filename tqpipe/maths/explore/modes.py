"""The separate modes of a weighted sample, and their shares."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from tqpipe.arrays import Array
from tqpipe.maths.stats.weights import effective_size
from tqpipe.maths.trees.forest import members

# Lighter modes are not listed.
LEAST_SHARE = 1e-3
# Modes above this share may be copies if their shares agree to this, which is about their noise.
_COPY_SHARE, _EQUAL = 0.04, 0.05
# Pieces touch within this Bhattacharyya distance, and so much more an axis. Like slabs side by side have 1.5.
_TOUCHING, _TOUCHING_AN_AXIS = 2.5, 0.25


@dataclass(frozen=True)
class Modes:
    """Normal pieces of the posterior, each with the `label` of the mode that it is part of."""

    mean: Array
    covariance: Array
    share: Array
    label: Array

    @classmethod
    def of(cls, z: Array, weight: Array, piece: Array) -> Self:
        """Join the pieces (the points of one chart or leaf) that touch."""
        ndim, weight = z.shape[1], weight / weight.sum()
        pieces = [rows for rows in members(piece, piece.max() + 1) if weight[rows].sum() > LEAST_SHARE / 4]
        pieces = [rows for rows in pieces if effective_size(weight[rows]) > ndim + 2] or [np.arange(len(z))]
        mean = np.array([np.average(z[rows], 0, weight[rows]) for rows in pieces])
        covariance = np.array([np.cov(z[rows].T, aweights=weight[rows], ddof=0) for rows in pieces])
        covariance = covariance.reshape(-1, ndim, ndim) * (1 + 1e-9 * np.eye(ndim)) + 1e-40 * np.eye(ndim)
        own, touching = np.linalg.slogdet(covariance)[1], []
        for index, gap in enumerate(mean[:, None] - mean):
            both = (covariance[index] + covariance) / 2
            distance = np.sum(gap * np.linalg.solve(both, gap[..., None])[..., 0], axis=1) / 8
            distance += np.linalg.slogdet(both)[1] / 2 - (own[index] + own) / 4
            touching.append(distance < _TOUCHING + _TOUCHING_AN_AXIS * ndim)
        share = np.array([weight[rows].sum() for rows in pieces])
        return cls(mean, covariance, share, connected_components(np.array(touching))[1])

    def labels(self, z: Array) -> Array:
        """The mode of the piece that is densest at each point."""
        costs = [
            np.sum((z - mean) @ np.linalg.inv(covariance) * (z - mean), axis=1)
            + np.linalg.slogdet(covariance)[1]
            - 2 * np.log(share)
            for mean, covariance, share in zip(self.mean, self.covariance, self.share, strict=True)
        ]
        return np.asarray(self.label[np.argmin(costs, axis=0)])


def unseen_copies(shares: Array, arrivals: int, orbit: int) -> float:
    """The chance that climbs from the prior all missed a further one of several modes of equal share.

    Such modes are copies under some symmetry, perhaps not one of the axes, and so have equal basins.
    The symmetries that are known make each mode one of an `orbit` of so many, which are found together.
    """
    shares = shares[shares > _COPY_SHARE]
    copies = int(np.sum(np.abs(np.log(shares[:, None] / shares)) < _EQUAL, axis=1).max(initial=0))
    orbits = copies if copies % orbit else copies // orbit
    return min((orbits + 1) * (orbits / (orbits + 1)) ** arrivals, 1.0) if copies > 1 else 0.0
