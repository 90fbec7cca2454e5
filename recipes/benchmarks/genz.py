"""Genz's six test families and diagonal peaks on the unit cube, with their exact integrals."""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy import integrate, special

from tqpipe.arrays import Array

# The sum of the coefficients, which sets each family's difficulty.
DIFFICULTY = {
    "oscillatory": 9.0,
    "product peak": 7.25,
    "corner peak": 1.85,
    "gaussian": 7.03,
    "continuous": 20.4,
    "discontinuous": 4.3,
}
FAMILIES = (*DIFFICULTY, "diagonal peaks")


@dataclass(frozen=True)
class Known:
    function: Callable[[Array], Array]
    value: float


def make(family: str, ndim: int, rng: np.random.Generator) -> Known:
    """A member of a family, with random coefficients and centre. The function takes (n, d) points."""
    a, centre = rng.uniform(0.05, 1, ndim), rng.uniform(0.05, 0.95, ndim)
    a *= DIFFICULTY.get(family, 1.0) / a.sum()
    sides = a * np.array([centre, 1 - centre])
    if family == "oscillatory":
        phase = 2 * np.pi * centre[0]
        value = np.cos(phase + a.sum() / 2) * np.prod(np.sinc(a / (2 * np.pi)))
        return Known(lambda x: np.cos(phase + x @ a), float(value))
    if family == "product peak":
        value = np.prod(a * np.arctan(sides).sum(axis=0))
        return Known(lambda x: np.prod(1 / (a**-2 + (x - centre) ** 2), axis=1), float(value))
    if family == "corner peak":
        # As a mixture of exponentials, which avoids the cancellation in the closed form.
        def mixed(t: float) -> float:
            return float(t**ndim * np.exp(-t) * np.prod(special.exprel(-a * t)))

        value = integrate.quad(mixed, 0, 200, points=[5, 20, 60], epsabs=0, epsrel=1e-13)[0] / factorial(ndim)
        return Known(lambda x: (1 + x @ a) ** -(ndim + 1.0), float(value))
    if family == "gaussian":
        value = np.prod(np.sqrt(np.pi) / (2 * a) * special.erf(sides).sum(axis=0))
        return Known(lambda x: np.exp(-np.sum((a * (x - centre)) ** 2, axis=1)), float(value))
    if family == "continuous":
        value = np.prod(-np.expm1(-sides).sum(axis=0) / a)
        return Known(lambda x: np.exp(-np.abs(x - centre) @ a), float(value))
    if family == "discontinuous":
        edge = np.where(np.arange(ndim) < 2, centre, 1.0)
        value = np.prod(np.expm1(a * edge) / a)
        return Known(lambda x: np.exp(x @ a) * np.all(x <= edge, axis=1), float(value))
    peaks, width = np.array([0.25, 0.5, 0.75]) + rng.uniform(-0.05, 0.05, 3), rng.uniform(0.05, 0.08)
    value = np.sum((special.ndtr((1 - peaks) / width) - special.ndtr(-peaks / width)) ** ndim)
    height = (2 * np.pi * width**2) ** (-ndim / 2)
    return Known(
        lambda x: (
            height * np.exp(-np.sum((x[:, None] - peaks[:, None]) ** 2, axis=2) / (2 * width**2)).sum(axis=1)
        ),
        float(value),
    )
