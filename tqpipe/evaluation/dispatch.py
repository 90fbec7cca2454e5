"""Getting a batch of points called."""

from collections.abc import Callable
from typing import Protocol

from tqpipe.arrays import Array
from tqpipe.evaluation.calls import Outcome, call_blocks
from tqpipe.problem.problem import Problem

# Takes a task's edges and its outcome, as soon as there is one; raises if the outcome is a failure.
Deliver = Callable[[Array, Outcome], None]


class Dispatcher(Protocol):
    def run(self, x: Array, edges: Array, deliver: Deliver) -> None:
        """Call the function once on each block `x[edges[i]:edges[i + 1]]`, in any order."""
        ...


class Serial:
    """Calls in this process, pausing a few times a second for the journal and the progress bar."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def run(self, x: Array, edges: Array, deliver: Deliver) -> None:
        while len(edges) > 1:
            outcome = call_blocks(self.problem.function, self.problem.vectorized, x, edges, 0.2)
            deliver(edges, outcome)
            edges = edges[len(outcome.returns) :]
