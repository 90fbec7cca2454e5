"""The budget plan: how many likelihood calls each stage may spend. No other module shares them out."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from tqpipe.errors import BudgetError

# Calls that Integrate leaves over, so that Diagnose can evaluate some points a second time.
REPEATED_CALLS = 3
# A pilot's error is good to about a quarter with this many points.
_PILOT_CALLS = 1024
# Two points in each of eight scrambles; and eight times that for a leaf that is to pay its way.
_PILOT_CALLS_A_LEAF, _CALLS_A_LEAF = 16, 128
# Following up a batch's lone heavy points takes this share, up to this many calls for each of d + 2. In a
# batch below that size, no point is lone.
_FOLLOW_UP_SHARE, _FOLLOW_UP, _FEWEST_TO_FOLLOW_UP = 0.08, 100, 4000
# Over the hard axes alone it needs no climb, and takes this share of so many points or more.
_COLLAPSED_FOLLOW_UP, _FEWEST_COLLAPSED = 0.04, 600
# Backends that cannot pace themselves need more of the budget to arrive.
_SAMPLER_SHARE, _SLOW_SAMPLER_SHARES = 0.3, {"emcee": 0.4, "dynesty": 0.4}
# Tempering with chains of trees does the trees' work too, and stops once it is done: it may take more.
_STEPPED_GROWTH = 1.5
# That allows three tries at finding any likelihood, and leaves enough to integrate a small region.
_NOTHING_FOUND_SHARE = 0.75
# A sound surrogate uses about half of this allowance, and the rest passes on to Integrate.
_REFINE_SHARE = 0.65
_FEWEST_SAMPLER_CALLS = 8
# On fewer calls than this, and than that many an axis, tempering often loses a whole mode.
_THIN_SAMPLER, _THIN_SAMPLER_AN_AXIS = 3000, 750
# The latent method's search and fit; it passes on what it does not need, which is mostly over half.
_LATENT_SHARE = 0.55
_LATENT_PLENTY = (100_000, 200)
# Its first round towards a target, without and with gradients. Mostly it needs far less.
_LATENT_ROUNDS = {False: 25_000, True: 50_000}
_LATENT_ROUND_AN_AXIS = 20
# A surveyed line needs this many calls for a ladder to each end and a coarse mesh, and gains little past
# the third figure.
_FEWEST_FINITE_LINE_CALLS, _FEWEST_INFINITE_LINE_CALLS, _MOST_LINE_CALLS = 300, 500, 6000
# The check of a survey sees a miss of some 20% with the first, and of under 1% with the second.
_FEWEST_CHECKING_CALLS, _AMPLE_CHECKING_CALLS = 150, 2000
# Exploring gains little past this many calls, or that many for each parameter: for Sampler, and ActiveRefine.
_SAMPLER_PLENTY, _REFINE_PLENTY = (100_000, 10_000), (50_000, 5_000)
# ActiveRefine's overtime, and its pilot for a plain integral, as shares of its calls.
_OVERTIME_SHARE, _BOX_PILOT_SHARE = 1 / 3, 0.4
# A plain integral's Sampler and ActiveRefine take these shares up to these calls, given so many an axis.
_PLAIN_SHARES, _PLAIN_MOST, _PLAIN_CALLS_AN_AXIS = (0.1, 0.24), (30_000, 80_000), 1000

# Budgets in units of d + 2 calls, as PyVBMC counts them. A short run can afford its whole search at
# SEARCHED. Below SHORT it beats tempering, which is sound from SOUND and searches well from AMPLE.
_SEARCHED, _SHORT, _SOUND, _AMPLE = 300, 400, 1000, 4000
# Beyond this many parameters an emulator adds little to the peak's normal, and tempering takes over sooner.
_EMULATED_AXES, _SHORT_IN_MANY_AXES = 30, 100
# The first climb may take this share of a short run, since nothing can be said until it ends.
_CLIMB_SHARE = 0.7
# Before it, a joint density's scales may take this many calls, in those units: two sweeps of the axes.
_SHORT_FRAME = 25
# The whole search's share rises with the budget, in those units: few calls are enough for precision.
_SEARCH_BUDGETS, _SEARCH_SHARES = (50, 100, 200, 300), (0.3, 0.55, 0.75, 0.86)
# It leaves this many calls for each coefficient of a quadratic, and an unfinished climb this share of all.
_CALLS_A_COEFFICIENT, _KEPT_FROM_OVERTIME = 7, 0.2
# The emulator learns from this share of the rest, and gains little past this many calls in those units.
_LEARNING_SHARE, _MOST_LEARNING = 0.5, 50
# A posterior as broad as its prior is hard to emulate, and fresh points do more for it.
_BROAD_LEARNING_SHARE = 0.2
# From this budget, in those units, charts fit it better, and serve until a short run could be reliable.
_BROAD_TEMPERED_FROM = 100
# Fewer fresh points give no error bar.
FEWEST_FRESH_CALLS = 3
# An emulator's error shows in a smaller pilot, whose points are worth the verdict's 50 with some to spare.
_EMULATED_PILOT_CALLS, _EMULATED_PILOT_AN_AXIS = 120, 10
# Each round of a run with a target brings the calls to this many times as many. The last round's are then
# most of them, and there are few rounds in which a wrong result could pass by luck.
_GROWTH = 4
# A smooth posterior may have this many short rounds first, which together cost about one run of tempering.
_SHORT_ROUNDS = 3
# A run that is carried on samples afresh if it has this many times the calls that it has spent.
_RESAMPLING_GROWTH = 10
# Fewer further calls than this would change nothing.
_FEWEST_MORE_CALLS = 32
# A survey's parts of the budget: on one axis, where it does the integral; for a plain box; and otherwise.
_LINE_SURVEY, _BOX_SURVEY, _OPEN_SURVEY = Fraction(4, 5), Fraction(1, 10), Fraction(1, 4)
# A line's first mesh takes this part of its calls, and leaves the rest for the panels that turn out rough.
_FIRST_MESH = Fraction(11, 20)
# Checking a survey takes this part of the budget; Sampler and ActiveRefine each explore with that part of it.
_CHECKING, _EXPLORING_IN_A_CHECK = Fraction(1, 10), Fraction(1, 8)


@dataclass(frozen=True)
class Exploration:
    """Calls for Sampler and ActiveRefine; None leaves a stage to its default share."""

    sampler: int | None = None
    refine: int | None = None


@dataclass(frozen=True)
class Allowance:
    """ActiveRefine's calls: its own, more while mass still turns up, and a pilot among single charts."""

    calls: int
    overtime: int
    pilot: int


@dataclass(frozen=True)
class ShortPlan:
    """ActiveRefine's calls in a short run, where it was `asked` to cap them and `left` are left."""

    asked: int | None
    spent: int
    left: int
    ndim: int

    @property
    def _could_pass(self) -> bool:
        return self.spent + self.left >= _SEARCH_BUDGETS[2] * (self.ndim + 2)

    def search(self, promised: int, broad: bool = False) -> tuple[int, int]:
        """Calls for the search, and more to finish the highest climb. Learning is `promised` some."""
        budget, coefficients = self.spent + self.left, (self.ndim + 1) * (self.ndim + 2) // 2
        share = float(np.interp(budget / (self.ndim + 2), _SEARCH_BUDGETS, _SEARCH_SHARES))
        if broad and not self._could_pass:
            # Prior draws have searched a broad posterior already, and it is the hardest to emulate.
            share = _SEARCH_SHARES[0]
        kept = max(int((1 - share) * budget), min(_CALLS_A_COEFFICIENT * coefficients, 2 * budget // 3))
        most = (
            self.left - REPEATED_CALLS - FEWEST_FRESH_CALLS if self.asked is None else self.asked
        ) - promised
        last = min(kept, int(_KEPT_FROM_OVERTIME * budget))
        calls, with_overtime = (max(min(self.left - part, most), 0) for part in (kept, last))
        return calls, with_overtime - calls

    def learning(self, searched: int, broad: bool = False) -> int:
        """Calls for the emulator, once the search has taken `searched`."""
        if self.asked is not None:
            return self.asked - searched
        rest = max(self.left - searched - REPEATED_CALLS - FEWEST_FRESH_CALLS, 0)
        share = _BROAD_LEARNING_SHARE if broad else _LEARNING_SHARE
        calls = min(int(share * rest), _MOST_LEARNING * (self.ndim + 2))
        # A run that could be reliable keeps enough fresh points to be so.
        return min(calls, max(rest - _EMULATED_PILOT_CALLS, calls // 2)) if self._could_pass else calls


def searched_budget(ndim: int) -> int:
    """A budget at which a short run can search a smooth posterior, and so be reliable."""
    return _SEARCHED * (ndim + 2)


def sound_budget(ndim: int) -> int:
    """A budget at which tempering suits a posterior of simple shape."""
    return _SOUND * (ndim + 2)


def ample_budget(ndim: int) -> int:
    """A budget at which to begin searching a rough posterior."""
    return _AMPLE * (ndim + 2)


def is_short(budget: int, ndim: int) -> bool:
    """Whether to climb and emulate, rather than temper and fit charts."""
    return budget < (_SHORT if ndim <= _EMULATED_AXES else _SHORT_IN_MANY_AXES) * (ndim + 2)


def least_budget(backend: str | None, ndim: int) -> int:
    """A climb needs a few slopes, given samples a few checks, and the others a small population."""
    return {"climb": 12 + 4 * ndim, "given": 60}.get(backend or "", 60 + 20 * ndim)


def checked_calls_left(stage: str, calls: int | None, left: int) -> None:
    if calls is not None and calls > left:
        raise BudgetError(
            f"{stage}(calls={calls:,}) exceeds the {left:,} calls left. Lower calls, or raise budget."
        )


def _damped(calls: int, plenty: tuple[int, int], ndim: int) -> float:
    """Past `plenty`, the calls for exploring grow only as a square root."""
    return float(min(calls, np.sqrt(calls * max(plenty[0], plenty[1] * ndim))))


def sampler_share(backend: str | None, budget: int, ndim: int) -> int:
    share = {"climb": _CLIMB_SHARE, **_SLOW_SAMPLER_SHARES}.get(backend or "", _SAMPLER_SHARE)
    return int(share * _damped(budget, _SAMPLER_PLENTY, ndim))


def sampler_calls(backend: str | None, asked: int | None, budget: int, ndim: int) -> int:
    least = least_budget(backend, ndim)
    sound = searched_budget(ndim) if backend == "climb" else sound_budget(ndim)
    if asked is None and budget < least:
        raise BudgetError(
            f"A budget of {budget:,} likelihood calls is too small for {ndim} parameters. "
            f"Raise budget to at least {least:,}; {sound:,} is a sound start."
        )
    calls = asked or min(sampler_share(backend, budget, ndim), budget - REPEATED_CALLS - FEWEST_FRESH_CALLS)
    if not _FEWEST_SAMPLER_CALLS <= calls <= budget:
        raise BudgetError(
            f"Sampler(calls={calls:,}) must lie between {_FEWEST_SAMPLER_CALLS} and the budget of "
            f"{budget:,}. Change calls, or raise budget."
        )
    return calls


def calls_if_nothing_found(budget: int) -> int:
    """The most calls that tempering may take, starting again while the likelihood is zero everywhere."""
    return int(_NOTHING_FOUND_SHARE * budget)


def calls_if_stepped(asked: int | None, calls: int) -> int:
    return calls if asked else int(_STEPPED_GROWTH * calls)


def calls_if_broad(budget: int, ndim: int) -> int:
    """Calls for tempering, should a short run's posterior prove broad; 0 if it is to be emulated anyway."""
    tempers = _BROAD_TEMPERED_FROM <= budget / (ndim + 2) < _SEARCH_BUDGETS[2]
    return sampler_share("tempered", budget, ndim) if tempers else 0


def frame_calls(backend: str | None, sampler_calls: int, ndim: int) -> int:
    """The most that the search for a joint density's scales may take from the sampler."""
    return min(sampler_calls // 2, _SHORT_FRAME * (ndim + 2)) if backend == "climb" else sampler_calls // 2


def is_thin(sampler_calls: float, ndim: int) -> bool:
    return sampler_calls < min(_THIN_SAMPLER, _THIN_SAMPLER_AN_AXIS * ndim)


def latent_calls(asked: int | None, left: int, ndim: int) -> int:
    """The calls for finding a hierarchy's structure and fitting its chart."""
    return min(asked, left) if asked else int(_LATENT_SHARE * _damped(left, _LATENT_PLENTY, ndim))


def fewest_latent_calls(ndim: int) -> int:
    """One probe of the structure, a climb and a pilot."""
    return 1500 + 3 * ndim


def refine_share(left: int, ndim: int) -> int:
    return int(_REFINE_SHARE * _damped(left, _REFINE_PLENTY, ndim))


def refine_allowance(asked: int | None, rounds: int | None, left: int, ndim: int, signed: bool) -> Allowance:
    calls = refine_share(left, ndim) if asked is None else asked
    # Only a plain integral may be better off in one chart that fills its box.
    pilot = int(_BOX_PILOT_SHARE * calls) if signed else 0
    # What damping holds back from a large budget is still there for a search or trees that need it.
    overtime = int(max(_OVERTIME_SHARE * calls, _REFINE_SHARE * left - calls))
    return Allowance(calls - pilot, overtime if asked is None and not rounds else 0, pilot)


def leaf_splitting_calls(points: int, leaves: int, left: int) -> int:
    """A quarter of all points, as published, provided that every leaf can still have two calls."""
    return max(0, min(points // 3, (left - 2 * leaves) // 4))


def most_leaves(left: int) -> int:
    return left // _CALLS_A_LEAF


def integrate_calls(asked: int | None, points_per_leaf: int | None, left: int) -> int:
    return asked or (left if points_per_leaf else max(left - REPEATED_CALLS, 0))


def follow_up_calls(calls: int, ndim: int) -> int:
    """Those of a batch on a rough posterior that are held back, in case it meets lone heavy points."""
    return 0 if calls < _FEWEST_TO_FOLLOW_UP else min(int(_FOLLOW_UP_SHARE * calls), _FOLLOW_UP * (ndim + 2))


def follow_up_points(points: int) -> int:
    """The same for a batch over the hard axes alone, whose points take many calls each."""
    return int(_COLLAPSED_FOLLOW_UP * points) if points >= _FEWEST_COLLAPSED else 0


def pilot_calls(leaves: int, ndim: int, emulated: bool) -> int:
    if emulated:
        return _EMULATED_PILOT_CALLS + _EMULATED_PILOT_AN_AXIS * ndim
    return max(_PILOT_CALLS, _PILOT_CALLS_A_LEAF * leaves)


def latent_round(gradient: bool, ndim: int) -> int:
    """The least first round in which a hierarchy can be found and fitted."""
    return max(_LATENT_ROUNDS[gradient], _LATENT_ROUND_AN_AXIS * ndim)


def first_round(backend: str | None, fixed: int, budget: int, ndim: int) -> int:
    """With a target the budget is a ceiling, so the run starts small. Stages' own caps come to `fixed`."""
    if backend == "climb" and is_short(searched_budget(ndim), ndim):
        return min(fixed + searched_budget(ndim), budget)
    start = ample_budget(ndim) if backend in _SLOW_SAMPLER_SHARES else sound_budget(ndim)
    return _rounded_up(fixed + start, budget)


def next_round(reached: int, search_rough: bool, budget: int, ndim: int) -> int:
    """The cap on all calls in the round after one capped at `reached`."""
    return _rounded_up(max(_GROWTH * reached, reached + ample_budget(ndim) if search_rough else 0), budget)


def next_short_round(spent: int, budget: int, ndim: int) -> int | None:
    """The cap for a short run that goes on as one; None once it has had its chance."""
    more = searched_budget(ndim)
    return min(spent + more, budget) if spent <= (_SHORT_ROUNDS - 1) * more else None


def _rounded_up(calls: int, budget: int) -> int:
    """A last round smaller than the one before would search less well, so they are made one."""
    return budget if budget < 2 * calls else calls


def worth_carrying_on(spent: int, budget: int) -> bool:
    """Whether a further batch would have the two calls for each leaf that it needs."""
    return budget - spent >= max(_FEWEST_MORE_CALLS, 2 * most_leaves(spent) + REPEATED_CALLS)


def worth_searching(spent: int, more: int, ndim: int) -> bool:
    """Searching again gives up the estimate so far, so it needs the calls to make one about as good."""
    return more >= max(min(spent // 2, sound_budget(ndim)), least_budget("climb", ndim))


def worth_resampling(spent: int, more: int) -> bool:
    return more >= _RESAMPLING_GROWTH * spent


def for_plain_integral(budget: int, ndim: int, surveyed: int = 0) -> Exploration:
    """Exploring takes a third at most, with the survey: integrands are seldom as peaked as likelihoods."""
    if budget < _PLAIN_CALLS_AN_AXIS * ndim:
        return Exploration()
    left = max(budget - 3 * surveyed, budget // 2)
    calls = (min(int(share * left), most) for share, most in zip(_PLAIN_SHARES, _PLAIN_MOST, strict=True))
    return Exploration(*calls)


def survey_calls(budget: int, finite: list[bool], marked: bool) -> int:
    """Calls for the survey of a plain integral, whose axes are `finite` or not; 0 if too few to serve.

    On one axis it does the integral. On more it only lays them out, which a box needs least.
    """
    if len(finite) == 1:
        calls = int(_LINE_SURVEY * budget)
    else:
        calls = min(
            int(budget * (_BOX_SURVEY if all(finite) and not marked else _OPEN_SURVEY)),
            _MOST_LINE_CALLS * len(finite),
        )
    least = sum(_FEWEST_FINITE_LINE_CALLS if each else _FEWEST_INFINITE_LINE_CALLS for each in finite)
    return calls if calls >= least and budget - calls >= _FEWEST_CHECKING_CALLS else 0


def first_point_calls(survey: int) -> int:
    """The survey's calls in search of any point where the integrand is not zero."""
    return survey // 2


def line_calls(left: int, lines: int, finite: bool, alone: bool) -> tuple[int, int]:
    """A cap on the calls of the next of the survey's `lines`, and those of its first mesh.

    One that is not `alone` may use what the later ones can spare, and needs no fine mesh if it is finite.
    """
    cap = max(left // lines, min(left - (lines - 1) * _FEWEST_INFINITE_LINE_CALLS, 3 * left // (2 * lines)))
    return cap, 0 if finite and not alone else int(_FIRST_MESH * (left // lines))


def for_checking_a_survey(budget: int, surveyed: int) -> tuple[Exploration, int]:
    """Calls for the stages that check a survey of one axis, and the budget that they may reach."""
    calls = min(budget - surveyed, max(int(_CHECKING * budget), _AMPLE_CHECKING_CALLS))
    exploring = int(_EXPLORING_IN_A_CHECK * calls)
    return Exploration(exploring, exploring), surveyed + calls
