"""First guesses at a chart, each in closed form or nearly so.

A bent chart is a triangular transport map (Knothe-Rosenblatt; Marzouk, Moselhy, Parno and Spantini 2016).
"""

from math import comb

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr
from scipy.special import gammaincinv, ndtri

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.layers import Linear, Radial, Skew, Unbox
from tqpipe.maths.charts.triangular import Triangular, candidate_features, last_axis, shapes
from tqpipe.maths.fitting.cloud import Cloud, moments, whitener
from tqpipe.maths.fitting.selection import select_forward
from tqpipe.maths.stats.weights import effective_size
from tqpipe.problem.space import Space, open_unit

# Above this, fitting every entry of a matrix by Gauss-Newton costs more than it gains.
MOST_DENSE_AXES = 24
# Products of two axes are offered among this many, the first in order, since their number is its square.
MOST_HUBS = 10
# The share of an axis's variance that a parabola must explain to be worth turning to.
_LEAST_BEND = 0.15
# Turns of a pair of axes tried for a parabola, three degrees apart; polishing finds the rest.
_ANGLES = 60
# Places tried for a periodic axis's seam, and the von Mises concentration that measures the points near one.
_SEAMS, _SEAM_CONCENTRATION = 64, 6.0
# Points touch a wall if this share of them lie within that share of their spread from it.
_TOUCHING_SHARE, _TOUCHING_DISTANCE = 1e-3, 0.1
# They are near one if opening the axis gains this much log likelihood in all, which chance seldom does.
_OPENING_GAIN = 4.0
# The least squares for a quadratic are well conditioned after whitening, and end within these limits.
_QUADRATIC_TOLERANCE, _QUADRATIC_STEPS = 1e-8, 150
# A quadratic a hundred times wider than its points shows no peak.
_LEAST_CURVATURE = 1e-4
# A radial layer starts by matching these quantiles of the radius.
_RADIUS_LEVELS = np.array([0.1, 0.5, 0.9])
# An axis has heavy tails if its deviation is this many times what its quartiles imply. Their chart starts
# with this inner scale and tail power, which suit a Cauchy's.
_HEAVY_TAILS, _HEAVY_INNER, _HEAVY_POWER = 2.0, 1.5, 0.2
# Independent components: the steps; the weights of the odd and even contrasts in Hyvärinen's (1998)
# approximation of negentropy; and a small pull to stay put, which keeps normal directions from spinning.
_COMPONENT_STEPS, _ODD_CONTRAST, _EVEN_CONTRAST, _STAY_PUT = 30, 7.4, 33.7, 0.02
# In ordering axes: the floor under a residual's size, the greatest squared correlation believed, and how
# much an axis's linear links to the others count.
_ORDER_FLOOR, _MOST_CORRELATION, _LINKS_WEIGHT = 0.02, 0.999, 0.2
# An axis's mean and scale are regressed in turn this many times, each from a shortlist of this many terms.
_ALTERNATIONS, _SHORTLIST = 4, 24
# Each takes at most this many terms, and needs this many points for each term of each axis.
_MOST_TERMS, _POINTS_A_TERM = 8, 8
# Residuals are floored at this share of their usual size, since a log near zero would dominate the fit.
_RESIDUAL_FLOOR = 0.05
# Log scales are cut off here, so that their exponentials can be squared.
_MOST_LOG_SCALE = 30.0


def periodic_shift(position: Array, weight: Array, space: Space) -> Array:
    """The turn of each periodic axis that puts its seam where the points are fewest."""
    shift = np.zeros(space.ndim)
    seams = np.arange(1, _SEAMS + 1) / (_SEAMS + 1)
    for axis in np.flatnonzero(space.periodic):
        closeness = np.cos(2 * np.pi * (position[:, axis] - seams[:, None]))
        shift[axis] = seams[np.argmin(np.exp(_SEAM_CONCENTRATION * closeness) @ weight)]
    return shift


def frames(position: Array, weight: Array, space: Space) -> list[Unbox]:
    """Ways to treat the walls: open only the axes whose points touch one, or all that come near one."""
    shift = periodic_shift(position, weight, space)
    turned = Unbox(np.zeros(space.ndim, dtype=bool), shift).forward(position.T)[0]
    mean = turned @ weight
    spread = np.sqrt((turned - mean[:, None]) ** 2 @ weight) + 1e-300
    at_wall = np.minimum(turned, 1 - turned) < _TOUCHING_DISTANCE * spread[:, None]
    touching = space.boxed & (at_wall @ weight > _TOUCHING_SHARE)
    scores = ndtri(open_unit(turned))
    opened = np.sqrt((scores - (scores @ weight)[:, None]) ** 2 @ weight) + 1e-300
    gain = np.log(spread / opened) + (0.5 * scores**2) @ weight + 0.5 * np.log(2 * np.pi)
    near = touching | (space.boxed & (gain > _OPENING_GAIN / effective_size(weight)))
    if np.array_equal(near, touching):
        return [Unbox(touching, shift)]
    return [Unbox(touching, shift), Unbox(near, shift)]


def affine_chart(frame: Unbox, mean: Array, covariance: Array) -> Chart:
    ndim = len(mean)
    free = np.tri(ndim, dtype=bool) if ndim <= MOST_DENSE_AXES else np.eye(ndim, dtype=bool)
    return Chart((frame, Linear(whitener(covariance), mean, free)))


def moment_chart(frame: Unbox, position: Array, weight: Array) -> Chart:
    return affine_chart(frame, *moments(frame.forward(position.T)[0], weight))


def quadratic_chart(frame: Unbox, cloud: Cloud) -> Chart | None:
    """The normal whose log density best matches the known values; None if they show no peak."""
    points, log_jacobian, _ = frame.forward(cloud.position.T)
    mean, covariance = moments(points, cloud.weight)
    matrix, ndim = whitener(covariance), len(mean)
    white, root = matrix @ (points - mean[:, None]), np.sqrt(cloud.weight)
    gap = cloud.log_target - log_jacobian + 0.5 * np.sum(white**2, axis=0)

    # The design matrix would have d * d columns, so it is applied without being formed.
    def predict(values: Array) -> Array:
        curve = values[ndim + 1 :].reshape(ndim, ndim) / np.sqrt(2)
        return np.asarray(
            root
            * (values[0] - np.trace(curve) + np.sum((curve @ white + values[1 : ndim + 1, None]) * white, 0))
        )

    def gather(residual: Array) -> Array:
        pull = root * residual
        curve = ((white * pull) @ white.T - pull.sum() * np.eye(ndim)) / np.sqrt(2)
        return np.concatenate([[pull.sum()], white @ pull, curve.ravel()])

    design = LinearOperator((len(cloud), 1 + ndim + ndim**2), predict, gather, dtype=float)
    response, tolerance = root * (gap - cloud.weight @ gap), _QUADRATIC_TOLERANCE
    values = lsqr(design, response, atol=tolerance, btol=tolerance, iter_lim=_QUADRATIC_STEPS)[0]
    curve = values[ndim + 1 :].reshape(ndim, ndim)
    curvature, axes = np.linalg.eigh(np.eye(ndim) - (curve + curve.T) / np.sqrt(2))
    if not curvature[0] > _LEAST_CURVATURE:
        return None
    colour = np.linalg.solve(matrix, axes)
    centre = mean + colour @ (axes.T @ values[1 : ndim + 1] / curvature)
    return affine_chart(frame, centre, (colour / curvature) @ colour.T)


def radial_chart(chart: Chart, cloud: Cloud) -> Chart:
    """The chart followed by the power of the radius that best matches a normal's radii."""
    scores = chart.to_normal(cloud.position)[0]
    log_radius = 0.5 * np.log(np.sum(scores**2, axis=0) + 1e-300)
    seen = np.quantile(log_radius, _RADIUS_LEVELS, weights=cloud.weight, method="inverted_cdf")
    wanted = 0.5 * np.log(2 * gammaincinv(len(scores) / 2, _RADIUS_LEVELS))
    log_slopes = np.log(np.diff(wanted) / np.maximum(np.diff(seen), 1e-9))
    return chart.then(
        Radial(np.array([seen[1], wanted[1], *log_slopes, np.log(2 / max(seen[2] - seen[0], 1e-9))]))
    )


def heavy_tailed_chart(frame: Unbox, cloud: Cloud) -> Chart | None:
    """Each axis scaled by its quartiles, with heavy tails drawn in; None if no axis has those.

    A few far points set the moments there, and so spoil every other first guess.
    """
    points, weight = frame.forward(cloud.position.T)[0], cloud.weight
    low, middle, high = np.quantile(points, [0.25, 0.5, 0.75], axis=1, weights=weight, method="inverted_cdf")
    variance = ((high - low) / (2 * ndtri(0.75))) ** 2
    heavy = np.diag(moments(points, weight)[1]) > _HEAVY_TAILS**2 * variance
    if not (heavy.any() and variance.all()):
        return None
    chart, values = affine_chart(frame, middle, np.diag(variance)), np.zeros((6, len(middle)))
    log_inner, _, log_power, _, log_outer, _ = values
    log_inner[heavy], log_power[heavy] = np.log([_HEAVY_INNER, _HEAVY_POWER])
    log_outer -= 0.5 * np.log(chart.then(Skew(values.copy())).to_normal(cloud.position)[0] ** 2 @ weight)
    return chart.then(Skew(values))


def triangular_charts(frame: Unbox, cloud: Cloud, thorough: bool, sparse: bool) -> list[Chart]:
    """Each axis regressed on the earlier ones; if `thorough`, also in the user's order and its reverse."""
    points = frame.forward(cloud.position.T)[0]
    mean, covariance = moments(points, cloud.weight)
    matrix = np.diag(np.diag(covariance) ** -0.5)
    declared = tuple(range(len(mean)))
    orders = [tuple(_parents_first(matrix @ (points - mean[:, None]), cloud.weight))]
    if sparse or len(mean) > MOST_DENSE_AXES:
        # So many linear coefficients are mostly noise, and cannot be polished: also try selecting them.
        return [
            _regressed(frame, points, cloud.weight, matrix[list(orders[0])], False, dense)
            for dense in (True, False)
        ]
    if thorough:
        orders += [declared, declared[::-1]]
    return [
        _regressed(frame, points, cloud.weight, matrix[list(order)], False) for order in dict.fromkeys(orders)
    ]


def rotated_charts(frame: Unbox, cloud: Cloud, rng: np.random.Generator) -> list[Chart]:
    """The same after a rotation: to independent axes, and from there to the axes of any parabolas."""
    points, weight = frame.forward(cloud.position.T)[0], cloud.weight
    mean, covariance = moments(points, weight)
    centred, matrix = points - mean[:, None], whitener(covariance)
    matrices = [_independent_axes(matrix @ centred, weight, rng) @ matrix]
    turn = _parabola_axes(matrices[0] @ centred, weight)
    if turn is not None:
        matrices.append(turn @ matrices[0])
    return [_regressed(frame, points, weight, m[_parents_first(m @ centred, weight)], True) for m in matrices]


def _regressed(
    frame: Unbox, points: Array, weight: Array, matrix: Array, free: bool, dense: bool = True
) -> Chart:
    turn = Linear(matrix, points @ weight, np.full(matrix.shape, free))
    return Chart((frame, turn, _regress_in_turn(turn.forward(points)[0], weight, dense)))


def _parabola_axes(white: Array, weight: Array) -> Array | None:
    """Turn disjoint pairs of axes so that one is best foretold by the square of the other.

    Trees do not replace this: on a rotated curved ridge they are a hundred times less precise, or fail.
    """
    angles = np.linspace(0, np.pi, _ANGLES, endpoint=False)[:, None, None]
    cos, sin = np.cos(angles), np.sin(angles)

    def moment(a: int, b: int) -> Array:
        return np.asarray((white**a * weight) @ (white**b).T)

    m30, m21, m12, m03 = (moment(3 - b, b) for b in range(4))
    skew = cos**3 * m30 + 3 * cos**2 * sin * m21 + 3 * cos * sin**2 * m12 + sin**3 * m03
    bend = -(cos**2) * sin * m30 + (cos**3 - 2 * cos * sin**2) * m21
    bend += (2 * cos**2 * sin - sin**3) * m12 + cos * sin**2 * m03
    fourth = sum(comb(4, b) * cos ** (4 - b) * sin**b * moment(4 - b, b) for b in range(5))
    explained = bend**2 / np.maximum(fourth - 1 - skew**2, 1e-9)
    score = np.triu(explained.max(axis=0), 1)
    if score.max() < _LEAST_BEND:
        return None
    turn = np.eye(len(white))
    while score.max() >= _LEAST_BEND:
        pair = list(np.unravel_index(np.argmax(score), score.shape))
        best = np.argmax(explained[:, pair[0], pair[1]])
        c, s = cos[best].item(), sin[best].item()
        turn[np.ix_(pair, pair)] = [[c, s], [-s, c]]
        score[pair, :] = score[:, pair] = 0
    return turn


def _independent_axes(white: Array, weight: Array, rng: np.random.Generator) -> Array:
    """FastICA (Hyvärinen 1999), with one odd and one even contrast so that skew counts too."""
    turn = np.linalg.qr(rng.standard_normal((len(white), len(white))))[0]
    for _ in range(_COMPONENT_STEPS):
        v = turn @ white
        bell = np.exp(-0.5 * v**2)
        odd = _ODD_CONTRAST * ((v * bell) @ weight)[:, None]
        even = _EVEN_CONTRAST * (bell @ weight - np.sqrt(0.5))[:, None]
        first = bell * (odd * (1 - v**2) - even * v)
        second = bell * (odd * v * (v**2 - 3) + even * (v**2 - 1))
        left, _, right = np.linalg.svd(
            (first * weight) @ white.T + (_STAY_PUT - second @ weight)[:, None] * turn
        )
        turn = left @ right
    return np.asarray(turn)


def _parents_first(v: Array, weight: Array) -> Array:
    """Order axes by how much more each tells of the others' means and scales than they tell of it."""

    def unit(rows: Array) -> Array:
        rows = rows - (rows @ weight)[..., None]
        return np.asarray(rows / np.sqrt(rows**2 @ weight + 1e-12)[..., None])

    precision = np.linalg.inv(moments(v, weight)[1])
    rest = unit(precision @ v)
    square = unit(v**2 - v * (v**3 @ weight)[:, None])
    bent, spread = (square * weight) @ rest.T, (v * weight) @ unit(np.log(np.abs(rest) + _ORDER_FLOOR)).T
    gain = -np.log1p(-np.minimum(np.array([bent, spread]) ** 2, _MOST_CORRELATION)).sum(axis=0)
    # Among equals, an axis that many others lean on goes first.
    links = np.sum(precision**2 / np.outer(np.diag(precision), np.diag(precision)), axis=1)
    return np.argsort(gain.sum(axis=0) - gain.sum(axis=1) - _LINKS_WEIGHT * links, kind="stable")


def _regress_in_turn(v: Array, weight: Array, dense: bool) -> Triangular:
    ndim, size = len(v), effective_size(weight)
    table, ones = shapes(v), np.ones((1, v.shape[1]))
    features = candidate_features(ndim, np.arange(min(ndim, MOST_HUBS)))
    values = [table[pairs[:, 0]] * table[pairs[:, 1]] for pairs in features]
    squares = [rows**2 @ weight + 1e-300 for rows in values]
    # The extended Bayesian information criterion (Chen and Chen 2008).
    penalty = (np.log(size) + 2 * np.log(len(features[0]))) / size
    most = int(min(_MOST_TERMS, size / (_POINTS_A_TERM * ndim)))
    lower, offset = np.zeros((ndim, ndim)), np.zeros(ndim)
    terms, coefficients = [np.empty((0, 3), dtype=int)], []

    def regress(given: Array, kind: int, axis: int, y: Array) -> tuple[Array, Array, Array]:
        """The features chosen, the design matrix and its coefficients."""
        offered = np.flatnonzero(last_axis(features[kind]) < axis)
        rest = y - _least_squares(given, y, weight) @ given
        rest /= np.sqrt(weight @ rest**2) + 1e-300
        promise = (values[kind] @ (weight * rest)) ** 2 / squares[kind]
        offered = offered[np.argsort(-promise[offered])[:_SHORTLIST]]
        design = np.concatenate([given, values[kind][offered]])
        chosen = select_forward(
            (design * weight) @ design.T, design @ (weight * rest), len(given), 0, penalty, most
        )
        design = np.concatenate([given, values[kind][offered[chosen]]])
        return features[kind][offered[chosen]], design, _least_squares(design, y, weight)

    for axis in range(ndim):
        log_scale, linear = np.zeros(v.shape[1]), axis if dense else 0
        for _ in range(_ALTERNATIONS):
            shrink = np.exp(-log_scale)
            given = np.concatenate([ones, v[:linear]]) * shrink
            mean_terms, design, mean = regress(given, 0, axis, v[axis] * shrink)
            residual = np.abs(v[axis] - mean @ design / shrink) + 1e-12
            floor = _RESIDUAL_FLOOR * np.exp(log_scale + weight @ (np.log(residual) - log_scale))
            scale_terms, design, scale = regress(ones, 1, axis, np.log(residual + floor))
            log_scale = np.clip(scale[1:] @ design[1:], -_MOST_LOG_SCALE, _MOST_LOG_SCALE)
            if not len(scale_terms):
                break
        factor = float(weight @ (residual * np.exp(-log_scale)) ** 2) ** -0.5
        offset[axis], lower[axis, :linear] = -factor * mean[0], -factor * mean[1 : linear + 1]
        lower[axis, axis] = factor
        terms += [np.insert(mean_terms, 0, axis, axis=1), np.insert(scale_terms, 0, ndim + axis, axis=1)]
        coefficients += [-factor * mean[linear + 1 :], -scale[1:]]
    free = np.tri(ndim, dtype=bool) if dense and ndim <= MOST_DENSE_AXES else np.eye(ndim, dtype=bool)
    return Triangular(lower, offset, free, np.concatenate(terms), np.concatenate(coefficients))


def _least_squares(design: Array, y: Array, weight: Array) -> Array:
    gram = (design * weight) @ design.T
    return np.asarray(np.linalg.solve(gram + np.diag(1e-12 * np.diag(gram) + 1e-300), design @ (weight * y)))
