"""A recipe: stages in order, and a budget."""

import os
import secrets
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import xarray as xr

from tqpipe.errors import BudgetError, ProblemError, SettingError
from tqpipe.problem.problem import Problem
from tqpipe.recipe.runner import Resources, run_stages
from tqpipe.results.result import Result
from tqpipe.stages.base import Stage

DEFAULT_BUDGET = 50_000


class Recipe:
    """Stages that run in order, and a cap on the likelihood calls of all of them together."""

    def __init__(self, *stages: Stage, budget: int = DEFAULT_BUDGET) -> None:
        _check_order(stages)
        self.stages, self.budget = stages, checked_calls(budget)

    def __repr__(self) -> str:
        return f"Recipe({', '.join(map(repr, self.stages))}, budget={self.budget})"

    def run(
        self,
        problem: Problem,
        seed: int | None = None,
        *,
        budget: int | None = None,
        cache: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = False,
        verify: bool = True,
    ) -> Result:
        """Run every stage, or take it from the folder `cache` if nothing that it depends on has changed.

        Without a seed one is drawn, and kept in `result.record`. `verify` calls the likelihood at up to
        4 stored points before a cached stage is believed.
        """
        check_problem(problem)
        result = run_stages(
            self.stages,
            problem,
            xr.Dataset(),
            secrets.randbits(32) if seed is None else checked_seed(seed),
            self.budget if budget is None else checked_calls(budget),
            Resources(cache, workers, executor, progress, verify),
        )
        if seed is None and cache is not None:
            result.record["notes"].append(
                f"No seed was given. Pass seed={result.record['seed']} to find this run in the cache again."
            )
        return result

    def sweep(
        self,
        problem: Problem | None,
        over: Mapping[str, Iterable[Any]],
        seed: int = 0,
        *,
        cache: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = False,
        verify: bool = True,
    ) -> xr.Dataset:
        """Run every combination of `over`, whose keys are "seed", "budget", "model" or "Stage.setting".

        The dataset has a dimension for each key. `problem` may be None if "model" lists the problems.
        """
        from tqpipe.recipe.sweep import sweep

        return sweep(self, problem, over, seed, Resources(cache, workers, executor, progress, verify))


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"Expected a Problem, not a {type(problem).__name__}. Write tq.Problem(log_likelihood, prior)."
        )


def checked_calls(calls: Any, name: str = "budget") -> int:
    if not _is_whole(calls) or calls < 1:
        raise BudgetError(f"{name} cannot be {calls!r}. Give a positive whole number of likelihood calls.")
    return int(calls)


def checked_seed(seed: Any) -> int:
    if not _is_whole(seed) or seed < 0:
        raise SettingError(f"seed cannot be {seed!r}. Give a whole number, 0 or more.", "seed")
    return int(seed)


def _is_whole(number: Any) -> bool:
    return isinstance(number, Real) and not isinstance(number, bool) and bool(number % 1 == 0)


def _check_order(stages: tuple[Stage, ...]) -> None:
    if not stages:
        raise SettingError("A recipe needs at least one stage. tq.preset('default') is a complete one.")
    for stage in stages:
        if isinstance(stage, type) and issubclass(stage, Stage):
            raise SettingError(f"{stage.__name__} is a class. Write {stage.__name__}() in the recipe.")
        if not isinstance(stage, Stage):
            raise SettingError(
                f"{stage!r:.80} is not a stage. Pass each stage as its own argument, and derive your own "
                "from tq.Stage."
            )
    given: set[str] = set()
    for place, stage in enumerate(stages):
        missing = [name for name in stage.needs if name not in given]
        if missing:
            later = [type(other).__name__ for other in stages[place + 1 :] if missing[0] in other.gives]
            remedy = (
                f"Move {later[0]} before it."
                if later
                else "Add the stage that does; the usual order is Sampler, TreeBuild, ActiveRefine, "
                "Integrate, Diagnose."
            )
            raise SettingError(
                f"{type(stage).__name__} needs {', '.join(missing)}, which no earlier stage gives. {remedy}"
            )
        given.update(stage.gives)
