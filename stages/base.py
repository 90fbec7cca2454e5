"""What a stage is, and what it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from tqpipe.evaluation.evaluator import Evaluator
from tqpipe.problem.problem import Problem
from tqpipe.settings import Settings


@dataclass(frozen=True)
class Context:
    problem: Problem
    evaluator: Evaluator
    rng: np.random.Generator
    progress: Callable[[str], None]


class Stage(Settings):
    """Frozen settings with one method. `needs` and `gives` name dataset variables."""

    needs: ClassVar[tuple[str, ...]] = ()
    gives: ClassVar[tuple[str, ...]] = ()

    def run(self, dataset: xr.Dataset, context: Context) -> xr.Dataset:
        """A new dataset; the input is never altered."""
        raise NotImplementedError
