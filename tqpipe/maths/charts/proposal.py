"""The importance proposal: a defensive mixture (Hesterberg 1995) of charts, wide twins and the prior."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tqpipe.arrays import Array, normalised
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.layers import Linear, Skew
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.scored import ScoredChart
from tqpipe.maths.charts.tree import TreeChart
from tqpipe.maths.charts.triangular import Triangular
from tqpipe.maths.stats.sobol import sobol_blocks, sobol_points
from tqpipe.problem.space import Space

# Half the points are defensive. That at most doubles a weight, and the control variate wins most back.
DEFENSIVE_SHARE = 0.5
# The prior's share bounds every weight by 50 times the likelihood. It seldom meets mass, so it is small.
_PRIOR_SHARE = 0.02
_WIDE_SHARE = DEFENSIVE_SHARE - _PRIOR_SHARE
# Beside trees, hotter trees take this share. The charts stay, with a small part, for later refinement.
_HOT_SHARE, _CHART_PART, _CHARTS_KEPT = 0.35, 0.06, 24
# Of a bent chart's wide share, the loosened twin takes the smaller part, as it fits less well.
_LOOSE_PART = 0.35
# A chart's first layers are Unbox, Linear and its first bend.
_LAYERS_TO_BEND = 3
# A loosened twin is scaled on this many points, so that their farther 5% quantile has this score. That is
# near a normal's 1.64.
_SCALING_POINTS, _SCORE_AT_5_PERCENT = 256, 1.5
# Scores this large mean that the bend overflows on the chart's own draws, and can make no twin.
_OVERFLOWING = 1e12
# A twin's extra tail power and width. They fall as 1 / sqrt(d), which keeps its overlap with the chart.
_EXTRA_TAIL, _EXTRA_WIDTH = 1.8, 0.15


@dataclass(frozen=True)
class Proposal:
    """Points are drawn from `mixture`, whose first charts are those of `fitted`, the surrogate posterior.

    A proposal that is not `defensive` is only a change of coordinates, and makes no claim to be a surrogate.
    """

    mixture: Mixture
    fitted: Mixture
    defensive: bool = False

    @classmethod
    def around(cls, fitted: Mixture, space: Space, evenness: float = 0.25) -> Self:
        """With more `evenness`, from 0 to 1, light charts get more than their share of the points."""
        shares = np.maximum(normalised((1 - evenness) * fitted.log_weights), 1e-300)
        charts, weights = list(fitted.charts), list((1 - DEFENSIVE_SHARE) * shares)
        for chart, share in zip(fitted.charts, shares, strict=True):
            loose = _loosened(chart, space.ndim)
            twins = [(chart, 1 - _LOOSE_PART), (loose, _LOOSE_PART)] if loose else [(chart, 1.0)]
            charts += [_widened(twin, space.ndim) for twin, _ in twins]
            weights += [_WIDE_SHARE * share * part for _, part in twins]
        return cls(
            Mixture.of([*charts, Chart.of_prior(space)], np.log([*weights, _PRIOR_SHARE])),
            fitted,
            defensive=True,
        )

    @classmethod
    def of_trees(cls, cold: list[ScoredChart], hot: list[ScoredChart], charts: Mixture, space: Space) -> Self:
        """Trees for the posterior and for hotter ones, with the heaviest of the charts that they replace."""
        charts = charts.subset(np.argsort(-charts.log_weights)[:_CHARTS_KEPT])
        fitted = Mixture.joined([charts, Mixture.of(cold)], np.log([_CHART_PART, 1 - _CHART_PART]).tolist())
        shares = np.log([1 - _HOT_SHARE - _PRIOR_SHARE, _HOT_SHARE, _PRIOR_SHARE]).tolist()
        mixture = Mixture.joined([fitted, Mixture.of(hot), Mixture.of([Chart.of_prior(space)])], shares)
        return cls(mixture, fitted, defensive=True)

    @property
    def trees(self) -> list[TreeChart]:
        return [chart for chart in self.fitted.charts if isinstance(chart, TreeChart)]

    @property
    def smooth(self) -> Mixture:
        """The fitted charts, without any trees or chains."""
        return self.fitted.subset(
            np.flatnonzero([not isinstance(own, ScoredChart) for own in self.fitted.charts])
        )

    @classmethod
    def of_prior(cls, space: Space) -> Self:
        """The published method's single chart."""
        prior = Mixture.of([Chart.of_prior(space)])
        return cls(prior, prior)


def _loosened(chart: Chart, ndim: int) -> Chart | None:
    """The chart up to its first bend, rescaled; None if it has no layers after a bend.

    The later layers can raise a wall where the points merely stop, and mass behind it would stay unseen.
    """
    kinds = [type(layer) for layer in chart.layers]
    if Triangular not in kinds[:_LAYERS_TO_BEND] or len(kinds) == _LAYERS_TO_BEND:
        return None
    bare = Chart(chart.layers[:_LAYERS_TO_BEND])
    scores = bare.to_normal(chart.from_cube(sobol_points(_SCALING_POINTS, ndim, np.random.default_rng(0))))[0]
    low, middle, high = np.quantile(np.nan_to_num(scores), [0.05, 0.5, 0.95], axis=1)
    if not max(np.abs(low).max(), np.abs(high).max()) < _OVERFLOWING:
        return None
    spread = np.maximum(np.maximum(high - middle, middle - low), 1e-6) / _SCORE_AT_5_PERCENT
    return bare.then(Linear(np.diag(1 / spread), middle, np.zeros((ndim, ndim), dtype=bool)))


def _widened(chart: Chart, ndim: int) -> Chart:
    """Heavier tails on every axis; milder in many dimensions, so that the twin still overlaps its chart."""
    values = np.zeros((6, ndim))
    _, _, log_power, _, log_outer, _ = values
    log_power[:] = -np.log1p(_EXTRA_TAIL / np.sqrt(ndim + 1))
    log_outer[:] = -np.log1p(_EXTRA_WIDTH / np.sqrt(ndim))
    return chart.then(Skew(values))


def draw(mixture: Mixture, n: int, ndim: int, rng: np.random.Generator) -> Array:
    """`n` evenly spread positions from a mixture."""
    edges = np.floor(rng.random() + n * np.cumsum(np.exp(mixture.log_weights))).astype(int)
    counts = np.diff(np.minimum(edges, n), prepend=0)
    return mixture.from_cube(np.repeat(np.arange(len(counts)), counts), sobol_blocks(counts, ndim, rng))
