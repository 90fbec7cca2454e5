"""Finding a model's exact symmetries: components that can swap labels, and signs that can flip.

Near a point that a symmetry leaves in place, axes that it exchanges answer a nudge alike. That suggests
a few maps out of the very many, whatever the order of the parameters, and each is then tried at
unrelated points. A false one could only cost precision, since points are drawn from every image.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, islice, product

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.group import Symmetry

Heights = Callable[[Array], Array]

# Exact ties are avoided by this much, since models are often singular there.
_JITTER, _CLOSE_JITTER = 1e-4, 1e-8
# Arbitrary normal scores at which the axes nearly tie, each with its jitter. Along a rough axis the usual
# jitter alone makes twins answer differently, so later ties are closer.
_TIES = ((0.23, _JITTER), (-0.37, 1e-7), (0.52, 1e-7))
# How far an axis is nudged; also arbitrary.
_NUDGE = 0.61
# Answers that agree to this share of their size count as alike.
_ALIKE = 0.01
# Guesses are enough for every swap among six axes.
_GUESSES = 80
# A swap is tried with a flip of each of so many axes.
_FLIPS_WITH_A_SWAP = 6
# A symmetry repeats the height to this; single precision still passes.
_ROUNDING = 1e-3
# A second nudge is this multiple of the first, so that a pair of them cannot cancel.
_SECOND_NUDGE = -0.8
# Fewer calls an axis could not nudge each axis both ways and try what that suggests.
_FEWEST_CALLS_AN_AXIS = 8


def find_symmetries(
    heights: Heights, witnesses: Array, calls: int, rng: np.random.Generator
) -> list[Symmetry]:
    """Pairs (order, sign) that leave the height at each of the `witnesses` as it is."""
    ndim = witnesses.shape[1]
    if calls < _FEWEST_CALLS_AN_AXIS * ndim + 2 * len(witnesses):
        return []
    trial = _Trial(heights, witnesses, calls)
    with np.errstate(invalid="ignore"):
        swaps, orbit = list[Symmetry](), np.arange(ndim)
        for tie, jitter in _TIES:
            swaps += _swaps(
                trial, np.full(ndim, tie) + jitter * rng.standard_normal(ndim), orbit, [np.ones(ndim)]
            )
            if trial.left < calls // 2:
                break
        swaps = swaps or trial.passed(_guesses(ndim, min(_GUESSES, trial.left // 3), rng))
        centre: Array = _CLOSE_JITTER * np.asarray(rng.standard_normal(ndim))
        even = _even_axes(trial, centre)
        flips = list(_flips(trial, ndim, even))
        if not swaps and not flips and even:
            # Two components that share a weight swap labels only as it turns into its complement.
            signs = [_flipped(ndim, [axis]) for axis in even[:_FLIPS_WITH_A_SWAP]]
            swaps += _swaps(trial, centre, orbit, signs)
        return swaps + flips


class _Trial:
    def __init__(self, heights: Heights, witnesses: Array, calls: int) -> None:
        self._heights, self.left = heights, calls
        expected = self.heights(witnesses)
        self.witnesses, self.expected = witnesses[expected > -np.inf], expected[expected > -np.inf]

    def heights(self, z: Array) -> Array:
        """NaN, which is alike to nothing, once the calls are spent."""
        if len(z) > self.left:
            return np.full(len(z), np.nan)
        self.left -= len(z)
        return self._heights(z)

    def passed(self, maps: list[Symmetry]) -> list[Symmetry]:
        for z, expected in zip(self.witnesses, self.expected, strict=True):
            if maps:
                same = np.abs(self.heights(np.array([z[order] * sign for order, sign in maps])) - expected)
                maps = [
                    own
                    for own, gap in zip(maps, same, strict=True)
                    if gap < _ROUNDING * (1 + 1e-3 * abs(expected))
                ]
        return maps if len(self.expected) else []


def _alike(a: Array, b: Array) -> Array:
    return np.asarray(np.abs(a - b) <= _ALIKE * (np.abs(a) + np.abs(b)) + _JITTER)


def _swaps(trial: _Trial, centre: Array, orbit: Array, signs: list[Array]) -> Iterator[Symmetry]:
    """`orbit` gives one label to axes that are known to be exchanged, and is kept up to date."""
    ndim = len(centre)
    nudges = _NUDGE * np.eye(ndim)
    level = trial.heights(centre[None])
    answer = trial.heights(centre + nudges) - level
    alike = _alike(answer[:, None], answer)
    moving = np.flatnonzero(alike.sum(axis=1) > 1)
    # How a nudge of one axis changes the answer of another tells which axes belong to one component.
    interplay: dict[int, Array] = {}
    for first, second in combinations(moving.tolist(), 2):
        if not alike[first, second] or orbit[first] == orbit[second]:
            continue
        for axis in {first, second} - set(interplay):
            interplay[axis] = np.zeros(ndim)
            pairs = centre + nudges[axis] + _SECOND_NUDGE * nudges[moving]
            interplay[axis][moving] = trial.heights(pairs) - level - answer[axis]
        orders = _exchanges(first, second, interplay, alike)
        for order, sign in trial.passed(list(product(orders, signs)))[:1]:
            for axis in range(ndim):
                orbit[orbit == orbit[order[axis]]] = orbit[axis]
            yield order, sign


def _exchanges(first: int, second: int, interplay: dict[int, Array], alike: Array) -> list[Array]:
    """Orders that swap two axes and their companions. Fewer companions, the surest, are tried first."""
    ndim, of_first, of_second = len(alike), interplay[first], interplay[second]
    order = np.arange(ndim)
    order[[first, second]] = second, first
    orders, preference = [order], of_first - of_second
    for axis in np.argsort(-np.abs(preference)):
        partners = np.flatnonzero(alike[axis] & (order == np.arange(ndim)) & (np.arange(ndim) != axis))
        if order[axis] == axis and len(partners):
            gap = np.abs(of_first[axis] - of_second[partners]) + np.abs(of_second[axis] - of_first[partners])
            if gap.min() < 0.5 * abs(preference[axis]):
                order, partner = order.copy(), partners[np.argmin(gap)]
                order[[axis, partner]] = partner, axis
                orders.append(order)
    return orders


def _guesses(ndim: int, most: int, rng: np.random.Generator) -> list[Symmetry]:
    """Swaps of random pairs of axes, for where the function is flat at the tie, or only nearly symmetric."""
    orders = {}
    for _ in range(8 * most if ndim > 1 else 0):
        order, pairs = (
            np.arange(ndim),
            rng.permutation(ndim)[: 2 * rng.integers(1, ndim // 2 + 1)].reshape(2, -1),
        )
        order[pairs] = pairs[::-1]
        orders[order.tobytes()] = order
    return [(order, np.ones(ndim)) for order in list(orders.values())[:most]]


def _even_axes(trial: _Trial, centre: Array) -> list[int]:
    """The axes that answer a nudge from the origin alike both ways."""
    nudges = _NUDGE * np.eye(len(centre))
    answer = trial.heights(centre + np.concatenate([nudges, -nudges])) - trial.heights(centre[None])
    return list(np.flatnonzero(_alike(*np.split(answer, 2))).tolist())


def _flipped(ndim: int, axes: Sequence[int]) -> Array:
    return np.where(np.isin(np.arange(ndim), axes), -1.0, 1.0)


def _flips(trial: _Trial, ndim: int, even: list[int]) -> Iterator[Symmetry]:
    # Small sets of axes are the likeliest to flip together, and next all of them.
    for size in dict.fromkeys([1, 2, len(even), *range(3, len(even))]):
        subsets = islice(combinations(even, size), max(trial.left // 2, 0)) if size else ()
        for order, sign in trial.passed([(np.arange(ndim), _flipped(ndim, subset)) for subset in subsets]):
            if size == 1:
                even.remove(int(np.argmin(sign)))
            yield order, sign
