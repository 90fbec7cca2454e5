"""What every method is given, and what it hands back."""

import copy
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recipes.benchmarks.cases.case import Case
from recipes.benchmarks.cases.traps import Samples
from tqpipe.arrays import Array


class Estimate(NamedTuple):
    """A method's answer. Only tqpipe gives a verdict; ``note`` is its first warning."""

    log_z: float
    log_z_err: float
    reliable: bool | None = None
    note: str = ""


@dataclass
class Task:
    """One case for one method, behind a meter, so that no method reports its own calls."""

    case: Case
    budget: int
    seed: int
    samples: Samples | None = None

    def __post_init__(self) -> None:
        self.calls, self.likelihood_seconds = 0, 0.0
        self.problem = copy.copy(self.case.problem())
        unmetered = self.problem.function

        def log_likelihood(x: Array) -> Array:
            started = time.process_time()
            values = np.asarray(unmetered(x))
            self.likelihood_seconds += time.process_time() - started
            self.calls += len(x)
            return values

        self.problem.function = log_likelihood

    @property
    def draws(self) -> Array:
        """The given samples, for methods that cannot do without."""
        if self.samples is None:
            raise ValueError("This method needs posterior draws.")
        return self.samples.x
