"""The default backend's choice for a likelihood that changes in steps along several axes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tqpipe.evaluation.evaluator import Evaluator
from tqpipe.maths.charts.group import Group
from tqpipe.maths.explore.atlas import MOST_COPIES
from tqpipe.maths.explore.handover import MOST_TREE_AXES
from tqpipe.maths.explore.switches import find_switches, stepped_axes
from tqpipe.maths.explore.symmetries import find_symmetries
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.partition.adaptive import Sample, capped
from tqpipe.maths.partition.cooling import cool, fewest_calls
from tqpipe.maths.stats.weights import thinned
from tqpipe.samplers.base import Draws

# A symmetry must hold at so many draws of the prior.
_WITNESSES = 20
# The symmetries and the switches may each take this share of the calls.
_SURVEY_SHARE = 0.2
# The draws' weights are capped until they count as this many an axis, which is enough to shape a chart.
_WORTH_AN_AXIS = 12
# Later stages take densities at every draw, so the light ones are thinned to leave about this many.
_MOST_DRAWS = 5000


@dataclass(frozen=True)
class Stepped:
    """Temper with chains of trees, which draw the stepped `axes` first."""

    axes: list[int]

    @classmethod
    def suiting(cls, evaluator: Evaluator, calls: int, rng: np.random.Generator) -> Self | None:
        """Probe the likelihood, if there are the calls to go on. One stepped axis is no trouble to moves."""
        problem, ndim = evaluator.problem, evaluator.problem.ndim
        if problem.signed or not 1 < ndim <= MOST_TREE_AXES or calls < fewest_calls(ndim):
            return None
        axes = stepped_axes(Terrain(evaluator, problem.prior), problem.prior.discrete, rng)
        return cls(axes) if len(axes) > 1 else None

    def sample(self, evaluator: Evaluator, calls: int, rng: np.random.Generator) -> Draws:
        space, survey = evaluator.problem.prior, int(_SURVEY_SHARE * calls)
        terrain, witnesses = Terrain(evaluator, space), rng.standard_normal((_WITNESSES, space.ndim))
        symmetries = find_symmetries(terrain.heights, witnesses, survey, rng)
        switches = find_switches(terrain, witnesses[:2], self.axes, terrain.spent + survey)
        sample = Sample.empty(space.boxed, Group.generated(space.ndim, symmetries, MOST_COPIES), switches)
        summary: dict[str, object] = {
            "temperatures": cool(terrain, sample, self.axes, calls, rng),
            "axes": self.axes,
            "switches": [[axis, steps.tolist()] for axis, steps in switches.items()],
        }
        if sample.power == 1:
            summary["log_mass"] = sample.log_mass()
        z, weight = sample.z, np.empty(0)
        if len(z):
            weight = capped(sample.log_weight_at(1.0), _WORTH_AN_AXIS * space.ndim)
            rows, chance = thinned(weight, _MOST_DRAWS, rng)
            z, weight = z[rows], weight[rows] / chance
        return Draws(space.from_normal(z), weight, summary=summary, origin="annealed")
