"""The Sampler stage."""

from importlib import import_module
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from pydantic import PositiveInt

from tqpipe.arrays import Array
from tqpipe.datasets.schema import POINT_VARIABLES, point_dataset, with_points, with_remarks
from tqpipe.errors import ProblemError, SettingError, TQError, suggest
from tqpipe.evaluation.points import Points
from tqpipe.maths.stats.repeats import first_copies
from tqpipe.problem.problem import Problem
from tqpipe.samplers.base import Backend
from tqpipe.samplers.climb import Climb, ClimbUnlessBroad
from tqpipe.samplers.frame import find_frame
from tqpipe.samplers.stepped import Stepped
from tqpipe.settings import Settings
from tqpipe.stages import plan
from tqpipe.stages.base import Context, Stage
from tqpipe.stages.latent import steps as latent

_BACKENDS = ("auto", "tempered", "climb", "emcee", "dynesty", "uniform", "given")


class NothingFound(ProblemError):
    """The target was zero wherever the sampler looked, in a run that has now made `n_calls`."""

    n_calls = 0


class Sampler(Stage):
    """Explore the posterior with a backend, and keep every point that it paid for.

    Parameters
    ----------
    backend
        "tempered", "climb", "emcee", "dynesty", "uniform", "given", or an object with a `sample` method.
        "auto", the default, uses the method for hierarchical models where that suits. Otherwise it climbs
        when the budget is under 400 × (d + 2) calls, and tempers when it is more: with chains of trees, if
        several parameters act in steps. A posterior nearly as broad as its prior may be tempered sooner.
    calls
        A cap on the stage's likelihood calls; by default a share of the budget.
    **options
        The backend's own settings. ``samples=`` alone means "given", and other settings "tempered".
    """

    gives: ClassVar[tuple[str, ...]] = POINT_VARIABLES

    backend: Any
    calls: PositiveInt | None = None
    kind: str | None = None

    def __init__(
        self, backend: str | Backend | None = None, calls: int | None = None, **options: Any
    ) -> None:
        if backend is None:
            backend = "given" if "samples" in options else "auto"
        if backend == "auto" and options:
            backend = "tempered"
        if isinstance(backend, str) and backend in _BACKENDS:
            module = "tempered" if backend == "auto" else backend
            build = getattr(import_module(f"tqpipe.samplers.{module}"), module.capitalize())
            fields = {"backend": build(**options), "kind": backend}
        elif not isinstance(backend, Backend):
            raise SettingError(f"There is no sampler {backend!r}. {suggest(backend, _BACKENDS)}", "backend")
        elif options:
            key = next(iter(options))
            raise SettingError(f"Give {key!r} to the backend object itself, not to Sampler.", key)
        else:
            fields = {"backend": backend}
        Settings.__init__(self, **fields, calls=calls)

    def describe(self) -> dict[str, Any]:
        if self.kind == "auto":
            return {"backend": "auto", "calls": self.calls}
        options = self.backend.describe() if self.kind and isinstance(self.backend, Settings) else {}
        return {"backend": self.kind or self.backend, "calls": self.calls, **options}

    def default_calls(self, budget: int, ndim: int) -> int:
        """The calls allowed unless `calls` is set.

        Parameters
        ----------
        budget, ndim
            The run's budget, and its number of parameters.
        """
        return plan.sampler_share("climb" if self._climbs(budget, ndim) else self.kind, budget, ndim)

    def _climbs(self, budget: int, ndim: int) -> bool:
        return self.kind == "auto" and plan.is_short(budget, ndim)

    def run(self, dataset: xr.Dataset, context: Context) -> xr.Dataset:
        problem, evaluator, before = context.problem, context.evaluator, context.evaluator.n_calls
        if self.kind == "auto" and (hierarchy := latent.explore(context, self.calls)) is not None:
            return hierarchy
        kind, backend = self.kind, self.backend
        if self._climbs(evaluator.remaining, problem.ndim) and can_climb(problem, evaluator.remaining):
            # With a gradient, even so short a run may finish its search.
            free = self.calls is None and problem.gradient is None
            tempering = plan.calls_if_broad(evaluator.remaining, problem.ndim) if free else 0
            kind, backend = "climb", ClimbUnlessBroad(tempering) if tempering else Climb()
        calls = plan.sampler_calls(kind, self.calls, evaluator.remaining, problem.ndim)
        if kind != "given":
            calls -= find_frame(evaluator, plan.frame_calls(kind, calls, problem.ndim), context.rng)
        # After a thin sampler the climbs must find the modes, and the probe's points make them miss more.
        if kind == "auto" and not plan.is_thin(calls, problem.ndim):
            spent, more = evaluator.n_calls, plan.calls_if_stepped(self.calls, calls)
            if stepped := Stepped.suiting(evaluator, more, context.rng):
                backend, calls = stepped, more
            calls -= evaluator.n_calls - spent
        draws = backend.sample(evaluator, calls, context.rng)
        if kind in ("auto", "tempered") and self.calls is None:
            # The later stages have no use for their calls until some point is found.
            end = before + plan.calls_if_nothing_found(evaluator.n_calls - before + evaluator.remaining)
            while not len(draws.position) and evaluator.n_calls + calls <= end:
                draws = backend.sample(evaluator, calls, context.rng)
        points = evaluator.take_record()
        if draws.stored is not None:
            points = Points.join([points, draws.stored])
        weight = _weights_by_point(points.position, np.asarray(draws.position, dtype=float), draws.weight)
        weight[points.log_target == -np.inf] = 0.0
        if not weight.sum() > 0:
            nothing = NothingFound(
                f"No usable point was found: the likelihood or the prior was zero at all {len(points):,} "
                "points tried. Check the likelihood, narrow the prior, raise budget, or give samples= where "
                "it is not."
            )
            nothing.n_calls = evaluator.n_calls
            raise nothing
        found, name = point_dataset(points, weight / weight.sum(), problem.names), type(backend).__name__
        if all(name in dataset for name in POINT_VARIABLES):  # A run that is carried on keeps its points.
            found = with_points(found, _points_of(dataset))
        return with_remarks(
            found.assign_attrs({} if draws.survey is None else {"survey": draws.survey}),
            draws.warnings,
            draws.notes,
            posterior=bool(draws.posterior),
            origin=draws.origin,
            sampler={
                "backend": name.lower() if self.kind else name,
                "calls": evaluator.n_calls - before,
                **draws.summary,
            },
        )


def can_climb(problem: Problem, budget: int) -> bool:
    """Plain integrals seldom have one peak, and discrete axes have no slope; but a climb beats a refusal."""
    stepped = problem.prior.discrete.any() and budget >= plan.least_budget("tempered", problem.ndim)
    return not (problem.signed or stepped)


def _points_of(dataset: xr.Dataset) -> Points:
    position, x, logs, log_target = (
        dataset[name].values for name in ("position", "x", "log_likelihood", "log_target")
    )
    return Points(position, x, logs, log_target, logs[:, None])


def _weights_by_point(evaluated: Array, drawn: Array, weight: Array) -> Array:
    """The draws' weights, summed onto the evaluated points that they are."""
    weight = np.asarray(weight, dtype=float)
    drawn, weight = drawn[weight > 0], weight[weight > 0]
    if not len(drawn):
        return np.zeros(len(evaluated))
    rows = first_copies(np.concatenate([evaluated, drawn]))[len(evaluated) :]
    if rows.max() >= len(evaluated):
        raise TQError(
            "The backend returned a position that it never evaluated, or one outside the prior. "
            "Return positions exactly as they went to the evaluator."
        )
    return np.bincount(rows, weight, len(evaluated))
