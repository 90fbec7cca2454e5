"""Choosing the charts for one connected region, by a race on held-out points."""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.layers import Radial, Skew
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.triangular import Triangular
from tqpipe.maths.fitting import starts
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.clusters import cluster
from tqpipe.maths.fitting.polish import grow, polish
from tqpipe.problem.space import Space

# Below this divergence, a richer chart would not change the error that matters.
GOOD_ENOUGH = 2e-5
_POINTS_PER_NUMBER = 4
_MOST_NUMBERS = 900


def best_charts(
    cloud: Cloud, space: Space, rng: np.random.Generator, rival: Mixture | None, bend: bool = True
) -> Mixture:
    """The best of many kinds of chart, and of `rival`. Without `bend`, only affine charts run."""
    held_out = rng.random(len(cloud)) < 0.2
    train, test = cloud[~held_out], cloud[held_out]
    if min(train.effective_size, 4 * test.effective_size) < 2 * space.ndim + 8:
        train = test = cloud
    seen = train[train.weight > 1e-9 / len(train)]
    frames = starts.frames(seen.position, seen.weight, space)
    plain = [starts.moment_chart(frame, seen.position, seen.weight) for frame in frames]
    fitted = [starts.quadratic_chart(frame, seen) for frame in frames if len(seen) > _quadratic_size(space)]
    field = [Mixture.of([chart]) for chart in (*plain, *fitted) if chart] + ([rival] if rival else [])
    field = _ranked(field, test)
    if _divergence(field[0], test) < GOOD_ENOUGH or train is test:
        return field[0]

    room = _room(train)
    entrants = [rival] if rival else []
    pieces = pieces_of(seen, space, rng, most=max(1, min(10, room // (plain[0].size + 1))))
    entrants += [pieces] * (len(pieces.charts) > 1)
    if bend:
        rough = _divergence(field[0], test) > 0.02 and space.ndim > 1
        sparse = plain[0].size + space.ndim > room
        groups = [starts.triangular_charts(frame, seen, rough, sparse) for frame in frames]
        if rough and space.ndim <= starts.MOST_DENSE_AXES:
            groups.append(starts.rotated_charts(frames[0], seen, rng))
        groups = [[chart for chart in group if chart.size <= room] for group in groups]
        charts = [_ranked_charts(group, test)[0] for group in groups if group]
        charts = [_skewed(chart, space) if chart.size + 6 * space.ndim <= room else chart for chart in charts]
        if space.ndim > 1:
            charts += _ranked_charts([starts.radial_chart(chart, seen) for chart in plain], test)[:1]
        entrants += [Mixture.of([chart]) for chart in charts]
    entrants = [entrant for entrant in entrants if entrant.size <= room]
    for steps in (3, 6):
        entrants = _ranked([polish(entrant, train, steps) for entrant in entrants], test)[:2]
        if len(entrants) > 1 and _divergence(entrants[1], test) > 4 * _divergence(entrants[0], test):
            entrants.pop()
    best = _ranked([*entrants, field[0]], test)[0]
    if bend:
        # One bent chart has more to gain from enriching than many affine ones, so it gets its chance too.
        single = [own for own in entrants if len(own.charts) == 1 < len(best.charts)][:1]
        single = [own for own in single if _divergence(own, test) < 1.5 * _divergence(best, test)]
        best = _ranked([_enriched(own, train, test, space) for own in (best, *single)], test)[0]
    return refreshed(best, cloud, 2)


def refreshed(mixture: Mixture, cloud: Cloud, steps: int) -> Mixture:
    """The same kind of charts, polished if the points can bear it."""
    return polish(mixture, cloud, steps) if mixture.size <= _room(cloud) else mixture


def pieces_of(cloud: Cloud, space: Space, rng: np.random.Generator, most: int = 64) -> Mixture:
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
        richer = enrich(best, train, space, room)
        if best.size < richer.size <= room:
            best = _ranked([best, polish(richer, train, 6)], test)[0]
    return best


def _with_terms(mixture: Mixture, train: Cloud, space: Space, room: int) -> Mixture:
    return grow(mixture, train, min(60, room - mixture.size))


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
    if longer.size > room or _divergence(mixture, train) < 20 * GOOD_ENOUGH:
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
    return chart.then(Skew(np.zeros((6, space.ndim))))


def _room(cloud: Cloud) -> int:
    """How many free numbers these points can pin down."""
    return int(min(_MOST_NUMBERS, min(len(cloud), 3 * cloud.effective_size) / _POINTS_PER_NUMBER))


def _quadratic_size(space: Space) -> float:
    return 1.2 * (space.ndim + 1) * (space.ndim + 2) / 2


def _divergence(mixture: Mixture, cloud: Cloud) -> float:
    return cloud.misfit(mixture.log_density(cloud.position))[0]


def _ranked(field: list[Mixture], test: Cloud) -> list[Mixture]:
    if not field:
        return field
    misfits: Array = np.array([test.misfit(mixture.log_density(test.position)) for mixture in field])
    loss = misfits[:, 0] + test.likelihood_share(misfits[:, 0].min()) * misfits[:, 1]
    return [field[index] for index in np.argsort(loss, kind="stable")]


def _ranked_charts(charts: list[Chart], test: Cloud) -> list[Chart]:
    return [mixture.charts[0] for mixture in _ranked([Mixture.of([chart]) for chart in charts], test)]
