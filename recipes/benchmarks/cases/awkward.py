"""Problems chosen because they suit fitted charts badly."""

from itertools import product

import numpy as np
from scipy import integrate, special, stats

import tqpipe as tq
from recipes.benchmarks.cases.case import Case, in_box, rejection
from recipes.benchmarks.cases.densities import (
    LOG_ROOT_2PI,
    Affine,
    Ball,
    Banana,
    Independent,
    Mixture,
    Normal,
    Ordered,
    Phases,
    Product,
    StudentT,
    rotation,
    sphere_normal,
)
from tqpipe.arrays import Array

GROUP = "awkward"


def heavy_tails() -> Case:
    """Return a Student t, which is a normal given its scale: the cut-off is a 1-D integral."""
    dof, half_width, scales = 3.0, 100.0, np.geomspace(0.3, 3, 6)

    def lost(chi2: float) -> float:
        kept = special.erf(half_width / scales * np.sqrt(chi2 / dof / 2)).prod()
        return float(stats.chi2.pdf(chi2, dof) * (1 - kept))

    return in_box(
        "student-6d",
        GROUP,
        "heavy tails: a Student t with 3 degrees of freedom",
        Affine(StudentT(6, dof), np.diag(scales)),
        [(-half_width, half_width)] * 6,
        mass=1 - integrate.quad(lost, 0, 1, points=[1e-4, 1e-3, 1e-2, 0.1], epsabs=1e-12)[0],
    )


def cauchy() -> Case:
    """Return a Cauchy likelihood under a Cauchy prior; their convolution is Cauchy too."""
    ndim, prior, likelihood = 3, stats.cauchy(0, 5), Independent(stats.cauchy(3, 0.2), 3)
    return Case(
        "cauchy-3d",
        GROUP,
        "heavy tails: a narrow Cauchy likelihood under an unbounded Cauchy prior",
        ndim * float(stats.cauchy(0, 5.2).logpdf(3)),
        problem=lambda: tq.Problem(
            likelihood.log_pdf, {f"x{axis}": prior for axis in range(ndim)}, vectorized=True
        ),
        from_unit=lambda u: 5 * np.tan(np.pi * (u - 0.5)),
        draw=rejection(likelihood.draw, lambda x: (prior.logpdf(x) - prior.logpdf(0)).sum(axis=1)),
    )


def separable(name: str, about: str, density: Independent, side: tuple[float, float]) -> Case:
    """Return identical independent axes, cut off by the box."""
    mass = float(np.diff(density.marginal.cdf(side))[0]) ** density.ndim
    return in_box(name, GROUP, about, density, [side] * density.ndim, mass=mass)


def many_modes(ndim: int, count: int, widths: tuple[float, float]) -> Case:
    """Return tilted normals whose widths span a decade or so, and whose weights span 20 to 1."""
    rng = np.random.default_rng(ndim)
    parts = [
        Affine(
            Normal(ndim),
            rotation(ndim, seed) * width * rng.uniform(0.4, 1, ndim),
            rng.uniform(-7, 7, ndim),  # more than 6 widths from every face
        )
        for seed, width in enumerate(np.geomspace(*widths, count))
    ]
    density = Mixture(parts, rng.permutation(np.geomspace(1, 20, count)))
    about = f"{count} modes of unequal width and weight"
    return in_box(f"modes-{ndim}d", GROUP, about, density, [(-10, 10)] * ndim)


def eggbox() -> Case:
    """Return the egg box. It is smooth and even about every face, so a midpoint grid is exact."""
    side, ceiling = 10 * np.pi, 3.0**5

    def log_likelihood(x: Array) -> Array:
        return np.asarray((2 + np.cos(x / 2).prod(axis=1)) ** 5)

    cosines = np.cos((np.arange(400) + 0.5) / 400 * side / 2)
    return Case(
        "eggbox-2d",
        GROUP,
        "18 sharp modes, 10 of them cut by the prior's bounds",
        float(special.logsumexp((2 + np.outer(cosines, cosines)) ** 5, b=400.0**-2)),
        problem=lambda: tq.Problem(log_likelihood, {"x0": (0, side), "x1": (0, side)}, vectorized=True),
        from_unit=lambda u: u * side,
        draw=rejection(lambda n, rng: rng.random((n, 2)) * side, lambda x: log_likelihood(x) - ceiling),
    )


def label_switching() -> Case:
    """Return the three means of a normal mixture, solved by listing every allocation of the data."""
    data = np.array([-3.4, -2.9, -2.2, -0.3, 0.4, 0.9, 2.1, 3.3])
    parts, noise, prior_sd = 3, 0.6, 5.0
    log_constant = -len(data) * (np.log(parts * noise) + LOG_ROOT_2PI)

    def log_likelihood(x: Array) -> Array:
        terms = -0.5 * ((data - x[:, :, None]) / noise) ** 2
        return np.asarray(np.logaddexp.reduce(terms, axis=1).sum(axis=1) + log_constant)

    member = np.eye(parts)[np.array(list(product(range(parts), repeat=len(data))))]
    precision = prior_sd**-2 + member.sum(axis=1) / noise**2
    mean = data @ member / noise**2 / precision
    log_terms = 0.5 * (precision * mean**2 - np.log(precision * prior_sd**2)).sum(axis=1)

    def draw(n: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(member), n, p=special.softmax(log_terms))
        return np.asarray(rng.normal(mean[chosen], precision[chosen] ** -0.5))

    prior = {f"mean_{part}": stats.norm(0, prior_sd) for part in range(parts)}
    return Case(
        "labels-3d",
        GROUP,
        "label switching: the three means of a normal mixture",
        float(special.logsumexp(log_terms) + log_constant - data @ data / noise**2 / 2),
        problem=lambda: tq.Problem(log_likelihood, prior, vectorized=True),
        from_unit=lambda u: prior_sd * special.ndtri(u),
        draw=draw,
    )


def awkward_cases() -> list[Case]:
    """Return them all. Boxes without a stated mass are wide enough to lose under 1e-7."""
    skewed = Affine(Independent(stats.gumbel_r(), 6), rotation(6, 1) * np.geomspace(0.1, 1, 6))
    laplace = Affine(Independent(stats.laplace(), 5), rotation(5, 2) * np.geomspace(0.2, 1, 5))
    cake = Mixture([Affine(Ball(4), radius * np.eye(4)) for radius in (1, 0.7, 0.45, 0.25)])
    spike = Mixture([sphere_normal(4, 0, 1), sphere_normal(4, 0.3, 0.05)])
    unused = Product(Banana(2), Independent(stats.uniform(), 8), split=2)
    return [
        in_box("skewed-6d", GROUP, "rotated Gumbel axes of unequal scale", skewed, [(-25, 25)] * 6),
        heavy_tails(),
        cauchy(),
        in_box("laplace-5d", GROUP, "cusps: rotated Laplace axes", laplace, [(-25, 25)] * 5),
        separable("cusp-3d", "cusps: exp(−√∣x∣) on each axis", Independent(stats.gennorm(0.5), 3), (-60, 90)),
        in_box("cake-4d", GROUP, "plateaus: four nested flat balls", cake, [(-1.2, 1.2)] * 4),
        in_box("ball-3d", GROUP, "one flat ball on 3% of the prior", Ball(3), [(-2, 3)] * 3),
        in_box(
            "walls-6d",
            GROUP,
            "hard oblique walls: a normal that is zero unless x0 < x1 < x2",
            Ordered(6, walled=3),
            [(-8, 8)] * 6,
        ),
        separable(
            "corner-8d",
            "mass on the bounds: a normal centred on a corner of the prior",
            Independent(stats.halfnorm(0, 0.05), 8),
            (0, 1),
        ),
        many_modes(2, 12, (0.04, 0.5)),
        many_modes(6, 6, (0.1, 0.5)),
        eggbox(),
        in_box("spike-4d", GROUP, "half the mass in a spike on a wide mode", spike, [(-8, 8)] * 4),
        label_switching(),
        in_box(
            "periodic-4d",
            GROUP,
            "two declared periodic angles, with the mode across their seam",
            Phases(concentration=4.0, noise=0.2),
            [(0, 2 * np.pi)] * 2 + [(-3, 3)] * 2,
            periodic=["x0", "x1"],
        ),
        in_box(
            "unused-10d",
            GROUP,
            "a 2-D banana and eight unused parameters",
            unused,
            [(-40, 40)] * 2 + [(0, 1)] * 8,
        ),
    ]
