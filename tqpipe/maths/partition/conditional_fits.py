"""The compiled loops that grow a chain's trees: the fit of a node, and the search for its cut.

Columns of `z` are in the chain's order. Scores are weighted log densities, less a constant, as expected at
fresh points. A `unit` is the weight of one effective point.
"""

import math

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.partition.conditionals import OFFSET, OPTIMISM, SCALE, SLOPES
from tqpipe.maths.partition.kernel import between, held, matched
from tqpipe.maths.trees.kernel import compiled

# A leaf needs this many effective points to have a normal of its own.
LEAST_POINTS = 5.0
# Each side of a gate is credited with half this many effective points, so that neither is starved.
CREDIT = 2.0
# A slope enters if its squared t statistic exceeds that of the best of so many by chance, and this much more.
_ENTRY = 1.0
# The draws' tails and strays cover outliers, so past this score a point's loss grows linearly, up to a limit.
_OUTLYING, _MOST_LOSS = 3.0, 12.0
# A predictor with less than this share of its variance left is collinear with those chosen.
_COLLINEAR = 1e-11
# Where slopes explain this share of the variance, the walls stand across a ridge and do not shape it.
_RIDGE = 0.75
# What the search for a cut sums in each bin: weights w, the cut axis x, residuals r, and the own axis y.
_W, _WW, _X, _XX, _R, _RR, _XR, _Y, _YY = range(9)


@compiled
def _predicted(leaf: Array, z: Array, rows: Array, rank: int) -> Array:
    means = np.full(len(rows), leaf[OFFSET])
    for earlier in range(rank):
        if leaf[SLOPES + earlier]:
            for at, row in enumerate(rows):
                means[at] += leaf[SLOPES + earlier] * z[row, earlier]
    return means


@compiled
def _score(z: Array, weight: Array, rows: Array, rank: int, leaf: Array, low: float, high: float) -> float:
    means, scale, loss = _predicted(leaf, z, rows, rank), leaf[SCALE], 0.0
    walled, last, log_inside = math.isfinite(low) or math.isfinite(high), np.inf, math.log(scale)
    for at, row in enumerate(rows):
        mean = held(means[at], scale, low, high)
        if walled and mean != last:
            last, log_inside = mean, math.log(scale * between((low - mean) / scale, (high - mean) / scale))
        score = abs(z[row, rank] - mean) / scale
        near = min(score, _OUTLYING)
        loss += weight[row] * (min(near * (score - near / 2), _MOST_LOSS) + log_inside)
    return float(-loss)


@compiled
def _moments(z: Array, weight: Array, rows: Array, rank: int, parent: Array) -> tuple[Array, Array]:
    """The mean and covariance of the earlier axes, the parent's prediction, and the tree's own axis."""
    size, predicted = rank + 2, _predicted(parent, z, rows, rank)
    own, mean, moments = np.empty((size, len(rows))), np.empty(size), np.empty((size, size))
    origin, share, pull = np.empty(size), np.empty(len(rows)), np.empty(len(rows))
    mass = 0.0
    for at, row in enumerate(rows):
        mass += weight[row]
        for j in range(rank):
            own[j, at] = z[row, j]
        own[rank, at], own[rank + 1, at], share[at] = predicted[at], z[row, rank], weight[row]
    for j in range(size):
        origin[j] = own[j, 0]  # Sums about one of the points keep their digits.
        for at in range(len(rows)):
            own[j, at] -= origin[j]
            pull[at] = share[at] * own[j, at]
        mean[j] = _dot(share, own[j]) / mass
        for k in range(j + 1):
            moments[j, k] = moments[k, j] = _dot(pull, own[k]) / mass - mean[j] * mean[k]
    for j in range(size):
        mean[j] += origin[j]
    return mean, moments


@compiled
def _dot(first: Array, second: Array) -> float:
    """Four sums run side by side, for speed. BLAS's rounding would depend on its threads."""
    a = b = c = d = 0.0
    whole = len(first) // 4 * 4
    for at in range(0, whole, 4):
        a, b = a + first[at] * second[at], b + first[at + 1] * second[at + 1]
        c, d = c + first[at + 2] * second[at + 2], d + first[at + 3] * second[at + 3]
    for at in range(whole, len(first)):
        a += first[at] * second[at]
    return a + b + c + d


@compiled
def _entry(offered: int) -> float:
    return _ENTRY + 2 * math.log(offered)


@compiled
def _selected(moments: Array, size: float) -> Array:
    """Forward selection by Gauss-Jordan steps, which leave the slopes in the last column."""
    last = len(moments) - 1
    chosen, floor, count = np.zeros(last), np.empty(last), 0
    for j in range(last):
        floor[j] = _COLLINEAR * moments[j, j] + 1e-300
    while 3 * (count + 1) < size:
        best, most = -1, _entry(last) * moments[last, last] / (size - count - 2 + _entry(last))
        for j in range(last):
            if not chosen[j] and moments[j, j] > floor[j] and moments[j, last] ** 2 / moments[j, j] > most:
                best, most = j, moments[j, last] ** 2 / moments[j, j]
        if best < 0:
            break
        chosen[best], count, pivot = 1.0, count + 1, moments[best, best]
        for k in range(last + 1):
            moments[best, k] /= pivot
        for j in range(last + 1):
            factor = moments[j, best] * (j != best)
            for k in range(last + 1):
                moments[j, k] -= factor * moments[best, k]
    return chosen


@compiled
def fit_leaf(
    z: Array, weight: Array, rows: Array, rank: int, parent: Array, low: float, high: float
) -> tuple[Array, float, float, float]:
    """The best of the prior, the parent's normal and one of its own; then its score, mass and unit."""
    mass = squares = 0.0
    for row in rows:
        mass, squares = mass + weight[row], squares + weight[row] ** 2
    unit, best, own = squares / (mass + 1e-300), np.zeros(len(parent)), np.zeros(len(parent))
    best[SCALE] = 1.0
    most = _score(z, weight, rows, rank, best, low, high)
    score = _score(z, weight, rows, rank, parent, low, high) - mass * parent[OPTIMISM]
    if score > most:
        best, most = parent.copy(), score
    if mass <= LEAST_POINTS * unit:
        return best, most, mass, unit
    mean, moments = _moments(z, weight, rows, rank, parent)
    last, whole = rank + 1, max(moments[rank + 1, rank + 1], 1e-24)
    chosen = _selected(moments, mass / unit)
    count = 0.0
    for taken in chosen:
        count += taken
    numbers = 2 + count * _entry(last) / 2
    # The correction for few points is Hurvich and Tsai's (1989).
    own[OPTIMISM] = numbers / max(mass / unit - count - 3, 0.1)
    spread = math.sqrt(max(moments[last, last], _COLLINEAR * whole) * (1 + numbers * unit / mass))
    shift, stretch = 0.0, 1.0
    if spread**2 > (1 - _RIDGE) * whole:
        shift, stretch = matched((low - mean[last]) / spread, (high - mean[last]) / spread)
    own[OFFSET], own[SCALE] = mean[last] + shift * spread, stretch * spread
    for j in range(rank):
        slope = chosen[j] * moments[j, last] + chosen[rank] * moments[rank, last] * parent[SLOPES + j]
        # Walls flatten a regression by the factor that they take off the variance.
        own[SLOPES + j] = slope * min(stretch**2, whole / spread**2)
        own[OFFSET] -= own[SLOPES + j] * mean[j]
    score = _score(z, weight, rows, rank, own, low, high) - mass * own[OPTIMISM]
    return (own, score, mass, unit) if score > most else (best, most, mass, unit)


@compiled
def fit_gate(
    z: Array, weight: Array, rows: Array, rank: int, parent: Array, cut: float
) -> tuple[Array, float, float, float]:
    """As `fit_leaf`, for the chance of lying above the `cut`. It leans to the parent's, and to a half."""
    mass = squares = upper = 0.0
    for row in rows:
        mass, squares = mass + weight[row], squares + weight[row] ** 2
        upper += weight[row] * (z[row, rank] >= cut)
    unit, leaf = squares / mass, np.zeros(len(parent))
    leaf[OFFSET] = chance = (upper + CREDIT * unit * (parent[OFFSET] + 0.5) / 2) / (mass + CREDIT * unit)
    return leaf, upper * math.log(chance) + (mass - upper) * math.log1p(-chance) - unit, mass, unit


@compiled
def _side_score(sums: Array, gate: bool, own: bool, low: float, high: float) -> float:
    """A quick score of one side of a cut, which is of the tree's `own` axis or of an earlier one."""
    mass = sums[_W]
    size = mass**2 / sums[_WW] if mass > 1e-13 and sums[_WW] > 0 else 0.0
    if not size or (size < LEAST_POINTS and not own):
        return -np.inf
    x, r, y = sums[_X] / mass, sums[_R] / mass, sums[_Y] / mass
    if gate:
        chance = (min(max(y, 0.0), 1.0) * size + 0.5) / (size + 1)
        return float(mass * (y * math.log(chance) + (1 - y) * math.log1p(-chance)))
    of_x, of_r = max(sums[_XX] / mass - x**2, 1e-24), sums[_RR] / mass - r**2
    if not own:
        of_r -= (sums[_XR] / mass - x * r) ** 2 / of_x
    variance = max(min(of_r, sums[_YY] / mass - y**2), 1e-24)
    score = -0.5 * math.log(variance) - 0.5 - 3 / (size - 3) if size >= LEAST_POINTS else -np.inf
    if own:
        # A normal cut at a wall gains over a plain one about twice the log of the share that is cut off.
        inside = between((low - x) / math.sqrt(of_x), (high - x) / math.sqrt(of_x))
        score -= 2 * min(variance / of_x, 1.0) * math.log(inside)
        score = math.log(mass) + max(score, -0.5 * sums[_XX] / mass - math.log(between(low, high)))
    return float(mass * score)


@compiled
def best_cuts(
    z: Array,
    weight: Array,
    bins: Array,
    edges: Array,
    rows: Array,
    rank: int,
    leaf: Array,
    low: float,
    high: float,
    cut: float,
) -> Array:
    """The likeliest cut of an earlier axis and of the tree's own, as rows of axis and threshold; -1 for none.

    Only `edges` are tried, and `bins` places the points among them. A gate has a `cut`, which is else NaN.
    """
    gate, count, first = not math.isnan(cut), edges.shape[1], rows[0]
    sums, total = np.zeros((rank + 1, count + 1, 9)), np.zeros((rank + 1, 9))
    predicted = _predicted(leaf, z, rows, rank)
    for index, row in enumerate(rows):
        w, y = weight[row], (z[row, rank] >= cut) * 1.0 if gate else z[row, rank] - z[first, rank]
        r = 0.0 if gate else z[row, rank] - predicted[index]
        for j in range(rank + 1):
            x, at = z[row, j] - z[first, j] * (j < rank), bins[row, j]
            sums[j, at, _W] += w
            sums[j, at, _WW] += w * w
            sums[j, at, _Y] += w * y
            if not gate:
                sums[j, at, _YY] += w * y * y
                sums[j, at, _X] += w * x
                sums[j, at, _XX] += w * x * x
                sums[j, at, _R] += w * r
                sums[j, at, _RR] += w * r * r
                sums[j, at, _XR] += w * x * r
    cuts, most, below = np.full((2, 2), -1.0), np.full(2, -np.inf), np.empty(9)
    for j in range(rank + (not gate)):
        own, above = j == rank, total[j]
        below.fill(0.0)
        for at in range(count + 1):
            for k in range(9):
                above[k] += sums[j, at, k]
        for at in range(count):
            if sums[j, at, _W] > 0:
                for k in range(9):
                    below[k], above[k] = below[k] + sums[j, at, k], above[k] - sums[j, at, k]
                edge = edges[j, at]
                score = _side_score(below, gate, own, low, edge) + _side_score(above, gate, own, edge, high)
                if score > most[int(own)] and edge < (high if own else np.inf):
                    most[int(own)], cuts[int(own), 0], cuts[int(own), 1] = score, j, edge
    return cuts
