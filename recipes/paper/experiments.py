"""The problems and methods of Foster, Lei, Robinson, Gavaghan and Lambert (2020), as recipes."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import tqpipe as tq
from recipes.benchmarks.cases.case import Case
from recipes.benchmarks.cases.synthetic import peaks
from tqpipe import baselines
from tqpipe.arrays import Array

CALLS = 12_000
POINTS_PER_LEAF = 5
DRAWS = CALLS // (1 + POINTS_PER_LEAF)
SAMPLED_SHARE = 0.75  # of TQ-a's tree points; refinement places the rest

# As in the authors' code, which differs from their text: centres are divided by the root of the dimension.
GEOMETRY: dict[str, tuple[list[float], tuple[float, float]]] = {
    "Gaussian": ([0], (-1, 1)),
    "Camel": ([1 / 3, 2 / 3], (-0.5, 1.5)),
    "Quad": ([2, 4, 6, 8], (0, 10)),
}


def paper_case(name: str, ndim: int) -> Case:
    centres, side = GEOMETRY[name]
    return peaks(name, ndim, [centre / math.sqrt(ndim) for centre in centres], side)


Draw = Callable[[int], Array]


def given(draw: Draw, count: int) -> tq.Sampler:
    return tq.Sampler("given", samples=draw(count), calls=count)


def tree_quadrature(draw: Draw, points: int, active: bool = False) -> tq.Recipe:
    """TQ-s or TQ-a with a leaf for each of `points`; every leaf then takes five fresh calls."""
    sampled = round(SAMPLED_SHARE * points) if active else points
    refine = [tq.ActiveRefine(priority="range", calls=points - sampled, batch=1)] if active else []
    return tq.Recipe(
        given(draw, sampled),
        tq.TreeBuild(charts="prior", stop="full"),
        *refine,
        tq.Integrate(rule="random", points_per_leaf=POINTS_PER_LEAF),
        budget=points * (1 + POINTS_PER_LEAF),
    )


def _at_true_count(*stages: tq.Stage) -> tq.Recipe:
    return tq.Recipe(*stages, budget=CALLS)


class Method(NamedTuple):
    """`recipe` is given a source of exact posterior draws. Slow methods get fewer `runs` in the table."""

    label: str
    recipe: Callable[[Draw], tq.Recipe]
    runs: int = 100


METHODS = {
    "simple": Method("Simple MC", lambda draw: _at_true_count(baselines.SimpleMonteCarlo())),
    "vegas": Method("Vegas", lambda draw: _at_true_count(baselines.Vegas())),
    "tq-s-paper": Method("TQ-s", partial(tree_quadrature, points=CALLS)),
    "tq-a-paper": Method("TQ-a", partial(tree_quadrature, points=CALLS, active=True)),
    "tq-s": Method("TQ-s", partial(tree_quadrature, points=DRAWS)),
    "tq-a": Method("TQ-a", partial(tree_quadrature, points=DRAWS, active=True)),
    "bayesian": Method(
        "Bayesian MC", lambda draw: _at_true_count(baselines.BayesianMonteCarlo(largest_fit=200)), runs=10
    ),
    "adapted-vegas": Method(
        "Vegas, adapted", lambda draw: _at_true_count(given(draw, DRAWS), baselines.AdaptedVegas())
    ),
    "importance": Method(
        "Importance sampling", lambda draw: _at_true_count(given(draw, DRAWS), baselines.ImportanceSampling())
    ),
    "default": Method(
        "**tqpipe's default**",
        lambda draw: _at_true_count(*tq.preset("default", given(draw, DRAWS)).stages),
        runs=10,
    ),
}


def percentage_error(method: str, case: Case, seed: int) -> float:
    result = METHODS[method].recipe(partial(case.draws, seed=seed)).run(case.problem(), seed)
    return 100 * math.expm1(result.log_z - case.log_z)
