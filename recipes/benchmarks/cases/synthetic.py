"""The standard synthetic problems, and two of them as families by dimension."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import integrate, special, stats

from recipes.benchmarks.cases.case import Case, in_box
from recipes.benchmarks.cases.densities import (
    Affine,
    Banana,
    Funnel,
    Mixture,
    Normal,
    Shell,
    rotation,
    sphere_normal,
)

PEAK_WIDTH = 200**-0.5


def peaks(name: str, ndim: int, centres: Sequence[float], side: tuple[float, float], **details: Any) -> Case:
    """Return a sum of narrow normals along the diagonal of a cube, as in Foster et al. (2020)."""
    per_axis = np.diff(special.ndtr((np.array(side) - np.array(centres)[:, None]) / PEAK_WIDTH))
    return in_box(
        f"{name}-{ndim}d",
        "table",
        f"{len(centres)} narrow normal peak{'s' * (len(centres) > 1)} on the diagonal of a cube",
        Mixture([sphere_normal(ndim, centre, PEAK_WIDTH) for centre in centres]),
        [side] * ndim,
        mass=float(np.mean(per_axis**ndim)),
        copies=len(centres),
        **details,
    )


def banana(ndim: int, group: str = "table", **details: Any) -> Case:
    """Return independent curved pairs."""
    about = "pairs a ~ N(0, 1), b ~ N(a², 0.5²)"
    return in_box(f"banana-{ndim}d", group, about, Banana(ndim), [(-40, 40)] * ndim, **details)


def correlated(ndim: int, group: str = "table", **details: Any) -> Case:
    """Return a normal with unit variances and all correlations 0.95."""
    density = Affine(Normal(ndim), np.linalg.cholesky(0.95 + 0.05 * np.eye(ndim)))
    about = "a normal with all correlations 0.95"
    return in_box(f"correlated-{ndim}d", group, about, density, [(-10, 10)] * ndim, **details)


def funnel(ndim: int, **details: Any) -> Case:
    """Return Neal's funnel, whose mouth the box clips slightly."""

    def inside(v: float) -> float:
        return float(stats.norm.pdf(v) * special.erf(300 / np.exp(v) / 2**0.5) ** (ndim - 1))

    return in_box(
        f"funnel-{ndim}d",
        "table",
        "v ~ N(0, 1), the others normal with width exp(v)",
        Funnel(ndim),
        [(-10, 10)] + [(-300, 300)] * (ndim - 1),
        mass=integrate.quad(inside, -10, 10, points=[0, 4, 6], epsabs=1e-11)[0],
        **details,
    )


def shells(ndim: int, **details: Any) -> Case:
    """Return the sum of two N(|x - c|; 2, 0.1²)."""
    shell, axes = Shell(ndim, 2.0, 0.1), np.eye(ndim)
    return in_box(
        f"shells-{ndim}d",
        "table",
        "two thin spherical shells",
        Mixture([Affine(shell, axes, side * axes[0]) for side in (-3.5, 3.5)]),
        [(-6, 6)] * ndim,
        copies=2 * np.exp(shell.log_integral),
        **details,
    )


def table_cases() -> list[Case]:
    """Return the synthetic problems that have an accuracy target."""
    return [
        peaks("gaussian", 10, [0], (-1, 1), target=0.0004, easy=True),
        peaks("camel", 10, [1 / 3, 2 / 3], (0, 1), target=0.002, easy=True),
        peaks("quad", 10, [2, 4, 6, 8], (0, 10), target=0.0005),
        banana(2, target=0.0002, easy=True),
        banana(10, target=0.001),
        in_box(
            "rotated-banana-10d",
            "table",
            "the banana after a random rotation",
            Affine(Banana(10), rotation(10, seed=0)),
            [(-40, 40)] * 10,
            target=0.03,
        ),
        funnel(10, target=0.001),
        shells(5, target=0.008),
        correlated(20, target=0.0005, easy=True),
        correlated(50, target=0.0005, n_draws=10_000, budget=50_000),
    ]


def dimension_cases() -> list[Case]:
    """Return the members of the two families that the table lacks."""
    return [correlated(ndim, "dimension") for ndim in (2, 5, 10, 100)] + [
        banana(ndim, "dimension") for ndim in (4, 20, 50, 100)
    ]
