"""Weighted charts: a density, and a partition of unity among their cubes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tqpipe.arrays import Array, log_sum
from tqpipe.maths.charts.chart import Chart, Shared

# Points go through a chart in blocks that stay in the processor's cache.
_BLOCK = 2048
# A table of charts by points is held for this many points at a time, to bound the memory.
_TABLE_POINTS = 32 * _BLOCK
# Charts with less than this share of the heaviest one's mass cannot matter.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Mixture:
    charts: tuple[Chart, ...]
    log_weights: Array

    @classmethod
    def of(cls, charts: Sequence[Chart], log_weights: Array | None = None) -> Self:
        """Weights may have any scale, and are equal by default."""
        logs = np.zeros(len(charts)) if log_weights is None else np.asarray(log_weights, dtype=float)
        # Peaks whose shapes collapsed, as on a step, may all have no mass, and then count alike.
        logs = logs - logs.max() if logs.max() > -np.inf else np.zeros(len(charts))
        return cls(tuple(charts), logs - log_sum(logs))

    @classmethod
    def joined(cls, parts: Sequence["Mixture"], log_masses: Sequence[float]) -> Self:
        logs = [part.log_weights + mass for part, mass in zip(parts, log_masses, strict=True)]
        return cls.of([chart for part in parts for chart in part.charts], np.concatenate(logs))

    @property
    def size(self) -> int:
        return sum(chart.size + 1 for chart in self.charts)

    def subset(self, members: Array) -> "Mixture":
        return Mixture.of([self.charts[index] for index in members], self.log_weights[members])

    def without_negligible(self) -> "Mixture":
        return self.subset(np.flatnonzero(self.log_weights > self.log_weights.max() + np.log(_NEGLIGIBLE)))

    def log_chart_densities(self, position: Array, distances: Array | None = None) -> Array:
        """Each chart's own log density, (charts, n). The same pass can fill in their `distances`."""
        logs = np.empty((len(self.charts), len(position)))
        for start in range(0, len(position), _BLOCK):
            block = position[start : start + _BLOCK]
            shared: Shared = {}
            logs[:, start : start + _BLOCK] = [chart.log_density(block, shared) for chart in self.charts]
            if distances is not None:
                distances[:, start : start + _BLOCK] = [
                    chart.distance(block, shared) for chart in self.charts
                ]
        return logs

    def log_density(self, position: Array) -> Array:
        blocks = np.array_split(position, len(position) // _TABLE_POINTS + 1)
        return np.concatenate(
            [log_sum(self.log_chart_densities(b) + self.log_weights[:, None], 0) for b in blocks]
        )

    def shares(self, position: Array, distances: Array | None = None) -> tuple[Array, Array]:
        """Each chart's share of the density (zero where there is none), and the log density."""
        logs = self.log_chart_densities(position, distances) + self.log_weights[:, None]
        total = log_sum(logs, axis=0)
        return np.exp(logs - np.where(total > -np.inf, total, 0.0)), total

    def from_cube(self, chart: Array, u: Array) -> Array:
        position = np.empty(u.shape)
        for index, own in enumerate(self.charts):
            rows = np.flatnonzero(chart == index)
            for start in range(0, len(rows), _BLOCK):
                block = rows[start : start + _BLOCK]
                position[block] = own.from_cube(u[block])
        return position

    def to_cube(self, position: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Give each point to a chart, at random by share, and place it in that chart's cube."""
        shares, _ = self.shares(position)
        chart = np.minimum(
            (np.cumsum(shares, axis=0) < rng.random(len(position))).sum(axis=0), len(shares) - 1
        )
        u = np.empty(position.shape)
        for index in np.unique(chart):
            u[chart == index] = self.charts[index].to_cube(position[chart == index])
        return chart, u

    def stepped(self, step: Array) -> "Mixture":
        """Each chart's numbers move, followed in `step` by its log weight."""
        pieces = np.split(step, np.cumsum([chart.size + 1 for chart in self.charts])[:-1])
        charts = [chart.stepped(piece[:-1]) for chart, piece in zip(self.charts, pieces, strict=True)]
        return Mixture.of(charts, self.log_weights + [piece[-1] for piece in pieces])
