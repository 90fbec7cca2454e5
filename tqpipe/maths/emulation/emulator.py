"""A surrogate of the log target, fitted to every value paid for.

As in VBMC (Acerbi 2018), it is a Gaussian process about a normal, and trusts low values less (Acerbi
2020). Each mode has its own.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import chdtri, log_expit

from tqpipe.arrays import Array
from tqpipe.maths.charts.chart import Chart, charts_from_json
from tqpipe.maths.charts.layers import Linear, Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.emulation.peak import Peak
from tqpipe.maths.emulation.process import Process, tuned
from tqpipe.problem.space import Space

# Values are trusted down to the contour that holds all but this share of a normal.
_TRUSTED_TAIL = 1e-3
# Below it, a value's noise is this times the square of its further depth.
_DEEP_NOISE = 0.02
# Depths beyond the trusted one by more than this count logarithmically, so that a cliff makes no ripples.
_CLIFF = 10.0
# Points beyond this many trusted radii say nothing about the mode; high ones count up to that many.
_FARTHEST, _FARTHEST_HIGH = 3.0, 10.0
# Points this close along each axis, in deviations, count as one. That drops finite differences.
_CLOSEST = 0.06
# The kernel is tuned on this many points, or this many for each coefficient of a quadratic, up to a limit
# that keeps a fit under a second. The process then takes twice as many.
_TUNING_POINTS, _POINTS_A_COEFFICIENT, _MOST_TUNING_POINTS = 250, 1.5, 500
# The emulator may rise this far above the highest value seen, so that it cannot invent a peak.
_HEADROOM = 1.0
# With a deviation beyond this, a rise above the normal is discounted ever more.
_WILD = 3.0
# The odds of being inside a wall are the ratio of two distances to the power of this times the dimension.
_WALL_SHARPNESS = 2.0
# Scores are cut off here, where the density is zero anyway, so that their squares stay finite.
_FAR_SCORE = 1e3
# Modes share out space as Student's t would with these degrees of freedom; normals favour the widest.
# However light, a mode counts for this log share, so that it keeps its own ground.
_FREEDOM, _LEAST_LOG_SHARE = 4.0, -20.0
# The proposal's shares: the usual defensive mixture, each mode's normal broadened, and the prior. With so
# few calls, tails that the charts have not learnt are likelier than in a long run.
_PROPOSAL_SHARES = np.array([0.8, 0.14, 0.06])
# A broadened normal is 1 + this / d times as wide, which keeps its overlap with the mode.
_BROADENING = 4.0


def normal_chart(frame: Unbox, mean: Array, covariance: Array) -> Chart:
    """A normal, whitened so that each score stays nearest its own axis (Kessy, Lewin and Strimmer 2018)."""
    spread = np.sqrt(np.diag(covariance))
    size, turn = np.linalg.eigh(covariance / spread / spread[:, None])
    matrix = (turn / np.sqrt(np.maximum(size, 1e-14))) @ turn.T / spread
    return Chart((frame, Linear(matrix, mean, np.zeros(matrix.shape, dtype=bool))))


def _scores(chart: Chart, position: Array) -> tuple[Array, Array, Array]:
    """Normal scores (n, d), half their squared length, and the chart's log density without that part."""
    frame, linear = chart.layers
    z, opened, _ = frame.forward(position.T)
    scores, scaled, _ = linear.forward(z)
    scores = np.clip(scores.T, -_FAR_SCORE, _FAR_SCORE)
    return scores, 0.5 * np.sum(scores**2, axis=1), np.asarray(opened + scaled)


@dataclass(frozen=True)
class Patch:
    """The emulator about one mode. Over the chart's scores w, the log target is level − w²/2 + process.

    `top` is the highest value seen, and `zeros` are the scores of points where the target is zero.
    """

    chart: Chart
    level: float
    top: float
    process: Process
    zeros: Array

    @classmethod
    def fit(cls, chart: Chart, position: Array, log_target: Array, numbers: Array | None, tune: bool) -> Self:
        """Start from the kernel's `numbers`, and improve them if `tune`."""
        points, square, log_jacobian = _scores(chart, position)
        ndim, height = points.shape[1], log_target - np.maximum(log_jacobian, -1e300)
        trusted = chdtri(ndim, _TRUSTED_TAIL) / 2
        near = square < _FARTHEST**2 * trusted
        top = float(height[near].max(initial=-np.inf))
        if top == -np.inf:
            raise np.linalg.LinAlgError("No value is known near this chart.")
        zeros = points[near & (height == -np.inf)][-_MOST_TUNING_POINTS:]
        near &= height > -np.inf
        near |= (np.abs(top - height) < trusted) & (square < _FARTHEST_HIGH**2 * trusted)
        points, square, depth, cliff = points[near], square[near], top - height[near], trusted + _CLIFF
        softened = cliff + _CLIFF * np.log1p(np.clip(depth / _CLIFF - cliff / _CLIFF, 0, _CLIFF))
        depth = np.minimum(depth, np.maximum(softened, square))
        size = int(
            np.clip(_POINTS_A_COEFFICIENT * (ndim + 1) * (ndim + 2) / 2, _TUNING_POINTS, _MOST_TUNING_POINTS)
        )
        rows = _spread_out(points, depth > cliff, 2 * size)
        usual = float(np.median((square - depth)[rows[depth[rows] <= max(cliff, depth[rows[0]])]]))
        noise = _DEEP_NOISE * np.maximum(depth - trusted, 0) ** 2
        data = points[rows], (square - depth - usual)[rows], noise[rows]
        if tune or numbers is None:
            numbers = tuned(numbers, *(own[:size] for own in data))
        return cls(chart, top + usual, top, Process.given(numbers, *data), zeros)

    def predict(self, position: Array) -> tuple[Array, Array]:
        """The log target and its deviation."""
        scores, square, log_jacobian = _scores(self.chart, position)
        mean, deviation = self.process.predict(scores)
        # Where the process is unsure it gives way to the normal, since a quadratic can run wild.
        doubt = deviation * np.minimum(deviation, 1.0)
        height = self.level - square + mean - np.clip(mean, -doubt, np.maximum(doubt, deviation**2 / _WILD))
        log_target = np.minimum(height, self.top + _HEADROOM) + log_jacobian
        if not len(self.zeros):
            return log_target, deviation
        # A wall would make the process ring, so the nearest neighbours say which side a point is on.
        outside, inside = (KDTree(own).query(scores)[0] + 1e-100 for own in (self.zeros, self.process.points))
        sharpness = _WALL_SHARPNESS * scores.shape[1]
        log_open = log_expit(sharpness * np.log(outside / inside))
        return log_target + log_open, np.hypot(deviation, -np.expm1(log_open))


def _spread_out(points: Array, deep: Array, most: int) -> Array:
    """At most `most` rows with no two close together, newest first and the `deep` ones last."""
    rows = (len(points) - 1 - np.argsort(deep[::-1], kind="stable"))[: 3 * most]
    close = cdist(points[rows], points[rows], "sqeuclidean") < _CLOSEST**2 * points.shape[1]
    return np.asarray(rows[~np.tril(close, -1).any(axis=1)][:most])


@dataclass(frozen=True)
class Emulator:
    """`modes` has a normal chart for each patch, and `fitted` the finer charts that follow the emulator.

    `likeliest` is the highest log likelihood seen: the log target over the `space`'s reference.
    """

    space: Space
    modes: Mixture
    fitted: Mixture
    patches: tuple[Patch, ...] = ()
    likeliest: float = np.inf

    @classmethod
    def of_peaks(cls, space: Space, peaks: list[Peak], position: Array, log_target: Array) -> Self:
        charts = [normal_chart(peak.frame, peak.z, peak.axes @ peak.axes.T) for peak in peaks]
        modes = Mixture.of(charts, np.array([peak.log_mass for peak in peaks]))
        return cls(space, modes, modes)._given([None] * len(peaks), position, log_target, True)

    @classmethod
    def from_json(
        cls, space: Space, stored: dict[str, Any], fitted: Mixture, position: Array, log_target: Array
    ) -> Self:
        modes = Mixture(charts_from_json(stored["charts"]), np.array(stored["log_weights"]))
        return cls(space, modes, fitted)._given(
            list(np.array(stored["numbers"])), position, log_target, False
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "charts": [chart.to_json() for chart in self.modes.charts],
            "log_weights": self.modes.log_weights.tolist(),
            "numbers": [patch.process.numbers.tolist() for patch in self.patches],
        }

    def refitted(self, position: Array, log_target: Array) -> Self:
        numbers = [patch.process.numbers for patch in self.patches]
        return self._given(numbers, position, log_target, True)

    def _given(self, numbers: list[Any], position: Array, values: Array, tune: bool) -> Self:
        home, patches = self.homes(position), []
        for index, (chart, own) in enumerate(zip(self.modes.charts, numbers, strict=True)):
            try:
                patches.append(Patch.fit(chart, position[home == index], values[home == index], own, tune))
            except np.linalg.LinAlgError:
                # Any emulator gives an unbiased estimate, so a plain normal through the best point serves.
                top = float(np.max(values - _scores(chart, position)[2]))
                patches.append(Patch(chart, top, top, Process.blank(position.shape[1]), position[:0]))
        seen = values > -np.inf
        likeliest = float(np.max(values[seen] - self.space.log_reference(position[seen])))
        return replace(self, patches=tuple(patches), likeliest=likeliest)

    def homes(self, position: Array) -> Array:
        """The mode that each point belongs to."""
        if len(self.modes.charts) == 1:
            return np.zeros(len(position), dtype=int)
        logs = []
        for chart, log_weight in zip(self.modes.charts, self.modes.log_weights, strict=True):
            scores, square, log_jacobian = _scores(chart, position)
            tail = 0.5 * (_FREEDOM + scores.shape[1]) * np.log1p(2 * square / _FREEDOM)
            logs.append(max(log_weight, _LEAST_LOG_SHARE) + log_jacobian - tail)
        return np.asarray(np.argmax(logs, axis=0))

    def predict(self, position: Array) -> tuple[Array, Array]:
        """The log target and its deviation."""
        home, predicted = self.homes(position), np.empty((2, len(position)))
        for index, patch in enumerate(self.patches):
            predicted[:, home == index] = patch.predict(position[home == index])
        # A patch's own ceiling would let a broad posterior run on into the prior's tails.
        ceiling = self.likeliest + _HEADROOM + self.space.log_reference(position)
        return np.minimum(predicted[0], ceiling), predicted[1]

    def proposal(self) -> Proposal:
        """A defensive mixture around the fitted charts."""
        space = self.space
        eye = np.eye(space.ndim)
        wider = Linear(eye / (1 + _BROADENING / space.ndim), np.zeros(space.ndim), eye < 0)
        broad = Mixture(tuple(chart.then(wider) for chart in self.modes.charts), self.modes.log_weights)
        usual, prior = Proposal.around(self.fitted, space).mixture, Mixture.of([Chart.of_prior(space)])
        return Proposal(
            Mixture.joined([usual, broad, prior], list(np.log(_PROPOSAL_SHARES))), self.fitted, True
        )
