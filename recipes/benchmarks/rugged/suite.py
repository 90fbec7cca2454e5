"""The rugged models as benchmark cases. Each seed has its own data, and its own order of parameters."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from recipes.benchmarks.cases.case import Case
from recipes.benchmarks.rugged import (
    curve_families,
    eprv3,
    families,
    field_families,
    held_out,
    laboratory_families,
    last_families,
    life_families,
    material_families,
    measurement_families,
    more_families,
    nature_families,
    paired_families,
    regression_families,
    signal_families,
    survey_families,
    unlabelled_families,
)
from recipes.benchmarks.rugged.exact import Model
from tqpipe.arrays import Array

_MODULES = (
    families,
    more_families,
    last_families,
    laboratory_families,
    signal_families,
    regression_families,
    paired_families,
    material_families,
    field_families,
    life_families,
    unlabelled_families,
    measurement_families,
    curve_families,
    survey_families,
    nature_families,
)
DEVELOPED_ON = {own.__name__: own for module in _MODULES for own in module.FAMILIES}
HELD_OUT = {family.__name__: family for family in held_out.FAMILIES}


def _planets(number: int, count: int, seed: int) -> Model:
    return eprv3.planets(number, count)


PLANETS = {
    f"eprv3-set{number}-planets{count}": partial(_planets, number, count)
    for count in (1, 2)
    for number in eprv3.REFERENCE
    if eprv3.DATA.exists()
}
MODELS: dict[str, Callable[[int], Model]] = {**DEVELOPED_ON, **HELD_OUT, **PLANETS}


def _quantiles(prior: Any, u: Array) -> Array:
    """Return `prior.ppf(u)` without SciPy's checks, which would take most of a peer's time."""
    shapes, loc, scale = prior.dist._parse_args(*prior.args, **prior.kwds)
    return np.asarray(loc + scale * prior.dist._ppf(u, *shapes))


def _no_draws(n: int, rng: np.random.Generator) -> Array:
    raise ValueError("The rugged models have no exact draws.")


@lru_cache(64)
def rugged_case(name: str, seed: int) -> Case:
    model = MODELS[name](seed).shuffled(seed)

    def from_unit(u: Array) -> Array:
        return np.stack([_quantiles(prior, u[..., axis]) for axis, prior in enumerate(model.priors)], axis=-1)

    return Case(
        name, "rugged", MODELS[name].__doc__ or "", model.log_z(), model.problem, from_unit, _no_draws
    )
