"""How the known modes fall off far from their peaks, and so where another would show.

A chart's bends and bounds are fitted where the mass is, and say nothing useful a hundred widths away.
Its *skirt*, the plain normal that touches it at its centre, is a far better guide there.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from tqpipe.arrays import Array, log_sum
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.explore.leads import SURPRISE
from tqpipe.maths.explore.modes import axes_apart
from tqpipe.maths.fitting.starts import affine_chart
from tqpipe.maths.stats.sobol import sobol_points
from tqpipe.maths.stats.weights import systematic_rows
from tqpipe.problem.space import Space

# So many twins are injected, each with this share of the mass. This many probes are enough to judge them.
_TWINS, _TWIN_SHARE, _MOST_PROBES = 192, 0.05, 100_000
# A twin is narrower than the narrowest mode by this much in log. That was set on random mixtures of
# normals, where it flags or covers most runs that miss one. But it is at most this many times the scatter of
# the modes' log widths, since modes that are all alike are copies.
_NARROWER, _SCATTERS = 0.4, 10
# Aimed probes are picked from this many times as many draws of the prior. That share of them goes anywhere,
# as skirts can be wrong.
_DRAWS_A_PROBE, _UNAIMED_SHARE = 10, 0.4
# Basins below this log share of the prior are all alike, in that no budget could search them.
_LOG_HOPELESS = -20.0


class Skirts:
    """Keeps each chart's skirt for as long as the chart is in use."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Chart, Chart]] = {}

    def of(self, fitted: Mixture) -> Mixture:
        self._known = {id(own): self._known.get(id(own)) or (own, _skirt(own)) for own in fitted.charts}
        return replace(fitted, charts=tuple(self._known[id(own)][1] for own in fitted.charts))


def aimed_probes(skirts: Mixture, count: int, space: Space, rng: np.random.Generator) -> Array:
    """At most `count` draws of the prior, densest where a narrow mode's basin would be smallest.

    A mode shows where it rises above the skirts, so its basin's radius goes as the root of their depth.
    Basins of size v are best searched with a density of log(v / least) / v (Koopman 1957). The count sets
    the least, so a few probes are not wasted on places that only many could search.
    """
    position = space.from_unit(sobol_points(_DRAWS_A_PROBE * count, space.ndim, rng))
    log_volume = _log_volumes(skirts, space).min() - space.ndim * _NARROWER
    depth = np.clip(_depth(skirts, log_volume, position), 1.0, 1e300)
    log_basin = log_volume + space.ndim / 2 * np.log(depth) - gammaln(space.ndim / 2 + 1)
    log_basin = np.clip(np.nan_to_num(log_basin + space.log_reference(position)), _LOG_HOPELESS, 0.0)

    def density(log_least: float) -> Array:
        """Probes for each unit of the prior; none can be denser than the draws that they are picked from."""
        best = np.maximum(log_basin - log_least, 0.0) * np.exp(-log_basin)
        return np.asarray(np.minimum(best, len(position)))

    log_least = brentq(lambda own: density(own).mean() - count, -2.0 * count + _LOG_HOPELESS, 0.0)
    chance = (1 - _UNAIMED_SHARE) * density(log_least) + _UNAIMED_SHARE * count
    return np.asarray(position[np.unique(systematic_rows(chance / chance.sum(), count, rng))])


def _log_volumes(skirts: Mixture, space: Space) -> Array:
    origin = np.zeros((space.ndim, 1))
    return np.array([-own.log_density(own.from_normal(origin))[0] for own in skirts.charts])


def _depth(skirts: Mixture, log_volume: float, position: Array) -> Array:
    """How far a twin of this volume may have fallen from its top, in log, and still show at each position."""
    return np.asarray(np.log(_TWIN_SHARE) - log_volume - skirts.log_density(position) - SURPRISE)


def hidden_twins(
    skirts: Mixture, modes: list[Array], probes: Array, arrivals: int, space: Space, rng: np.random.Generator
) -> float:
    """The share of places where a narrower twin of the narrowest mode would show at none of the `probes`.

    `modes` lists each mode's charts. Where the twin's basin is like theirs, some of the `arrivals` of climbs
    from the prior would have met it too. The twin differs from the modes where they differ from each other.
    """
    log_volumes, ndim = _log_volumes(skirts, space), space.ndim
    widest = np.array([own[np.argmax(log_volumes[own])] for own in modes])
    if not np.isfinite(log_volumes[widest]).all():
        return 1.0
    centre, apart = _layout([skirts.charts[index] for index in widest], ndim)
    narrower = apart * min(_NARROWER, _SCATTERS * log_volumes[widest].std() / apart.sum())
    narrowest = widest[np.argmin(log_volumes[widest])]
    log_volume, probes = log_volumes[narrowest] - narrower.sum(), probes[-_MOST_PROBES:]
    places = np.where(apart, space.from_unit(rng.random((_TWINS, ndim))), centre)
    frame, *shape = skirts.charts[narrowest].layers
    at_probes, at_places = (
        Chart(tuple(shape)).to_normal(frame.forward(own.T)[0].T * np.exp(narrower))[0]
        for own in (probes, places)
    )
    # A twin shows at a probe within this squared distance, in its own widths.
    reach = 2 * _depth(skirts, log_volume, probes)
    at_probes = np.ascontiguousarray(at_probes.T)
    seen = [np.any(cdist([place], at_probes, "sqeuclidean") < reach) for place in at_places.T]
    basin = np.exp(log_volume - log_sum(log_volumes[widest])) / 2
    return float(min(1 - np.mean(seen), (1 - basin) ** arrivals))


def _layout(skirts: list[Chart], ndim: int) -> tuple[Array, Array]:
    """The mean of the skirts' centres, and the axes on which those lie apart."""
    points = np.array([_centre_and_steps(own, ndim) for own in skirts])
    centres, moves = points[:, 0], np.abs(points[:, 1:] - points[:, :1])
    # The shorter move of each pair, since the other may cross the seam of an angle.
    widths = np.linalg.norm(np.minimum(moves[:, :ndim], moves[:, ndim:]), axis=1)
    return centres.mean(axis=0), axes_apart(centres, widths)


def _centre_and_steps(chart: Chart, ndim: int) -> Array:
    """The positions of a chart's centre, of one width up each of its axes, and of one down each."""
    return chart.from_normal(np.column_stack([np.zeros(ndim), np.eye(ndim), -np.eye(ndim)]))


def _skirt(chart: Chart) -> Chart:
    """A chart whose widths have collapsed stands for itself."""
    first = chart.layers[0]
    assert isinstance(first, Unbox)
    frame, ndim = Unbox(np.zeros_like(first.probit), first.shift), len(first.shift)
    points = frame.forward(_centre_and_steps(chart, ndim).T)[0]
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        axes = np.subtract(*np.split(points[:, 1:], 2, axis=1)) / 2
        skirt = affine_chart(frame, points[:, 0], axes @ axes.T)
        if np.isfinite(skirt.log_density(skirt.from_normal(np.zeros((ndim, 1))))[0]):
            return skirt
    return chart
