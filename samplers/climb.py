"""The backend of short runs: a climb to the peak, where tempering would spend the budget on the way."""

from dataclasses import dataclass, replace

import numpy as np

from tqpipe.arrays import Array
from tqpipe.evaluation.evaluator import Evaluator
from tqpipe.evaluation.gradient_check import MOST_CHECK_CALLS, gradient_is_sound
from tqpipe.maths.emulation.surface import Surface
from tqpipe.maths.emulation.survey import begin
from tqpipe.maths.stats.weights import softened
from tqpipe.samplers.base import Draws
from tqpipe.samplers.tempered import Tempered
from tqpipe.settings import Settings

# A gradient is checked in this middle part of the prior, where a model is least likely to overflow.
_ORDINARY = (0.3, 0.7)


class Climb(Settings):
    """Climb from the best of a few prior draws by quasi-Newton steps, and measure the peak.

    It uses the problem's gradient if there is one. It has no settings.
    """

    def sample(self, evaluator: Evaluator, calls: int, rng: np.random.Generator) -> Draws:
        return _climbed(evaluator, calls, rng, unless_broad=False)


@dataclass(frozen=True)
class ClimbUnlessBroad:
    """A posterior that fills much of its prior is hard to emulate and cheap to temper, in these `calls`."""

    calls: int

    def sample(self, evaluator: Evaluator, calls: int, rng: np.random.Generator) -> Draws:
        draws = _climbed(evaluator, calls, rng, unless_broad=True)
        if not (draws.survey and draws.survey["search"]["broad"]):
            return replace(draws, summary={"backend": "climb"})
        draws = Tempered(particles=None).sample(evaluator, self.calls, rng)
        return replace(draws, summary={**draws.summary, "backend": "tempered", "broad": True})


def _climbed(evaluator: Evaluator, calls: int, rng: np.random.Generator, unless_broad: bool) -> Draws:
    problem, before = evaluator.problem, evaluator.n_calls
    prior, ndim = problem.prior, problem.ndim
    ordinary = prior.from_unit(rng.uniform(*_ORDINARY, ndim))
    sloped = calls > 2 * MOST_CHECK_CALLS and gradient_is_sound(evaluator, ordinary, rng)
    surface = surface_of(evaluator, sloped, np.empty((0, ndim)), np.empty(0))
    surface.limit = calls - (evaluator.n_calls - before)
    survey = begin(surface, problem.start, rng, unless_broad)
    position, values = surface.known
    # These are no posterior draws. The weights only mark the high ground.
    weight = softened(np.zeros(len(values)), values, 4 * (ndim + 2))[0]
    found = {"sloped": sloped, "search": survey.to_json()}
    return Draws(position, weight, posterior=False, origin="climbed", survey=found)


def surface_of(evaluator: Evaluator, sloped: bool, position: Array, log_target: Array) -> Surface:
    """The evaluator's log target, with its gradient if `sloped`, and these points known."""
    with_gradient = evaluator.with_gradient if sloped else None
    return Surface(evaluator.problem.prior, evaluator, with_gradient, position, log_target)
