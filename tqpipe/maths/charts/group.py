"""A finite group of maps that permute the axes and flip their signs."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.layers import Linear, Unbox

# An order of the axes, and a sign for each.
Symmetry = tuple[Array, Array]

# Folding settles in a few passes, as k-means does.
_FOLDING_PASSES = 3
# Distances are sums that cancel, so a copy counts as at least this wide.
_FINEST_SPREAD = 1e-5
# Each image costs a density. All those of four labels count; of more, only the nearest few, which on five
# labels serve as well as more.
_ALL_IMAGES, _NEAREST_IMAGES = 24, 4


def images_under(symmetries: Iterable[Symmetry], z: Array) -> Array:
    """The copies of these normal scores under each symmetry in turn."""
    return np.concatenate([z[:0], *(z[:, order] * sign for order, sign in symmetries)])


def image_of(chart: Chart, symmetry: Symmetry, boxed: Array) -> Chart | None:
    """The chart's copy under a symmetry, bends and all; None if that exchanges boxed axes with free ones."""
    (order, sign), (frame, linear, *rest) = symmetry, chart.layers
    if not (isinstance(frame, Unbox) and isinstance(linear, Linear) and np.all(boxed[order] == boxed)):
        return None
    # A boxed axis that is not opened to the line flips about its middle.
    centre = sign * linear.centre[order] + ((sign < 0) & boxed & ~frame.probit[order])
    moved = replace(linear, matrix=linear.matrix[:, order] * sign, centre=centre)
    return Chart((Unbox(frame.probit[order], sign * frame.shift[order] % 1.0), moved, *rest))


@dataclass(frozen=True)
class Group:
    """Element k takes normal scores z to sign[k] * z[order[k]]. The first is the identity.

    `anchor` may hold the centre and spread of one copy.
    """

    order: Array
    sign: Array
    anchor: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def generated(cls, ndim: int, generators: Iterable[Symmetry] = (), most: int = 1) -> "Group":
        return cls(np.arange(ndim)[None], np.ones((1, ndim), dtype=int)).widened(generators, most)

    def widened(self, generators: Iterable[Symmetry], most: int) -> "Group":
        """The closure with as many of `generators` as give at `most` so many elements."""
        # An element is coded as the signed, one-based axes that it reads.
        codes = (self.order + 1) * self.sign
        for order, sign in generators:
            # The larger group is a union of cosets, so each new element brings a whole one.
            grown, queue = dict.fromkeys(map(tuple, codes.tolist())), list(codes)
            while queue and len(grown) <= most:
                product = (queue.pop()[order] * sign).astype(int)
                if tuple(product.tolist()) not in grown:
                    coset = product[np.abs(codes) - 1] * np.sign(codes)
                    grown.update(dict.fromkeys(map(tuple, coset.tolist())))
                    queue += list(coset)
            if len(grown) <= most:
                codes = np.array(list(grown))
        return Group(np.abs(codes) - 1, np.sign(codes))

    def restricted(self, axes: Array) -> "Group":
        """What it does to these sorted axes alone, by the elements that keep them among themselves."""
        kept = np.isin(self.order[:, axes], axes).all(axis=1)
        own = zip(np.searchsorted(axes, self.order[kept][:, axes]), self.sign[kept][:, axes], strict=True)
        return Group.generated(len(axes), own, len(self))

    def holds(self, symmetry: Symmetry) -> bool:
        return bool(np.any(np.all((self.order == symmetry[0]) & (self.sign == symmetry[1]), axis=1)))

    def __len__(self) -> int:
        return len(self.order)

    def moved(self, z: Array, element: Array | int) -> Array:
        """Each row of `z` under its own element, or all under one."""
        if np.size(element) == 1:
            return np.asarray(z[:, self.order[element].ravel()] * self.sign[element].ravel())
        return np.asarray(np.take_along_axis(z, self.order[element], axis=1) * self.sign[element])

    @property
    def sortable(self) -> Array:
        """The axes that are exchanged, if each label has just one, as unordered change points do."""
        moved = np.flatnonzero(np.any(self.order != self.order[0], axis=0))
        return moved if np.isin(moved, self.order[:, moved[:1]]).all() else moved[:0]

    def anchored(self, z: Array, weight: Array) -> "Group":
        """The same group, anchored on weighted points that are folded into one copy.

        Sortable axes share one spread, so that the nearest image is the sorted one. Else the least certain
        would keep its label as it passed the others, and all that goes by their ranks would jump.
        """
        centre, sortable = weight @ z / weight.sum(), self.sortable
        spread = np.sqrt(weight @ (z - centre) ** 2 / weight.sum())
        spread[sortable] = spread[sortable].max(initial=0)
        return replace(self, anchor=np.array([centre, spread]))

    def candidates(self, z: Array) -> Array:
        """The elements whose images count for each point, (k, n); or (k, 1) if all do."""
        if len(self) <= _ALL_IMAGES or not len(self.anchor):
            return np.arange(len(self))[:, None]
        return np.argpartition(self._distances(z), _NEAREST_IMAGES, axis=1)[:, :_NEAREST_IMAGES].T

    def _distances(self, z: Array) -> Array:
        """The squared distance (n, elements) of each image from the anchor, less a constant."""
        centre, spread = self.anchor
        back, stiffness = np.argsort(self.order, axis=1), np.maximum(spread, _FINEST_SPREAD) ** -2.0
        pull = np.take_along_axis(self.sign * centre * stiffness, back, axis=1)
        return np.asarray(z**2 @ stiffness[back].T - 2 * z @ pull.T)

    def folded(self, z: Array, weight: Array, start: Array) -> Array:
        """The images of weighted points that gather into one copy, near the point `start`."""
        if len(self) == 1:
            return z
        group = replace(self, anchor=np.array([start, np.ones(len(start))]))
        for _ in range(_FOLDING_PASSES):
            z = self.moved(z, np.argmin(group._distances(z), axis=1))
            group = self.anchored(z, weight)
        return z
