"""The one-call entry points, which only compose stages."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tqpipe.errors import SettingError
from tqpipe.problem.integrand import Integrand
from tqpipe.problem.problem import Problem
from tqpipe.recipe.recipe import DEFAULT_BUDGET, Recipe, check_problem, checked_calls
from tqpipe.results.integral import Integral
from tqpipe.results.result import Result
from tqpipe.stages.active_refine import ActiveRefine
from tqpipe.stages.diagnose import Diagnose
from tqpipe.stages.estimates import pooled
from tqpipe.stages.integrate import Integrate
from tqpipe.stages.sampler import Sampler
from tqpipe.stages.tree_build import TreeBuild


def evidence(
    problem: Problem,
    budget: int = DEFAULT_BUDGET,
    *,
    seed: int | None = None,
    sampler: Any = None,
    samples: Any = None,
    weights: Any = None,
    target_error: float | None = None,
    cache: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    verify: bool = True,
) -> Result:
    """Estimate log Z with the default recipe, in at most `budget` likelihood calls.

    `sampler` is a backend's name or a `Sampler`; or give `samples` (and `weights`) from an earlier run.
    `target_error` stops early once log Z is that precise. `cache` is a folder that keeps every stage and
    call; on a hit a few stored points are evaluated again, unless `verify=False`. `workers` starts local
    processes, and `executor` takes a `concurrent.futures` executor or a Dask client.
    """
    check_problem(problem)
    first, refine = _first_stage(sampler, samples, weights), ActiveRefine()
    last = Integrate(target_error=target_error)
    if target_error is not None and checked_calls(budget) > (ample := 4000 * (problem.ndim + 2)):
        # The budget is then a ceiling rather than a plan, so exploring does not grow with it.
        calls = first.calls or first.default_calls(ample, problem.ndim)
        first = Sampler(**{**first.describe(), "calls": calls})
        refine = ActiveRefine(calls=min(refine.default_calls(ample, problem.ndim), (budget - calls) // 2))
    recipe = Recipe(first, TreeBuild(), refine, last, Diagnose(), budget=budget)
    return recipe.run(
        problem, seed, cache=cache, workers=workers, executor=executor, progress=progress, verify=verify
    )


def _first_stage(sampler: Any, samples: Any, weights: Any) -> Sampler:
    if samples is None and weights is not None:
        raise SettingError("weights= belongs with samples=. Give both, or neither.", "weights")
    if samples is None:
        return sampler if isinstance(sampler, Sampler) else Sampler(sampler)
    if sampler not in (None, "given"):
        raise SettingError(
            "samples= takes the place of a sampler. Give samples= or sampler=, not both.", "sampler"
        )
    return Sampler("given", samples=samples, weights=weights)


def integrate(
    function: Callable[..., Any],
    limits: Sequence[tuple[float, float]],
    budget: int = DEFAULT_BUDGET,
    *,
    seed: int | None = None,
    vectorized: bool = False,
    cache: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Integral:
    """Integrate `function` over a box, in at most `budget` calls. Limits may be infinite.

    The function takes a (d,) array and returns a number or a vector, of any sign; with `vectorized`, it
    takes (n, d) and returns (n,) or (n, m). The other arguments are those of `evidence`.
    """
    problem = Integrand(function, limits, vectorized)
    first, refine = Sampler(), ActiveRefine()
    if checked_calls(budget) >= 1000 * problem.ndim:
        # Exploring takes a third at most: integrands are seldom as peaked as likelihoods.
        first = Sampler(calls=min(budget // 10, 30_000))
        refine = ActiveRefine(calls=min(budget * 6 // 25, 80_000))
    recipe = Recipe(first, TreeBuild(), refine, Integrate(), Diagnose(), budget=budget)
    result = recipe.run(problem, seed, cache=cache, workers=workers, executor=executor, progress=progress)
    log_scale, value, error = pooled(result.dataset.attrs["batches"])
    # Rounding in the sum sets a floor under the error.
    error = np.hypot(error, 1e-14 * np.maximum(np.abs(value), error))
    value, error = np.exp(log_scale) * value, np.exp(log_scale) * error
    estimate = (value.item(), error.item()) if len(value) == 1 else (value, error)
    return Integral(
        *estimate, result.n_calls, result.reliable, result.warnings, result.notes, result.datasets
    )
