"""A plain integrand, seen as a problem whose likelihood is its magnitude and whose prior is flat."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tqpipe.arrays import Array
from tqpipe.errors import LikelihoodError, ProblemError
from tqpipe.problem.problem import Problem

# Zero counts as this, so that a function that is zero everywhere is just a flat one.
_LEAST_MAGNITUDE = 1e-300


def _flat(x: Array) -> Array:
    return np.zeros(np.shape(x)[:-1])


class Integrand(Problem):
    """`log_z` is then the log integral of the magnitude, and `log_z_err` the error relative to that."""

    signed = True

    def __init__(
        self, function: Callable[..., Any], limits: Mapping[str, Any] | Sequence[Any], vectorized: bool
    ) -> None:
        if not isinstance(limits, Mapping | Sequence | np.ndarray):
            raise ProblemError(f"limits must be a list of (low, high) pairs, one an axis, not {limits!r}.")
        super().__init__(function, log_prior=_flat, bounds=limits, vectorized=True)
        self.vectorized = bool(vectorized)
        # Deeper in a corner, a product of integrable singularities overflows while holding no mass.
        self.prior.deepest = -np.log(_LEAST_MAGNITUDE)

    def check_shape(self, raw: Any, n: int) -> Array:
        values = self._as_floats(raw)
        if values.ndim > 2 or values.shape[:1] != (n,) or not values.size:
            wanted = (
                f"shape (n,) or (n, m) for an (n, {self.ndim}) array"
                if self.vectorized
                else "a number or a vector"
            )
            raise LikelihoodError(
                f"The integrand returned shape {values.shape} for {n} points. It must return {wanted}."
            )
        return values.reshape(n, -1)

    def interpret(self, x: Array, values: Array) -> Array:
        for row in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
            raise LikelihoodError(
                f"The integrand returned {values[row].tolist()} at {self.prior.name_point(x[row])}. "
                "Make it finite there, or narrow the limits."
            )
        return np.asarray(np.log(_magnitude(values)))

    def directions(self, values: Array) -> Array:
        return np.asarray(values / _magnitude(values)[:, None])

    def log_estimate(self, log_scale: float, value: Array, error: Array, calls: float) -> tuple[float, float]:
        return log_scale, float(np.linalg.norm(error))


def _magnitude(values: Array) -> Array:
    return np.asarray(np.maximum(np.hypot.reduce(values, axis=1, initial=0.0), _LEAST_MAGNITUDE))
