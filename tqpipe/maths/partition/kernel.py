"""The compiled loops of a tree of normal charts: its density, the fit of a leaf, and the search for a cut.

Numba's cache does not notice edits to other files, so touch the chains' files after changing what they use.
"""

import math

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.trees.kernel import compiled

# A mean is held within this many scales of its box, so that the box keeps a representable share.
FARTHEST_MEAN = 3.0
# Each leaf gives this share of its draws to a widened copy of itself, as heavy tails.
TAIL_SHARE, _TAIL_WIDENING = 0.15, 1.8
# On average this many axes of a draw stray, and come from the prior instead. Later axes do not follow one
# that lies beyond this score.
STRAY_AXES, STRAY_SCORE = 0.2, 3.5
# A box with less of the prior than this has no strays, as they could not be placed in it.
LEAST_PRIOR = 1e-12
# A wall this many scales from the mean changes nothing in double precision.
_NO_WALL = 8.3
# A slope is shrunk to nothing unless its squared t statistic exceeds this (Breiman's garrotte).
_GARROTTE = 2.5
# A cut normal's scale may exceed its points' spread by this factor, at which it is nearly flat.
_FLATTEST = 3.0
_MATCHING_STEPS = 12
_TINY_PIVOT = 1e-12
# Halves of a normal gain this share of the log 2 that the cut costs, from knowing of their wall.
_HALVING_GAIN = 0.25


@compiled
def widening(ndim: int) -> float:
    """Milder in many dimensions, so that the tail still overlaps the core."""
    return 1 + _TAIL_WIDENING / math.sqrt(ndim)


@compiled
def between(start: float, end: float) -> float:
    """The standard normal's mass between two scores."""
    below = 0.0 if start < -_NO_WALL else math.erfc(-start / math.sqrt(2))
    above = 0.0 if end > _NO_WALL else math.erfc(end / math.sqrt(2))
    return max(1 - 0.5 * (below + above), 1e-300)


@compiled
def held(mean: float, scale: float, low: float, high: float) -> float:
    """The mean, moved as little as keeps it near enough to its box."""
    return min(max(mean, low - FARTHEST_MEAN * scale), high + FARTHEST_MEAN * scale)


@compiled
def _log_leaf(
    z: Array,
    order: Array,
    low: Array,
    high: Array,
    offset: Array,
    slopes: Array,
    scale: Array,
    prior: Array,
    tame: Array,
    cuts: Array,
) -> float:
    """A leaf's log density at one point of its box, but for its scales.

    `prior` holds the prior's part in each axis's density, in units of its scale. `tame` is room to work in.
    `cuts` (d, 4) keeps each axis's last walls with the masses between them, which seldom change by point.
    """
    ndim = len(z)
    wide, fitted = widening(ndim), (1 - STRAY_AXES / ndim) / math.sqrt(2 * math.pi)
    core, tail = 1 - TAIL_SHARE, TAIL_SHARE
    for rank in range(ndim):
        j = order[rank]
        mean = offset[j]
        for earlier in range(rank):
            mean += slopes[j, order[earlier]] * tame[order[earlier]]
        mean = held(mean, scale[j], low[j], high[j])
        score, start, end = (z[j] - mean) / scale[j], (low[j] - mean) / scale[j], (high[j] - mean) / scale[j]
        tame[j] = z[j] if abs(score) < STRAY_SCORE * wide else mean
        of_core = of_tail = prior[j]
        if abs(score) < _NO_WALL * wide:
            if cuts[j, 0] != start or cuts[j, 1] != end:
                cuts[j, 0], cuts[j, 1] = start, end
                cuts[j, 2], cuts[j, 3] = between(start, end), between(start / wide, end / wide)
            of_core += fitted * math.exp(-0.5 * score**2) / cuts[j, 2]
            of_tail += fitted * math.exp(-0.5 * (score / wide) ** 2) / cuts[j, 3] / wide
        core, tail = core * of_core, tail * of_tail
    return math.log(core + tail + 1e-320)


@compiled
def log_densities(
    z: Array,
    left: Array,
    axis: Array,
    threshold: Array,
    log_height: Array,
    turns: Array,
    low: Array,
    high: Array,
    offset: Array,
    slopes: Array,
    scale: Array,
) -> Array:
    count, ndim = z.shape
    logs, prior, tame = np.empty(count), np.empty(ndim), np.empty(ndim)
    stray, cuts = np.empty(scale.shape), np.zeros((ndim, 4))
    for leaf in range(len(scale)):
        for j in range(ndim):
            stray[leaf, j] = _stray(low[leaf, j], high[leaf, j], scale[leaf, j], ndim)
    for row in range(count):
        node = 0
        while left[node] >= 0:
            node = left[node] + (z[row, axis[node]] >= threshold[node])
        at = -1 - left[node]
        for j in range(ndim):
            prior[j] = stray[at, j] * math.exp(-0.5 * z[row, j] ** 2)
        logs[row] = log_height[at] + _log_leaf(
            z[row], turns[at], low[at], high[at], offset[at], slopes[at], scale[at], prior, tame, cuts
        )
    return logs


@compiled
def _stray(low: float, high: float, scale: float, ndim: int) -> float:
    """The height of the prior's part in an axis's density, in units of the scale."""
    if low > 0:
        low, high = -high, -low
    inside = 0.5 * (math.erfc(-high / math.sqrt(2)) - math.erfc(-low / math.sqrt(2)))
    return STRAY_AXES / ndim * scale / math.sqrt(2 * math.pi) / inside if inside > LEAST_PRIOR else 0.0


@compiled
def _factor(matrix: Array) -> float:
    """Cholesky's factor in place, in the lower triangle, and its log determinant."""
    log_det = 0.0
    for j in range(len(matrix)):
        for k in range(j + 1):
            own = matrix[j, k]
            for m in range(k):
                own -= matrix[j, m] * matrix[k, m]
            matrix[j, k] = own / matrix[k, k] if k < j else math.sqrt(max(own, _TINY_PIVOT))
        log_det += math.log(matrix[j, j])
    return log_det


@compiled
def matched(start: float, end: float) -> tuple[float, float]:
    """The mean and scale of the normal that has mean 0 and variance 1 once cut to (start, end)."""
    mean, scale = 0.0, 1.0
    for _ in range(_MATCHING_STEPS if start > -_NO_WALL / 2 or end < _NO_WALL / 2 else 0):
        a, b = max((start - mean) / scale, -_NO_WALL), min((end - mean) / scale, _NO_WALL)
        inside = between(a, b) * math.sqrt(2 * math.pi)
        at_a, at_b = math.exp(-0.5 * a * a) / inside, math.exp(-0.5 * b * b) / inside
        seen_mean = mean + scale * (at_a - at_b)
        seen_variance = scale**2 * max(1 + a * at_a - b * at_b - (at_a - at_b) ** 2, 1e-6)
        # The natural parameters move as if the cut normal were a plain one with these moments.
        precision = max(1 / scale**2 + 1 - 1 / seen_variance, _FLATTEST**-2)
        pull = mean / scale**2 + seen_mean * (precision - 1 / scale**2) - seen_mean / max(seen_variance, 1.0)
        scale = precision**-0.5
        mean = held(pull / precision, scale, start, end)
    return mean, scale


@compiled
def _log_cut(spread: float, gap: float, scale: float, low: float, high: float) -> float:
    """The mean log density, but for a constant, of points under a normal at zero cut to (low, high)."""
    return -0.5 * (spread**2 + gap**2) / scale**2 - math.log(scale * between(low / scale, high / scale))


@compiled
def fit_leaf(
    z: Array,
    weight: Array,
    mean: Array,
    covariance: Array,
    size: float,
    order: Array,
    low: Array,
    high: Array,
    idle: Array,
) -> tuple[Array, Array, Array, float, float]:
    """Regress each axis on those before it in `order`, and allow for the walls. `idle` axes keep the prior.

    Returns offsets, slopes and scales, their count of free numbers, and the mean log density at the points.
    """
    ndim = len(mean)
    root, inverse = np.zeros((ndim, ndim)), np.zeros((ndim, ndim))
    spread = np.empty(ndim)
    for j in range(ndim):
        spread[j] = math.sqrt(covariance[order[j], order[j]]) + 1e-150
        for k in range(j + 1):
            root[j, k] = covariance[order[j], order[k]] / spread[j] / spread[k]
            if k < j and (idle[order[j]] or idle[order[k]]):
                root[j, k] = 0.0
    _factor(root)
    offset, slopes, scale, numbers = np.empty(ndim), np.zeros((ndim, ndim)), np.empty(ndim), 0.0
    for j in range(ndim):
        own, variance, kept = order[j], root[j, j] ** 2, 0.0
        inverse[j, j] = 1 / root[j, j]
        for k in range(j):
            keep = max(1 - _GARROTTE * root[j, j] ** 2 / (size * root[j, k] ** 2 + 1e-300), 0.0)
            variance, kept = variance + ((1 - keep) * root[j, k]) ** 2, kept + keep
            for m in range(k + 1):
                inverse[j, m] -= root[j, k] * inverse[k, m] / root[j, j]
                slopes[own, order[m]] += keep * root[j, k] * inverse[k, m] * spread[j] / spread[m]
        residual = spread[j] * math.sqrt(variance * (1 + (2 + 2 * kept) / size))
        shift, stretch = matched((low[own] - mean[own]) / residual, (high[own] - mean[own]) / residual)
        offset[own], scale[own] = mean[own] + shift * residual, stretch * residual
        fitted = _log_cut(
            residual, -shift * residual, scale[own], low[own] - offset[own], high[own] - offset[own]
        )
        gain = fitted - _log_cut(spread[j], mean[own], 1.0, low[own], high[own]) + (1 + kept) / size
        unmoved = idle[own] or gain * size < _GARROTTE * (1 + kept)
        if unmoved and low[own] < FARTHEST_MEAN and high[own] > -FARTHEST_MEAN:
            # The points do not show that this axis has left its prior.
            offset[own], scale[own], stretch = 0.0, 1.0, 0.0
        else:
            numbers += 2 + 2 * kept  # Kept slopes were chosen for being large, and so count double.
        for k in range(ndim):
            # Walls flatten a regression by the factor that they take off the variance.
            slopes[own, k] *= stretch**2
            offset[own] -= slopes[own, k] * mean[k]
    score, stray, prior, cuts = 0.0, np.empty(ndim), np.empty(ndim), np.zeros((ndim, 4))
    for j in range(ndim):
        score, stray[j] = score - math.log(scale[j]), _stray(low[j], high[j], scale[j], ndim)
    for row in range(len(z)):
        for j in range(ndim):
            prior[j] = stray[j] * math.exp(-0.5 * z[row, j] ** 2)
        score += weight[row] * _log_leaf(z[row], order, low, high, offset, slopes, scale, prior, spread, cuts)
    return offset, slopes, scale, numbers, score


@compiled
def _side_loss(
    sums: Array, axis: int, low: float, high: float, least: float, whole: float, sharp: bool, work: Array
) -> float:
    """A side's weighted negative log density, less the parent's, from the sums that `_add` keeps."""
    ndim = len(work)
    mass = sums[ndim, ndim]
    if mass < 1e-12:
        return np.inf
    size = mass**2 / max(sums[0, ndim], 1e-300)
    if size < least:
        return float(-mass * math.log(mass))
    for j in range(ndim):
        for k in range(j + 1):
            work[j, k] = sums[j, k] / mass - sums[ndim, j] * sums[ndim, k] / mass**2
    mean, spread = sums[ndim, axis] / mass, math.sqrt(max(work[axis, axis], _TINY_PIVOT))
    # A normal cut at a wall gains over a plain one about twice the log of the share that the wall cuts off.
    walls = 2 * math.log(between((low - mean) / spread, (high - mean) / spread))
    if not sharp:
        walls = _HALVING_GAIN * math.log(mass)
    overfit = ndim * (ndim + 3) / 4 / max(size - ndim / 2, 1.0)
    return float(mass * (_factor(work) + walls + overfit - whole - math.log(mass)))


@compiled
def cut_losses(
    z: Array,
    weight: Array,
    axes: Array,
    ranks: Array,
    tried: Array,
    low: Array,
    high: Array,
    least: float,
    sharp: bool,
) -> Array:
    """The loss (axes, n - 1) of a cut after each place in each axis's ranking; infinite where not tried.

    A `sharp` search rewards a cut that lies close against the points, as a step does. That also walls in a
    tail where its points merely thin out, so only some trees may be grown so.
    """
    count, ndim = z.shape
    total, side = np.zeros((ndim + 1, ndim + 1)), np.zeros((ndim + 1, ndim + 1))
    rest, work = np.zeros((ndim + 1, ndim + 1)), np.zeros((ndim, ndim))
    losses = np.empty((len(axes), count - 1))
    for row in range(count):
        _add(total, z, row, weight[row])
    for index, axis in enumerate(axes):
        whole = _side_loss(total, axis, low[axis], high[axis], 0.0, 0.0, sharp, work)
        side.fill(0.0)
        for place in range(count - 1):
            row, loss = ranks[index, place], np.inf
            _add(side, z, row, weight[row])
            if tried[index, place]:
                for j in range(ndim + 1):
                    for k in range(ndim + 1):
                        rest[j, k] = total[j, k] - side[j, k]
                middle = (z[row, axis] + z[ranks[index, place + 1], axis]) / 2
                loss = _side_loss(side, axis, low[axis], middle, least, whole, sharp, work)
                loss += _side_loss(rest, axis, middle, high[axis], least, whole, sharp, work)
            losses[index, place] = loss
    return losses


@compiled
def _add(sums: Array, z: Array, row: int, weight: float) -> None:
    """The lower triangle sums weight × (z, 1)(z, 1)ᵀ, and the top right corner the squared weights."""
    ndim = z.shape[1]
    for j in range(ndim):
        own = weight * z[row, j]
        sums[ndim, j] += own
        for k in range(j + 1):
            sums[j, k] += own * z[row, k]
    sums[ndim, ndim] += weight
    sums[0, ndim] += weight**2
