"""What refinement may spend and do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tqpipe.arrays import Array


@dataclass(frozen=True)
class Brief:
    """`calls` is the cap, and `overtime` more may go on work that is still finding mass.

    `afterwards` is what the estimate will have if all of `calls` are spent; with none, spare calls go to it.
    If the charts' misfit at the draws exceeds `resample_above`, the draws are first tempered onwards.
    A `thin` sampler had too few calls to be trusted with finding the modes. `supplied` draws are the user's.
    `pilot` calls are kept for a choice among single charts, which a search for copies may take instead.
    The sampler may have found `stepped` axes, the `switches` among them, and the `log_mass` of its draws.
    `earlier` is the summary of a refinement that this one carries on.
    """

    calls: int
    overtime: int = 0
    afterwards: int = 0
    pilot: int = 0
    rounds: int | None = None
    batch: int | None = None
    scout: bool = True
    scan: bool = True
    bend: bool = True
    thin: bool = False
    supplied: bool = False
    most_leaves: int | None = None
    resample_above: float = np.inf
    stepped: Sequence[int] = ()
    switches: Mapping[int, Array] = field(default_factory=dict)
    log_mass: float | None = None
    earlier: Mapping[str, Any] = field(default_factory=dict)

    def extended(self, calls: int) -> "Brief":
        """With so many calls of the overtime taken up, and so lost to the estimate."""
        return replace(
            self, calls=self.calls + calls, overtime=self.overtime - calls, afterwards=self.afterwards - calls
        )
