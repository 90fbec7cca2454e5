"""Choosing the charts for one connected region, by a race on held-out points."""

from contextlib import suppress

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.layers import Radial, Skew, Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.triangular import Triangular
from tqpipe.maths.fitting import starts
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.clusters import MOST_PIECES, cluster
from tqpipe.maths.fitting.polish import MANY_CHARTS, grow, polish, reweighed
from tqpipe.problem.space import Space

# Below this divergence, a richer chart would not change the error that matters.
GOOD_ENOUGH = 2e-5
# What degenerate points make NumPy and SciPy raise. `LinAlgError` is a `ValueError`.
FAILED_FIT = (ValueError, ArithmeticError)
# A free number needs this many points, each effective one standing for at most that many. Beyond the last
# figure, a Gauss-Newton step would take over a second.
_POINTS_PER_NUMBER, _POINTS_AN_EFFECTIVE_ONE, _MOST_NUMBERS = 4, 3, 900
# The share of the points that judge the race, as in five-fold cross-validation.
_HELD_OUT = 0.2
# With fewer points than two for each axis and this many more, a covariance is mostly noise.
_SPARE_POINTS = 8
# A quadratic is fitted with this many points for each coefficient.
_POINTS_A_COEFFICIENT = 1.2
# First guesses leave out points with less than this share of an average weight.
_UNSEEN = 1e-9
# An island is cut into at most this many affine pieces; past that, one bent chart does better.
_PIECES_AN_ISLAND = 10
# Above this divergence the shape is far from normal, and other orders and rotations of the axes are tried.
_FAR_FROM_NORMAL = 0.02
# Successive halving (Jamieson and Talwalkar 2016): the polishing steps of each heat. The best two go on,
# unless the second's divergence is this many times the first's.
_HEATS, _OUT_OF_THE_RACE = (3, 6), 4.0
# A single chart is enriched too if its divergence is within this factor of the winner's.
_CLOSE_BEHIND = 1.5
# Polishing steps after each enrichment, and at the end on all the points.
_ENRICHED_STEPS, _LAST_STEPS = 6, 2
# One enrichment adds at most this many terms, and a second bend is tried only above this divergence.
_MOST_NEW_TERMS, _WORTH_A_BEND = 60, 20 * GOOD_ENOUGH
# The free numbers of a skew layer, for each axis.
_SKEW_NUMBERS = 6


def best_charts(
    cloud: Cloud,
    space: Space,
    rng: np.random.Generator,
    rival: Mixture | None,
    bend: bool = True,
    draft: bool = False,
) -> Mixture:
    """The best of many kinds of chart, and of `rival`. Without `bend`, only affine charts run.

    In a `draft`, many pieces stay affine: bending each is slow, and slows all that follows.
    """
    held_out = rng.random(len(cloud)) < _HELD_OUT
    train, test = cloud[~held_out], cloud[held_out]
    if min(train.effective_size, test.effective_size * (1 - _HELD_OUT) / _HELD_OUT) < fewest_points(space):
        train = test = cloud
    seen = train[train.weight > _UNSEEN / len(train)]
    frames, rivals = starts.frames(seen.position, seen.weight, space), [rival] if rival else []
    plain = [starts.moment_chart(frame, seen.position, seen.weight) for frame in frames]
    fitted = [starts.quadratic_chart(frame, seen) for frame in frames if len(seen) > _quadratic_size(space)]
    simple = _ranked([*(Mixture.of([chart]) for chart in (*plain, *fitted) if chart), *rivals], test)[0]
    divergence = _divergence(simple, test)
    if divergence < GOOD_ENOUGH or train is test:
        return simple

    room, entrants = _room(train), rivals
    pieces = pieces_of(seen, space, rng, most=max(1, min(_PIECES_AN_ISLAND, room // (plain[0].size + 1))))
    if len(pieces.charts) > 1:
        entrants.append(pieces)
    if bend:
        thorough = divergence > _FAR_FROM_NORMAL and space.ndim > 1
        with suppress(*FAILED_FIT):
            charts = _bent_charts(frames, plain, seen, test, space, room, thorough, rng)
            entrants += [Mixture.of([chart]) for chart in charts]
    entrants = [entrant for entrant in entrants if entrant.size <= room]
    for steps in _HEATS:
        entrants = _ranked([polish(entrant, train, steps) for entrant in entrants], test)[:2]
        if len(entrants) > 1 and _behind(entrants[1], entrants[0], test, _OUT_OF_THE_RACE):
            entrants.pop()
    best = _ranked([*entrants, simple], test)[0]
    if bend:
        # One bent chart has more to gain from enriching than many affine ones, so it gets its chance too.
        single = [own for own in entrants if len(own.charts) == 1 < len(best.charts)][:1]
        single = [own for own in single if not _behind(own, best, test, _CLOSE_BEHIND)]
        kept = draft and len(best.charts) >= MANY_CHARTS
        field = [_enriched(own, train, test, space) for own in (single if kept else [best, *single])]
        best = _ranked([best, *field] if kept else field, test)[0]
    return refreshed(best, cloud, _LAST_STEPS)


def fewest_points(space: Space) -> int:
    """The fewest points worth fitting to."""
    return 2 * space.ndim + _SPARE_POINTS


def _bent_charts(
    frames: list[Unbox],
    plain: list[Chart],
    seen: Cloud,
    test: Cloud,
    space: Space,
    room: int,
    thorough: bool,
    rng: np.random.Generator,
) -> list[Chart]:
    """The best first guess of each kind that bends. `plain` holds an affine chart for each frame."""
    sparse = plain[0].size + space.ndim > room
    groups = [starts.triangular_charts(frame, seen, thorough, sparse) for frame in frames]
    if thorough and space.ndim <= starts.MOST_DENSE_AXES:
        groups.append(starts.rotated_charts(frames[0], seen, rng))
    groups = [[chart for chart in group if chart.size <= room] for group in groups]
    charts = [_ranked_charts(group, test)[0] for group in groups if group]
    charts = [_skewed(own, space) if own.size + _SKEW_NUMBERS * space.ndim <= room else own for own in charts]
    if heavy_tailed := starts.heavy_tailed_chart(frames[0], seen):
        charts.append(heavy_tailed)
    if space.ndim > 1:
        charts += _ranked_charts([starts.radial_chart(chart, seen) for chart in plain], test)[:1]
    return charts


def _behind(mixture: Mixture, leader: Mixture, test: Cloud, factor: float) -> bool:
    return _divergence(mixture, test) > factor * _divergence(leader, test)


def refreshed(mixture: Mixture, cloud: Cloud, steps: int) -> Mixture:
    """The same kind of charts: polished if the points can bear it, and otherwise only weighed anew."""
    return polish(mixture, cloud, steps) if mixture.size <= _room(cloud) else reweighed(mixture, cloud)


def pieces_of(cloud: Cloud, space: Space, rng: np.random.Generator, most: int = MOST_PIECES) -> Mixture:
    """Affine charts on roughly normal clusters of the points."""
    frame = starts.frames(cloud.position, cloud.weight, space)[0]
    shares = cluster(frame.forward(cloud.position.T)[0], cloud.weight, rng, most) * cloud.weight
    charts = [starts.moment_chart(frame, cloud.position, own) for own in shares]
    return Mixture.of(charts, np.log(shares.sum(axis=1)))


def _enriched(best: Mixture, train: Cloud, test: Cloud, space: Space) -> Mixture:
    """Add layers and terms for as long as the held-out points approve."""
    room = _room(train)
    for enrich in (_with_terms, _with_layers, _with_bend, _with_terms):
        if _divergence(best, test) < GOOD_ENOUGH:
            break
        with suppress(*FAILED_FIT):
            richer = enrich(best, train, space, room)
            if best.size < richer.size <= room:
                best = _ranked([best, polish(richer, train, _ENRICHED_STEPS)], test)[0]
    return best


def _with_terms(mixture: Mixture, train: Cloud, space: Space, room: int) -> Mixture:
    return grow(mixture, train, min(_MOST_NEW_TERMS, room - mixture.size))


def _with_bend(mixture: Mixture, train: Cloud, space: Space, room: int) -> Mixture:
    """A further triangular layer, which sees what the earlier layers have straightened."""
    ndim = space.ndim
    flat = Triangular(
        np.eye(ndim), np.zeros(ndim), np.eye(ndim, dtype=bool), np.empty((0, 3), int), np.empty(0)
    )
    charts = [
        chart.then(flat) if sum(isinstance(layer, Triangular) for layer in chart.layers) < 2 else chart
        for chart in mixture.charts
    ]
    longer = Mixture(tuple(charts), mixture.log_weights)
    if longer.size > room or _divergence(mixture, train) < _WORTH_A_BEND:
        return mixture
    return _with_terms(longer, train, space, room)


def _with_layers(mixture: Mixture, train: Cloud, space: Space, room: int) -> Mixture:
    """Add whichever of a skew and a radial layer each chart lacks, as the identity."""
    charts = []
    for chart in mixture.charts:
        kinds = {type(layer) for layer in chart.layers}
        chart = chart if Skew in kinds else _skewed(chart, space)
        knee = 0.5 * np.log(space.ndim)
        charts.append(chart if Radial in kinds else chart.then(Radial(np.array([knee, knee, 0.0, 0.0, 1.0]))))
    return Mixture(tuple(charts), mixture.log_weights)


def _skewed(chart: Chart, space: Space) -> Chart:
    return chart.then(Skew(np.zeros((_SKEW_NUMBERS, space.ndim))))


def _room(cloud: Cloud) -> int:
    """How many free numbers these points can pin down."""
    return int(
        min(
            _MOST_NUMBERS,
            min(len(cloud), _POINTS_AN_EFFECTIVE_ONE * cloud.effective_size) / _POINTS_PER_NUMBER,
        )
    )


def _quadratic_size(space: Space) -> float:
    return _POINTS_A_COEFFICIENT * (space.ndim + 1) * (space.ndim + 2) / 2


def _divergence(mixture: Mixture, cloud: Cloud) -> float:
    return cloud.misfit(mixture.log_density(cloud.position))[0]


def _ranked(field: list[Mixture], test: Cloud) -> list[Mixture]:
    if len(field) < 2:
        return field
    misfits: Array = np.array([test.misfit(mixture.log_density(test.position)) for mixture in field])
    loss = misfits[:, 0] + test.likelihood_share(misfits[:, 0].min()) * misfits[:, 1]
    return [field[index] for index in np.argsort(loss, kind="stable")]


def _ranked_charts(charts: list[Chart], test: Cloud) -> list[Chart]:
    return [mixture.charts[0] for mixture in _ranked([Mixture.of([chart]) for chart in charts], test)]
