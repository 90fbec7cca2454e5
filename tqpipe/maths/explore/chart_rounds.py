"""Rounds of drawing from the charts and refitting them."""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.proposal import Proposal, draw
from tqpipe.maths.explore.brief import Brief
from tqpipe.maths.explore.history import History
from tqpipe.maths.explore.scouting import Scout
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.islands import Effort, first_pieces, refit
from tqpipe.maths.fitting.polish import MANY_CHARTS
from tqpipe.maths.partition.collapse import Collapse

# Light charts get more than their share of a round's points, so that they can be refitted too.
_EVENNESS = 0.6
# A round that raises the mass by this much, in log, shows that some is still being found.
_RISE = 0.05
# Charts creep up a slope if each of so many rounds in a row adds this much.
_CREEPING_ROUNDS, CREEP = 3, 0.03
# A misfit above POOR is never settled, and one below FINE always is; between, it must have stopped falling.
POOR, _FINE, _STILL_FALLING = 0.3, 0.01, 0.6
# Below this misfit, further rounds gain the estimate less than their calls cost it.
_CLOSE = 0.05
# A refit is dropped if it multiplies a poor misfit by the first factor, or a fair one by the second.
_SPOILT, _WORSENED = 2.0, 1.1
# A search among the kinds of chart is costly, so it needs this many times the points of the last one.
_MORE_POINTS = 1.6
# It also needs this misfit, by round. The second round is the first with points from refitted charts, and
# so the best chance to gain digits.
_WORTH_A_SEARCH = {1: 0.1, 2: 3e-4, 3: 0.1}
# Many charts take seconds to search among or polish, and gain no digit. So each is left out if the misfit
# would give about this error of log Z with plain random points. Sobol points do two or three times as well.
_NO_SEARCH_BELOW, _NO_POLISH_BELOW = 3e-3, 1.4e-3
# Above this variance of the weights, pieces leave gaps whose rare points spoil that forecast. They then get
# one search however many calls the estimate has, or more calls would give a worse result.
_GAPPED = 0.05
# A few charts are quicker, and their search is left out below this error. One alone always has its search.
_NO_SEARCH_OF_FEW_BELOW = 7e-4
# So many charts are searched among in about a second.
QUICKLY_REFITTED = 12
# The points of a collapsed search are capped until they count as so many, lest one decide the fit.
_COLLAPSED_WORTH = 50
# A search among many charts is stuck if it leaves this share of a misfit above that one.
_STUCK_SHARE, _STUCK_ABOVE = 0.9, 0.15


def _forecast(misfit: float, calls: int) -> float:
    """The error of log Z from plain random points, since the weights' variance is about twice the misfit."""
    return float(np.sqrt(2 * misfit / calls))


def worth_polishing(charts: int, misfit: float, calls: int) -> bool:
    """Whether finer work on the charts would pay, for an estimate with so many `calls`; 0 if not known."""
    return charts < MANY_CHARTS or not calls or _forecast(misfit, calls) > _NO_POLISH_BELOW


class ChartRounds:
    """`foreseen` is the charts' misfit on the last round before they were refitted, and `misfit` after."""

    def __init__(self, scout: Scout, draws: Cloud, log_mass: float, brief: Brief) -> None:
        self.scout, self.cloud = scout, draws
        self._search: Effort = "search" if brief.bend else "affine"
        self._afterwards, self._supplied = brief.afterwards, brief.supplied
        self.history = History(draws, log_mass)
        self.done = self.calm = self._searched_at = self._finds_weighed = 0
        self.misfit = self.foreseen = np.inf
        self.rising = self._stuck = self._regrouped = False
        self.collapse: Collapse | None = None
        self.collapse_tried = False
        self._log_masses: list[float] = []

    def draw(self, size: int) -> tuple[Array, Array]:
        scout, space = self.scout, self.scout.space
        mixture = Proposal.around(scout.fitted, space, _EVENNESS).mixture
        position = draw(mixture, size, space.ndim, scout.rng)
        values = scout.terrain.evaluate(position)
        self.history.add(mixture, position, values)
        self.cloud, log_mass = self.history.cloud()
        self._log_masses.append(log_mass)
        self.rising, scout.log_mass = log_mass > scout.log_mass + _RISE or self._creeping, log_mass
        self.done, self._finds_weighed = self.done + 1, len(scout.finds)
        self.misfit = self.foreseen = self._misfit()
        return position, values

    def take_over(self, collapse: Collapse) -> None:
        """Put the points of a collapsed search in place of the sampler's draws."""
        self.history = self.history.with_draws(
            collapse.cloud().flattened(_COLLAPSED_WORTH), collapse.log_mass
        )
        self.collapse, self.cloud = collapse, self.history.cloud()[0]
        self.misfit = self.foreseen = self._misfit()

    def refit(self, afresh: bool = False, eager: bool = False) -> None:
        """`afresh` first clusters the points anew, since charts that began badly stay so.

        An `eager` refit searches among the kinds of chart, however lately that was done.
        """
        scout = self.scout
        charts = len(scout.fitted.charts)
        many = charts >= MANY_CHARTS
        # Far from the bulk, a chart of the wrong kind can match every point and end just beyond them.
        afresh = afresh or self._stuck or (self._creeping and not many)
        error = _forecast(self.foreseen, self._afterwards) if charts > 1 and self._afterwards else np.inf
        effort: Effort = "polish" if worth_polishing(charts, self.foreseen, self._afterwards) else "weigh"
        due = eager or self.done >= _MORE_POINTS * self._searched_at or (self.rising and self.foreseen > POOR)
        imprecise = error > (_NO_SEARCH_BELOW if many else _NO_SEARCH_OF_FEW_BELOW)
        due = due and self.foreseen > _WORTH_A_SEARCH.get(self.done, _FINE)
        if afresh or due and (imprecise or (not self._searched_at and self._variance() > _GAPPED)):
            effort, self._searched_at = self._search, self.done
        self._fit(effort, afresh)
        # An island of very many charts has too many numbers to polish, and no single chart rivals it.
        futile = self.misfit > max(_STUCK_ABOVE, _STUCK_SHARE * self.foreseen)
        self._stuck = futile and charts > QUICKLY_REFITTED and effort == self._search and not self._regrouped
        self._regrouped |= self._stuck
        unsettled = self.foreseen > min(POOR, max(_FINE, self.misfit / _STILL_FALLING))
        if unsettled or self.expanding:
            self.calm = int(self.done == 1)
        else:
            # Given draws show where the mass is, so one round is enough to confirm a close fit.
            confirmed = self._supplied and self.done > 1 and self.foreseen < _CLOSE and not scout.finds
            self.calm += 1 + confirmed

    def last_search(self) -> None:
        """Search among the kinds of chart on all the points, if that is quick and the error asks for it."""
        scout = self.scout
        slow = self.done == self._searched_at or len(scout.fitted.charts) >= MANY_CHARTS
        error = _NO_SEARCH_BELOW if slow else _NO_SEARCH_OF_FEW_BELOW
        imprecise = self._afterwards > 0 and self.calls_for(error) > self._afterwards
        if self.done > 1 and imprecise and len(scout.fitted.charts) <= QUICKLY_REFITTED:
            before, self.foreseen = scout.fitted, self.misfit
            self._fit(self._search, afresh=False)
            if len(scout.uncharted_images()):  # No calls are left to look into those.
                scout.fitted, self.misfit = before, self.foreseen

    @property
    def expanding(self) -> bool:
        """Whether the last round met mass that the charts had hardly reached."""
        return self.rising or self.history.at_frontier(self.scout.log_mass)

    @property
    def unweighed_finds(self) -> int:
        """The peaks that the rounds' points show nothing of: after a round, unforeseen ones that add mass."""
        if not self.done:
            return len(self.scout.finds)
        added = self.scout.log_mass > self._log_masses[-1] + _RISE
        return sum(added and not find.foreseen for find in self.scout.finds[self._finds_weighed :])

    def calls_for(self, error: float) -> float:
        """The estimate's calls for this error of log Z, with the charts as they are."""
        return (_forecast(self.misfit, 1) / error) ** 2

    def _fit(self, effort: Effort, afresh: bool) -> None:
        scout, before = self.scout, self.scout.fitted
        start = first_pieces(self.cloud, scout.space, scout.rng) if afresh else before
        scout.fitted = refit(start, self.cloud, scout.space, scout.rng, effort)
        self.misfit = self._misfit()
        # Islands are fitted apart, on some of the points and on capped weights, so the whole can be worse.
        if self.misfit > self.foreseen * (1 if afresh else _SPOILT if self.foreseen > POOR else _WORSENED):
            scout.fitted, self.misfit = before, self.foreseen

    @property
    def _creeping(self) -> bool:
        rises = np.diff(self._log_masses)[-_CREEPING_ROUNDS:]
        return bool(len(rises) == _CREEPING_ROUNDS and rises.min() > CREEP)

    def _variance(self) -> float:
        """That of the last round's weights, less the charts' own part, as all the points so far tell it."""
        held, log_fitted = self.cloud.weight > 0, self.scout.fitted.log_density(self.cloud.position)
        log_target = self.cloud.log_target[held] - self.cloud.log_mass(log_fitted)
        with np.errstate(all="ignore"):
            ratio = np.exp(log_target - self.history.log_latest[held])
            return float(self.cloud.weight[held] @ (np.expm1(log_fitted[held] - log_target) ** 2 * ratio))

    def _misfit(self) -> float:
        return self.cloud.misfit(self.scout.fitted.log_density(self.cloud.position))[0]
