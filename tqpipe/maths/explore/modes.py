"""The separate modes of a weighted sample, and their shares."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from tqpipe.arrays import Array
from tqpipe.maths.fitting.cloud import moments
from tqpipe.maths.stats.weights import effective_size
from tqpipe.maths.trees.forest import members

# Lighter modes are not listed.
LEAST_SHARE = 1e-3
# Modes above this share may be copies if their shares agree to this, which is about their noise.
_COPY_SHARE, _EQUAL = 0.04, 0.05
# Modes share their place on an axis if their centres lie within this many of their usual widths.
_SAME_PLACE = 2.0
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


def axes_of_copies(z: Array, weight: Array, label: Array, orbit: int) -> Array:
    """The axes along which the modes of equal share lie apart, the clearest first.

    There are none if those modes are no more than one `orbit` of the known symmetries.
    """
    copies = _of_equal_share(np.bincount(label, weight) / weight.sum())
    if len(copies) <= orbit:
        return np.empty(0, dtype=int)
    centres, covariances = moments(z.T, weight * (label == copies[:, None]))
    widths = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    order = np.argsort(-np.ptp(centres, axis=0) / np.median(widths, axis=0))
    return order[axes_apart(centres, widths)[order]]


def axes_apart(centres: Array, widths: Array) -> Array:
    """On which axes some modes, one to a row, lie apart: on all, if none stands out."""
    apart = ~(np.ptp(centres, axis=0) < _SAME_PLACE * np.median(widths, axis=0))
    return np.asarray(apart | ~apart.any())


def _of_equal_share(shares: Array) -> Array:
    """The largest set of modes whose shares agree."""
    heavy = np.flatnonzero(shares > _COPY_SHARE)
    equal = np.abs(np.log(shares[heavy, None] / shares[heavy])) < _EQUAL
    return np.asarray(heavy[equal[np.argmax(equal.sum(axis=1))]] if len(heavy) else heavy)


def unseen_copies(shares: Array, arrivals: int, orbit: int) -> float:
    """The chance that climbs from the prior all missed a further one of several modes of equal share.

    Such modes are copies under some symmetry, perhaps not one of the axes, and so have equal basins.
    The symmetries that are known make each mode one of an `orbit` of so many, which are found together.
    """
    copies = len(_of_equal_share(shares))
    orbits = copies if copies % orbit else copies // orbit
    return min((orbits + 1) * (orbits / (orbits + 1)) ** arrivals, 1.0) if copies > 1 else 0.0
