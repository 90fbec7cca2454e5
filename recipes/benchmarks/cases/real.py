"""The models of real data, with their reference evidences and exact posterior samplers.

The references are good to 1e-7 (Pima: 1e-6, by Gauss-Hermite rules); the tests recompute each.
"""

from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import tqpipe as tq
from recipes.benchmarks.cases.case import Case, Draw, rejection
from recipes.models import bod, eight_schools, pima, radiata
from tqpipe.arrays import Array


def radiata_case(model: str, group: str, log_z: float, **details: Any) -> Case:
    """Return a conjugate regression, whose posterior is normal-gamma."""

    def draw(n: int, rng: np.random.Generator) -> Array:
        design, strength = radiata.read(model)
        residual = strength - radiata.PRIOR_MEAN @ design
        # The covariate is centred, so intercept and slope are independent given tau.
        precision = radiata.PRIOR_PRECISION + (design**2).sum(axis=1)
        shift = design @ residual / precision
        rate = radiata.TAU_RATE + (residual @ residual - precision @ shift**2) / 2
        tau = rng.gamma(radiata.TAU_SHAPE + len(strength) / 2, 1 / rate, (n, 1))
        shifts = rng.normal(shift, 1 / np.sqrt(precision * tau))
        return np.hstack([shifts * np.sqrt(radiata.PRIOR_PRECISION * tau), tau])

    def from_unit(u: Array) -> Array:
        tau = special.gammaincinv(radiata.TAU_SHAPE, u[..., 2:]) / radiata.TAU_RATE
        return np.concatenate([special.ndtri(u[..., :2]), tau], axis=-1)

    about = "linear regression of wood strength, 3 parameters"
    problem = partial(radiata.regression, model)
    return Case(f"radiata-{model}", group, about, log_z, problem, from_unit, draw, **details)


@cache
def logistic_sampler(problem: tq.Problem) -> Draw:
    """Return a rejection sampler under a Student t fitted at the mode."""

    def log_posterior(x: Array) -> Array:
        return np.asarray(problem.function(x) - (x * x).sum(axis=1) / 200)

    def cost(x: Array) -> float:
        return -float(log_posterior(x[None])[0])

    mode = optimize.minimize(cost, np.zeros(problem.ndim)).x
    curvature = optimize.approx_fprime(mode, lambda x: optimize.approx_fprime(x, cost, 1e-4), 1e-4)
    envelope = stats.multivariate_t(mode, np.linalg.inv((curvature + curvature.T) / 2), df=8)

    def log_ratio(x: Array) -> Array:
        return np.asarray(log_posterior(x) - envelope.logpdf(x))

    def propose(n: int, rng: np.random.Generator) -> Array:
        return np.asarray(envelope.rvs(n, random_state=rng))

    # The margin covers ratios beyond the pilot's largest; rejection() refuses if it does not.
    ceiling = log_ratio(propose(4_000, np.random.default_rng(0))).max() + 0.5
    return rejection(propose, lambda x: log_ratio(x) - ceiling)


def pima_case(model: str, group: str, log_z: float, **details: Any) -> Case:
    """Return a logistic regression."""
    problem = getattr(pima, model)
    return Case(
        f"pima-{model}",
        group,
        f"logistic regression for diabetes, {problem.ndim} parameters",
        log_z,
        problem=lambda: problem,
        from_unit=lambda u: 10 * special.ndtri(u),
        draw=lambda n, rng: logistic_sampler(problem)(n, rng),
        **details,
    )


def bod_case() -> Case:
    """Return the oxygen demand curve, drawn by rejection from the prior."""
    box = np.array([60.0, 6.0])
    ceiling = np.log(8) - 3 * np.log(np.pi * 25.9)  # the least sum of squares is 25.99
    return Case(
        "bod",
        "table",
        "non-linear regression with a long curved ridge, 2 parameters",
        -16.2081549,
        problem=lambda: bod.model,
        from_unit=lambda u: u * box,
        draw=rejection(lambda n, rng: rng.random((n, 2)) * box, lambda x: bod.log_likelihood(x) - ceiling),
        target=0.001,
        easy=True,
    )


def schools_from_unit(u: Array) -> Array:
    """Map the unit cube to the non-centred prior."""
    x = special.ndtri(u)
    x[..., 0] *= 5
    x[..., 1] = 5 * np.tan(np.pi / 2 * u[..., 1])
    return np.asarray(x)


def centre_schools(x: Array) -> Array:
    """Turn non-centred parameters into centred ones."""
    return np.concatenate([x[..., :2], x[..., :1] + x[..., 1:2] * x[..., 2:]], axis=-1)


def draw_schools(n: int, rng: np.random.Generator) -> Array:
    """Draw mu and tau by rejection from their prior, then the offsets, which are normal."""
    effect, error = eight_schools.EFFECT, eight_schools.STANDARD_ERROR
    # The likelihood of mu and tau is greatest for complete pooling at the weighted mean.
    ceiling = eight_schools.log_normal(effect, np.average(effect, weights=error**-2), error)
    top = rejection(
        lambda n, rng: schools_from_unit(rng.random((n, 2))),
        lambda x: eight_schools.log_normal(effect, x[:, :1], np.hypot(error, x[:, 1:])) - ceiling,
    )(n, rng)
    mu, tau = top[:, :1], top[:, 1:]
    variance = error**2 + tau**2
    return np.hstack([top, rng.normal(tau * (effect - mu) / variance, error / np.sqrt(variance))])


def real_cases() -> list[Case]:
    """Return the real problems; the Radiata pine ones only where their data are found."""
    schools_log_z = -31.31134735
    pine = [
        radiata_case("m1", "table", -310.1282855, target=0.0002, easy=True),
        radiata_case("m2", "extra", -301.7046021, easy=True),
    ]
    return [
        *(pine if radiata.DATA.is_file() else []),
        pima_case("m1", "extra", -257.2325883, easy=True),
        pima_case("m2", "table", -259.8576010, target=0.0003, easy=True),
        bod_case(),
        Case(
            "schools-non-centred",
            "table",
            "eight schools with independent priors, 10 parameters",
            schools_log_z,
            problem=lambda: eight_schools.non_centred,
            from_unit=schools_from_unit,
            draw=draw_schools,
            target=0.002,
            easy=True,
        ),
        Case(
            "schools-centred",
            "table",
            "eight schools as a funnel, given by `log_prior=`, 10 parameters",
            schools_log_z,
            problem=lambda: eight_schools.centred,
            from_unit=lambda u: centre_schools(schools_from_unit(u)),
            draw=lambda n, rng: centre_schools(draw_schools(n, rng)),
            target=0.01,
        ),
    ]
