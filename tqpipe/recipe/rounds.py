"""Running a recipe in rounds: towards a target, or onwards from a smaller run in the cache."""

from collections.abc import Sequence

import xarray as xr

from tqpipe.cache.folder import cache_folder
from tqpipe.datasets.schema import EMULATED, read_method
from tqpipe.errors import BudgetError, ProblemError
from tqpipe.problem.problem import Problem
from tqpipe.recipe.budgets import Budgets
from tqpipe.recipe.carrying import carried_on, curable, last_of
from tqpipe.recipe.runner import Resources, plan_steps, run_stages
from tqpipe.results.estimate import with_error
from tqpipe.results.result import Result
from tqpipe.stages import plan
from tqpipe.stages.active_refine import ActiveRefine
from tqpipe.stages.base import Stage
from tqpipe.stages.diagnose import Diagnose
from tqpipe.stages.integrate import Integrate, falls_short, has_target, needs_search
from tqpipe.stages.latent.choice import FEWEST_WITH_NEITHER
from tqpipe.stages.sampler import NothingFound, Sampler, can_climb
from tqpipe.stages.tree_build import TreeBuild

_USUAL_ORDER = [Sampler, TreeBuild, ActiveRefine, Integrate, Diagnose]


def run_recipe(
    stages: Sequence[Stage], problem: Problem, seed: int, budget: int, resources: Resources
) -> Result:
    """Run the stages. Runs of them at smaller budgets in the cache are replayed, and carried on."""
    if resources.cache is None or not _can_grow(stages):
        return run_rounds(stages, problem, seed, budget, resources)
    stages = _read(stages, problem)
    known = Budgets(cache_folder(resources.cache), problem, plan_steps(stages, seed), seed)
    first, *later = known.leading_to(budget, lambda old: plan.worth_carrying_on(old, budget))
    with resources.opened() as resources:
        try:
            result = run_rounds(stages, problem, seed, first, resources)
        except (BudgetError, ProblemError):
            known.forget(first)
            if not later:
                raise
            return run_recipe(stages, problem, seed, budget, resources)
        for cap in later:
            reached = result.record["budget"]
            if _target(stages):
                result = _until_done(result, stages, problem, cap, resources)
            else:
                result = carried_on(result, stages, problem, cap, resources, search=cap >= 2 * reached)
    if later:
        result.record["notes"].append(
            f"This run carried on from one with a budget of {reached:,} in the cache, so its numbers differ "
            "from those of a fresh run."
        )
    return result


def run_rounds(
    stages: Sequence[Stage], problem: Problem, seed: int, budget: int, resources: Resources
) -> Result:
    """Run the stages once, or with a target until it is met and the result is reliable."""
    stages, calls = first_round(stages, problem, budget)
    with resources.opened() as resources:
        spent = 0
        while True:
            try:
                start = xr.Dataset(attrs={"n_calls": spent} if spent else {})
                result = run_stages(stages, problem, start, seed, calls, resources)
                break
            except NothingFound as nothing:
                if calls == budget:
                    raise
                spent, calls = nothing.n_calls, plan.next_round(calls, True, budget, problem.ndim)
        if spent:
            result.record["stages"][0]["calls"] += spent
        return _until_done(result, stages, problem, budget, resources) if calls < budget else result


def first_round(stages: Sequence[Stage], problem: Problem, budget: int) -> tuple[list[Stage], int]:
    """The stages as they will run, and the budget that they have at first."""
    stages = _read(stages, problem)
    sampler, refine = last_of(Sampler, stages), last_of(ActiveRefine, stages)
    # A climb leaves no draws, so only the default recipe can do with one.
    usual = _can_grow(stages) and stages[1] == TreeBuild()
    hierarchy = (
        sampler is not None and sampler.kind in ("auto", "given") and problem.ndim >= FEWEST_WITH_NEITHER
    )
    if (
        sampler
        and sampler.kind == "auto"
        and not (usual or hierarchy)
        and plan.is_short(budget, problem.ndim)
    ):
        stages = [Sampler("tempered", sampler.calls) if stage is sampler else stage for stage in stages]
    if not (_target(stages) and sampler and refine):
        return stages, budget
    fixed = (sampler.calls or 0) + (refine.calls or 0)
    if hierarchy:
        return stages, min(fixed + plan.latent_round(problem.has_gradient, problem.ndim), budget)
    backend = "climb" if sampler.kind == "auto" and usual and can_climb(problem, budget) else sampler.kind
    return stages, plan.first_round(backend, fixed, budget, problem.ndim)


def _until_done(
    result: Result, stages: Sequence[Stage], problem: Problem, budget: int, resources: Resources
) -> Result:
    target = _target(stages)
    assert target is not None
    last = False
    while not last:
        reached = result.record["budget"]
        # A round that had the whole budget may have met its target early, and so left calls for a search.
        if last := reached >= budget:
            spare = plan.worth_searching(result.n_calls, budget - result.n_calls, problem.ndim)
            if not (spare and curable(result.warnings)):
                break
        emulated = read_method(result.dataset) == EMULATED
        # A peak that a short run could not have seen may show in the full search.
        unseen = emulated and any("unseen" in warning for warning in result.warnings)
        flagged, short = unseen or curable(result.warnings), falls_short(target, result.dataset)
        search = needs_search(target, result.dataset)
        short = short or search
        estimate = f"log Z = {with_error(result.log_z, result.log_z_err)} after {result.n_calls:,} calls"
        state = "not yet reliable" if flagged else "short of the target" if short else "done"
        resources.say(f"{estimate}: {state}")
        # A short run that is only unfinished goes on as one; any other flag calls for the full search.
        smooth = emulated and not (unseen or result.diagnostics["signs_of_roughness"])
        cap = plan.next_short_round(result.n_calls, budget, problem.ndim) if flagged and smooth else None
        cap = cap or plan.next_round(reached, flagged, budget, problem.ndim)
        if not (flagged or short) or not plan.worth_carrying_on(result.n_calls, cap):
            break
        result = carried_on(result, stages, problem, cap, resources, search=search)
    result.record["budget"] = budget
    return result


def _read(stages: Sequence[Stage], problem: Problem) -> list[Stage]:
    """With a framework's own draws turned into an array, which the record and the cache can take."""
    read = list(stages)
    for place, stage in enumerate(stages):
        if type(stage) is Sampler and stage.kind == "given":
            samples = problem.read_samples(stage.backend.samples)
            if samples is not stage.backend.samples:
                read[place] = Sampler(**stage.describe() | {"samples": samples})
    return read


def _can_grow(stages: Sequence[Stage]) -> bool:
    """Whether these are the five usual stages, set so that they can be run again with more calls."""
    if [type(stage) for stage in stages] != _USUAL_ORDER:
        return False
    tree, refine, integrate = (stage.describe() for stage in stages[1:4])
    charted = tree["charts"] != "prior" and tree["stop"] != "full" and refine["priority"] == "surrogate"
    return (
        charted and integrate["rule"] == "sobol" and not (integrate["calls"] or integrate["points_per_leaf"])
    )


def _target(stages: Sequence[Stage]) -> Integrate | None:
    """The Integrate stage, if the recipe can grow towards its targets."""
    integrate = last_of(Integrate, stages)
    return integrate if integrate and _can_grow(stages) and has_target(integrate) else None
