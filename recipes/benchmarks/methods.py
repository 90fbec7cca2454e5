"""Every method by name: tqpipe and its variants, bridge sampling, and the peers."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import tqpipe as tq
from recipes.benchmarks import peers
from recipes.benchmarks.bridge import bridge_estimate
from recipes.benchmarks.task import Estimate, Task


def from_result(result: "tq.Result") -> Estimate:
    """Return the parts of a result that the benchmark keeps."""
    note = result.warnings[0][:70] if result.warnings else ""
    return Estimate(result.log_z, result.log_z_err, result.reliable, note)


def run_default(task: Task, **options: Any) -> Estimate:
    """Call ``tq.evidence`` as a user would."""
    if task.samples is not None:
        options |= {"samples": task.samples.x, "weights": task.samples.weights}
    return from_result(tq.evidence(task.problem, budget=task.budget, seed=task.seed, **options))


def run_ablated(
    task: Task, refine: bool = True, rule: Literal["sobol", "random"] = "sobol", **tree: Any
) -> Estimate:
    """Run the default recipe from draws, with one part changed or left out."""
    recipe = tq.Recipe(
        tq.Sampler("given", samples=task.draws),
        tq.TreeBuild(**tree),
        *([tq.ActiveRefine()] if refine else []),
        tq.Integrate(rule=rule),
        tq.Diagnose(),
        budget=task.budget,
    )
    return from_result(recipe.run(task.problem, seed=task.seed))


def run_without_trees(task: Task) -> Estimate:
    """Run the default recipe from nothing, with charts alone, and a sampler that grows no trees."""
    first = tq.Sampler("tempered"), tq.TreeBuild(max_depth=0)
    stages = *first, tq.ActiveRefine(), tq.Integrate(), tq.Diagnose()
    return from_result(tq.Recipe(*stages, budget=task.budget).run(task.problem, seed=task.seed))


def run_bridge(task: Task, warp: bool) -> Estimate:
    """Run bridge sampling."""
    return Estimate(*bridge_estimate(task.problem, task.draws, task.budget, task.seed, warp))


METHODS: dict[str, Callable[[Task], Estimate]] = {
    "tqpipe": run_default,
    "tqpipe-emcee": partial(run_default, sampler="emcee"),
    "tqpipe-dynesty": partial(run_default, sampler="dynesty"),
    "tqpipe-affine-charts": partial(run_ablated, charts="affine"),
    "tqpipe-no-charts": partial(run_ablated, charts="prior"),
    "tqpipe-no-tree": partial(run_ablated, max_depth=0),
    "tqpipe-no-sobol": partial(run_ablated, rule="random"),
    "tqpipe-no-refinement": partial(run_ablated, refine=False),
    "tqpipe-charts-only": run_without_trees,
    "bridge": partial(run_bridge, warp=False),
    "bridge-warp3": partial(run_bridge, warp=True),
    "dynesty": peers.run_dynesty,
    "dynesty-capped": partial(peers.run_dynesty, seconds=peers.MOST_SECONDS),
    "harmonic": peers.run_harmonic,
    "morphz": peers.run_morphz,
    "nautilus": peers.run_nautilus,
    "nautilus-discard": partial(peers.run_nautilus, discard_exploration=True),
    "nautilus-capped": partial(peers.run_nautilus, seconds=peers.MOST_SECONDS, light=True),
    "ultranest": peers.run_ultranest,
    "vegas": peers.run_vegas,
}
