"""What a benchmark problem is: a model with an exact evidence and independent posterior draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

import tqpipe as tq
from tqpipe.arrays import Array

Draw = Callable[[int, np.random.Generator], Array]


@dataclass(frozen=True)
class Case:
    """A problem with a known answer.

    ``from_unit`` is the prior transform as a user of a nested sampler would write it, so that
    peers are not timed through tqpipe's code. ``target`` is the RMS error to reach from
    ``n_draws`` draws within ``budget`` calls. A sound run on an ``easy`` case should be trusted.
    """

    name: str
    group: str
    about: str
    log_z: float
    problem: Callable[[], tq.Problem]
    from_unit: Callable[[Array], Array]
    draw: Draw
    target: float | None = None
    easy: bool = False
    n_draws: int = 2_000
    budget: int = 12_000

    def draws(self, n: int, seed: int) -> Array:
        """Return ``n`` independent posterior draws."""
        return self.draw(n, draw_stream(seed))


def draw_stream(seed: int) -> np.random.Generator:
    """Return a generator unrelated to the one that a method makes from the same seed."""
    return np.random.default_rng([seed, *b"draws"])


class Density(Protocol):
    """A normalised density that can be drawn from."""

    def log_pdf(self, x: Array) -> Array:
        """Return the log density at each row."""

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return independent draws."""


def rejection(propose: Draw, log_accept: Callable[[Array], Array]) -> Draw:
    """Return an exact sampler that keeps each proposal with the given log probability."""

    def draw(n: int, rng: np.random.Generator) -> Array:
        kept: list[Array] = []
        while sum(map(len, kept)) < n:
            x = propose(max(n, 4_000), rng)
            log_chance = log_accept(x)
            if log_chance.max() > 1e-9:
                raise ValueError("The envelope is below the density: the draws would be biased.")
            kept.append(x[-rng.exponential(size=len(x)) < log_chance])
        return np.concatenate(kept)[:n]

    return draw


def in_box(
    name: str,
    group: str,
    about: str,
    density: Density,
    bounds: Sequence[tuple[float, float]],
    *,
    mass: float = 1.0,
    copies: float = 1.0,
    periodic: Sequence[str] = (),
    **details: Any,
) -> Case:
    """Return the case with likelihood ``copies * density`` and a uniform prior on ``bounds``.

    ``mass`` is the share of the density inside the box; it is left at 1 where under 1e-7 is lost.
    """
    low, high = np.array(bounds, dtype=float).T
    width, log_copies = high - low, float(np.log(copies))
    prior = {f"x{axis}": pair for axis, pair in enumerate(bounds)}

    def log_likelihood(x: Array) -> Array:
        return density.log_pdf(x) + log_copies

    def log_inside(x: Array) -> Array:
        return np.where(((x > low) & (x < high)).all(axis=1), 0.0, -np.inf)

    return Case(
        name,
        group,
        about,
        log_z=float(np.log(mass) + log_copies - np.log(width).sum()),
        problem=lambda: tq.Problem(log_likelihood, prior, vectorized=True, periodic=periodic, name=name),
        from_unit=lambda u: low + u * width,
        draw=rejection(density.draw, log_inside),
        **details,
    )
