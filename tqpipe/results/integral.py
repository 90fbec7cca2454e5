"""The outcome of `tq.integrate`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from tqpipe.arrays import Array
from tqpipe.results.estimate import Estimate

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Integral:
    """`value` and its standard `error` are floats, or arrays where the integrand gives a vector."""

    value: float | Array
    error: float | Array
    n_calls: int
    reliable: bool
    warnings: list[str]
    notes: list[str]
    datasets: dict[str, "xr.Dataset"] = field(repr=False)

    def __str__(self) -> str:
        values = Estimate(self.value, self.error)
        verdict = "reliable" if self.reliable else "NOT reliable"
        return "\n".join([f"{values} ({self.n_calls:,} calls, {verdict})", *self.warnings])
