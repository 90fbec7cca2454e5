"""What a sampler backend is, and what it returns."""

from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from tqpipe.arrays import Array
from tqpipe.evaluation.evaluator import Evaluator


@dataclass(frozen=True)
class Draws:
    """Positions (n, d), each exactly as it went to the evaluator, with weights of any scale.

    Rows may repeat. The Sampler stage adds every other point that was evaluated, with weight zero.
    `posterior` says that the weights make these posterior draws. Any warning makes the result unreliable.
    """

    position: Array
    weight: Array
    posterior: bool = True
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@runtime_checkable
class Backend(Protocol):
    def sample(self, evaluator: Evaluator, calls: int, rng: np.random.Generator) -> Draws:
        """Explore `evaluator.problem` with at most `calls` likelihood calls."""
        ...
