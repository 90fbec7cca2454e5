"""Fence off the places where a surrogate has mass and the draws have none.

The identity needs containers that lie wholly inside the posterior's support, and stored draws cannot show
what lies past a wall except by their absence. A needless fence costs a little precision and no bias.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from tqpipe.arrays import Array
from tqpipe.maths.fitting.cloud import moments, whitener

_STARTS = 32
_STEPS = 50
_MOST_ROUNDS = 6
_BALLS = 1000
_EMPTY = 6  # a ball that should hold this many draws is empty by chance once in 400 times


@dataclass(frozen=True)
class Fences:
    """A box, less half-spaces, balls and outsides of balls: all are planes once the radius is an axis."""

    low: Array
    high: Array
    centre: Array
    whiten: Array
    normals: Array
    offsets: Array
    ragged_share: float = 0.0  # of the surrogate's mass, in voids that no few planes could cut off

    @classmethod
    def around(cls, draws: Array, probes: Array, size: float, rng: np.random.Generator) -> Self:
        """`probes` come from the surrogate, and the draws are worth `size` independent ones."""
        ndim = draws.shape[1]
        centre, covariance = moments(draws.T, np.ones(len(draws)))
        box = draws.min(axis=0), draws.max(axis=0), centre, whitener(covariance)
        fences = cls(*box, np.empty((0, ndim + 1)), np.empty(0))
        lifted, probes = fences._lifted(draws), probes[fences.contain(probes)]
        count = max(2000, 2 * len(draws))
        clump = np.sqrt(len(draws) / size)  # a chain visits a boundary several rows at a time
        # With its freedom to turn, a plane can cut off about this share where there is no wall at all.
        chance = (ndim + 2) / size
        for _ in range(_MOST_ROUNDS):
            left = fences._lifted(probes[fences.contain(probes)][:count])
            if len(left) < 50:
                break
            normals, emptiest = _best_planes(lifted, left, chance, rng)
            fences = fences._with(normals, lifted, retreat=min(clump * (ndim + 2), len(draws) / 30))
            if emptiest < 2 * chance:
                break
        unfenced = fences.contain(probes)
        used = slice(np.searchsorted(np.cumsum(unfenced), count))
        balls, share = _empty_balls(lifted, fences._lifted(probes[used]), unfenced[used], len(draws) / clump)
        return replace(fences._with(balls, lifted, retreat=3 * clump), ragged_share=share)

    def contain(self, position: Array) -> Array:
        inside = np.all((position > self.low) & (position < self.high), axis=1)
        for rows in np.array_split(np.flatnonzero(inside), len(position) // 2048 + 1):
            inside[rows] = np.all(self._lifted(position[rows]) @ self.normals.T < self.offsets, axis=1)
        return np.asarray(inside)

    def _with(self, normals: Array, draws: Array, retreat: float) -> Self:
        """A plane through the outermost draws is tilted against the wall, so it retreats past a few."""
        offsets = np.append(self.offsets, np.sort(draws @ normals.T, axis=0)[-int(np.ceil(retreat))])
        return replace(self, normals=np.vstack([self.normals, normals]), offsets=offsets)

    def _lifted(self, position: Array) -> Array:
        white = (position - self.centre) @ self.whiten.T
        return np.column_stack([white, np.sum(white**2, axis=1) / np.sqrt(2 * len(self.centre))])


def _empty_balls(draws: Array, probes: Array, unfenced: Array, size: float) -> tuple[Array, float]:
    """Balls about probes that should hold several draws and hold none, and their share of unfenced probes.

    Together they fill a void of any shape, but for a margin that widens with the dimension.
    """
    normals = _balls(probes[:_BALLS, :-1])
    reach = np.max(draws @ normals.T, axis=0)
    within = np.vstack([part @ normals.T > reach for part in np.array_split(probes, len(probes) // 2048 + 1)])
    total = max(int(unfenced.sum()), 1)
    empty = (within.sum(axis=0) * size / total > _EMPTY) & (within[unfenced].sum(axis=0) * size / total > 2)
    return normals[empty], float(within[unfenced][:, empty].any(axis=1).sum() / total)


def _balls(centres: Array) -> Array:
    return np.column_stack([centres, np.full(len(centres), -np.sqrt(centres.shape[1] / 2))])


def _best_planes(draws: Array, probes: Array, chance: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Planes with many probes and no draws beyond them, and the share of probes beyond the best."""
    normals = _climb(_starts(draws, probes, rng), draws, probes)
    beyond = probes @ normals.T > np.max(draws @ normals.T, axis=0)
    emptiest, chosen = float(beyond.mean(axis=0).max()), []
    while len(chosen) < 4:
        shares = beyond.mean(axis=0)
        if shares.max() < (chance if chosen else 0.25 * chance):
            break
        chosen.append(best := int(np.argmax(shares)))
        beyond &= ~beyond[:, [best]]
    return normals[chosen], emptiest


def _starts(draws: Array, probes: Array, rng: np.random.Generator) -> Array:
    """Half-spaces towards, and balls about, probes that have many other probes nearer than any draw."""
    ndim = draws.shape[1] - 1
    seeds = probes[rng.permutation(len(probes))[:600], :ndim]
    gap = KDTree(draws[:, :ndim]).query(seeds)[0]
    spacing = KDTree(probes[:, :ndim]).query(seeds, k=[10])[0][:, 0]
    seeds = seeds[np.argsort(-gap / (spacing + 1e-300))[:_STARTS]]
    return np.vstack([np.pad(seeds[::2], [(0, 0), (0, 1)]), _balls(seeds[1::2]), np.eye(ndim + 1)[-1]])


def _climb(normals: Array, draws: Array, probes: Array) -> Array:
    """Turn each plane to raise a smoothed count of the probes beyond the outermost draw."""
    draws, probes = draws.astype(np.float32), probes.astype(np.float32)
    normals = _unit(normals).astype(np.float32)
    for softness in np.geomspace(0.2, 0.01, _STEPS, dtype=np.float32):
        height = normals @ draws.T / softness
        top = height.max(axis=1, keepdims=True)
        pull = np.exp(np.maximum(height - top, -30))
        outermost = pull @ draws / pull.sum(axis=1, keepdims=True)
        distance = np.abs(normals @ probes.T / softness - top)
        near = np.exp(-np.minimum(distance - distance.min(axis=1, keepdims=True), 30))
        slope = near @ probes / near.sum(axis=1, keepdims=True) - outermost
        normals = _unit(normals + softness * _unit(slope))
    return normals.astype(float)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30))
