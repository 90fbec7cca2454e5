"""Fitted charts with a safety net: a heavy-tailed twin for each, and the prior."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tqpipe.arrays import Array, normalised
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.layers import Skew
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.sobol import sobol_blocks
from tqpipe.problem.space import Space

WIDE_SHARE = 0.48
PRIOR_SHARE = 0.02


@dataclass(frozen=True)
class Cover:
    """Points are drawn from `mixture`, whose first charts are those of `fitted`, the surrogate posterior."""

    mixture: Mixture
    fitted: Mixture

    @property
    def has_net(self) -> bool:
        return len(self.mixture.charts) > len(self.fitted.charts)

    @classmethod
    def around(cls, fitted: Mixture, space: Space, evenness: float = 0.25) -> Self:
        """With more `evenness`, from 0 to 1, light charts get more than their share of the points."""
        share = normalised((1 - evenness) * fitted.log_weights)
        charts = [*fitted.charts, *(widened(chart, space.ndim) for chart in fitted.charts), Chart.of_prior(space)]
        weights = np.concatenate([(1 - WIDE_SHARE - PRIOR_SHARE) * share, WIDE_SHARE * share, [PRIOR_SHARE]])
        return cls(Mixture.of(charts, np.log(weights)), fitted)

    @classmethod
    def of_prior(cls, space: Space) -> Self:
        """The published method's single chart."""
        prior = Mixture.of([Chart.of_prior(space)])
        return cls(prior, prior)


def widened(chart: Chart, ndim: int) -> Chart:
    """Heavier tails on every axis; milder in many dimensions, so that the twin still overlaps its chart."""
    values = np.zeros((6, ndim))
    values[2] = -np.log1p(1.8 / np.sqrt(ndim + 1))
    values[4] = -np.log1p(0.15 / np.sqrt(ndim))
    return chart.then(Skew(values))


def draw(mixture: Mixture, n: int, ndim: int, rng: np.random.Generator) -> Array:
    """`n` evenly spread positions from a mixture."""
    edges = np.floor(rng.random() + n * np.cumsum(np.exp(mixture.log_weights))).astype(int)
    counts = np.diff(np.minimum(edges, n), prepend=0)
    return mixture.from_cube(np.repeat(np.arange(len(counts)), counts), sobol_blocks(counts, ndim, rng))
