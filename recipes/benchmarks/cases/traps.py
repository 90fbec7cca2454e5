"""Ways to fool an estimator: needles in the prior, and draws with something wrong with them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from recipes.benchmarks.cases.case import Case, draw_stream, in_box
from recipes.benchmarks.cases.densities import Affine, Ball, Independent, Mixture, sphere_normal
from tqpipe.arrays import Array


def needle_cases() -> list[Case]:
    """Return needles in the unit cube. The last, of group "invisible", leaves no trace at all."""

    def needle(name: str, about: str, ndim: int, *parts: Affine | Independent) -> Case:
        group = "invisible" if name == "needle-unseen" else "trap"
        return in_box(f"{name}-{ndim}d", group, about, Mixture(parts), [(0, 1)] * ndim)

    return [
        needle("needle", "a normal 1e-5 of the prior wide", 6, sphere_normal(6, 0.37, 1e-5)),
        needle(
            "needle-on-floor",
            "half the mass in a normal 0.002 wide, the rest in a flat floor",
            4,
            sphere_normal(4, 0.37, 0.002),
            Independent(stats.uniform(), 4),
        ),
        needle(
            "needle-in-zero",
            "a flat ball on 1e-4 of the prior, and zero likelihood elsewhere",
            3,
            Affine(Ball(3), 0.029 * np.eye(3), 0.37),
        ),
        needle(
            "needle-apart",
            "half the mass in a normal 0.01 wide, far from a wide mode",
            3,
            sphere_normal(3, 0.85, 0.01),
            sphere_normal(3, 0.4, 0.06),
        ),
        needle(
            "needle-unseen",
            "half the mass in a normal 1e-4 wide, under the tail of a wide mode",
            6,
            sphere_normal(6, 0.7, 1e-4),
            sphere_normal(6, 0.4, 0.06),
        ),
    ]


class Samples(NamedTuple):
    """What a user would hand over."""

    x: Array
    weights: Array | None = None


def walk(case: Case, start: Array, n: int, rng: np.random.Generator) -> Array:
    """Return ``n`` rows of random-walk Metropolis chains, one chain after another."""
    problem = case.problem()
    prior = problem.prior

    def log_target(position: Array) -> Array:
        values = np.array(prior.log_density(position))
        inside = np.isfinite(values)
        values[inside] += problem.function(prior.to_x(position[inside]))
        return values

    spread = np.cov(prior.to_position(case.draw(1_000, rng)), rowvar=False)
    step = np.linalg.cholesky(spread) * 1.5 / np.sqrt(problem.ndim)
    position, chains = prior.to_position(start), []
    current = log_target(position)
    for _ in range(n // len(start)):
        proposal = position + rng.standard_normal(position.shape) @ step.T
        proposed = log_target(proposal)
        accept = proposed > current - rng.exponential(size=len(start))
        position = np.where(accept[:, None], proposal, position)
        current = np.where(accept, proposed, current)
        chains.append(position)
    return np.asarray(prior.to_x(np.stack(chains, axis=1).reshape(-1, problem.ndim)))


def thinned(case: Case, n: int, rng: np.random.Generator, share: float) -> tuple[Array, Array]:
    """Return draws, and each one's chance of being kept: ``share`` above the mean of x0, else 1."""
    x = case.draw(4 * n, rng)
    chance = np.where(x[:, 0] > x[:, 0].mean(), share, 1.0)
    kept = np.flatnonzero(rng.random(len(x)) < chance)[:n]
    return x[kept], chance[kept]


def weighted(case: Case, n: int, rng: np.random.Generator) -> Samples:
    """Return thinned draws with the weights that undo the thinning."""
    x, chance = thinned(case, n, rng, 0.1)
    return Samples(x, 1 / chance)


def burning_in(case: Case, n: int, rng: np.random.Generator) -> Samples:
    """Return two chains that start from the prior, with nothing dropped."""
    return Samples(walk(case, case.from_unit(rng.random((2, case.problem().ndim))), n, rng))


SAMPLES: dict[str, Callable[[Case, int, np.random.Generator], Samples]] = {
    "draws": lambda case, n, rng: Samples(case.draw(n, rng)),
    "autocorrelated": lambda case, n, rng: Samples(walk(case, case.draw(4, rng), n, rng)),
    "repeated": lambda case, n, rng: Samples(np.repeat(case.draw(n // 8, rng), 8, axis=0)),
    "weighted": weighted,
    "burning-in": burning_in,
    "wrong-weights": lambda case, n, rng: Samples(thinned(case, n, rng, 0.05)[0]),
    "missing-modes": lambda case, n, rng: Samples(thinned(case, n, rng, 0.0)[0]),
}


def make_samples(case: Case, kind: str, n: int, seed: int) -> Samples:
    """Return about ``n`` rows of the named kind; "draws" equals ``case.draws(n, seed)``."""
    return SAMPLES[kind](case, n, draw_stream(seed))
