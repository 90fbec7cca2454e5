"""The likelihood and prior whose evidence is wanted."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tqpipe.arrays import Array
from tqpipe.errors import LikelihoodError, ProblemError, suggest
from tqpipe.problem.density_prior import DensityPrior
from tqpipe.problem.marginal_prior import MarginalPrior
from tqpipe.problem.prior import Prior
from tqpipe.problem.transform_prior import TransformPrior

# Log likelihoods at or below this are stand-ins for zero, such as -1e300 or Cobaya's -1e30.
LOG_ZERO = -1e30


class Problem:
    """A log likelihood and a prior.

    The likelihood takes a (d,) array in the prior's order, or (n, d) if `vectorized`. Give the prior
    in one of three ways: `prior`, a mapping of names to frozen SciPy distributions or (low, high)
    pairs; `prior_transform` from the unit cube, with `names`; or a normalised `log_prior` with `bounds`.

    `periodic` names the parameters whose bounds are one period apart. `nan="zero"` counts NaN as zero
    likelihood. `files` lists the data files that the likelihood reads, so that a cache notices edits.
    """

    # Whether the function gives plain values of either sign, rather than a log likelihood.
    signed = False

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        prior: Mapping[str, Any] | None = None,
        *,
        prior_transform: Callable[..., Any] | None = None,
        log_prior: Callable[..., Any] | None = None,
        bounds: Mapping[str, Any] | Sequence[Any] | None = None,
        names: Sequence[str] | None = None,
        vectorized: bool = False,
        periodic: Sequence[str] = (),
        nan: Literal["raise", "zero"] = "raise",
        name: str | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        if not callable(log_likelihood):
            raise ProblemError(f"The first argument must be a function, not {log_likelihood!r}.")
        if nan not in ("raise", "zero"):
            raise ProblemError(f"nan cannot be {nan!r}. {suggest(nan, ['raise', 'zero'])}")
        periodic = (periodic,) if isinstance(periodic, str) else tuple(periodic)
        self.function, self.vectorized, self.nan, self.name = log_likelihood, bool(vectorized), nan, name
        self.files = tuple(
            Path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)
        )
        self._given = {"prior": prior, "prior_transform": prior_transform, "log_prior": log_prior}
        if sum(form is not None for form in self._given.values()) != 1:
            raise ProblemError(
                "Give the prior in exactly one way: prior=, prior_transform= with names=, or log_prior= with "
                "bounds=."
            )
        if (bounds is None) != (log_prior is None):
            raise ProblemError("log_prior= and bounds= go together; write an open end as math.inf.")
        self.prior: Prior
        if log_prior is not None and bounds is not None:
            self.prior = DensityPrior(log_prior, bounds, names, periodic, self.vectorized)
        elif prior_transform is not None:
            if names is None:
                raise ProblemError("prior_transform= needs names=, a list with one name for each parameter.")
            self.prior = TransformPrior(prior_transform, names, periodic, self.vectorized)
        elif prior is not None:
            self.prior = MarginalPrior(prior, periodic)
            if names is not None and tuple(names) != self.prior.names:
                raise ProblemError("names= differs from the keys of prior=. Leave it out.")
        self._bounds = bounds
        self.names, self.ndim = self.prior.names, self.prior.ndim

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name or ''}{': ' if self.name else ''}{', '.join(self.names)})"

    def definition(self) -> dict[str, Any]:
        """Everything the user gave that bears on the answer, apart from the contents of `files`."""
        return {
            "log_likelihood": self.function,
            **self._given,
            "bounds": self._bounds,
            "names": self.names,
            "vectorized": self.vectorized,
            "periodic": self.prior.periodic,
            "nan": self.nan,
        }

    def check_shape(self, raw: Any, n: int) -> Array:
        """What the function returned for `n` points, as (n, outputs) floats."""
        values = self._as_floats(raw)
        if values.shape not in ((n,), (n, 1)) and not (n == 1 and values.size == 1):
            if self.vectorized:
                raise LikelihoodError(
                    f"The likelihood returned shape {values.shape} for {n} points. With vectorized=True it "
                    f"takes an (n, {self.ndim}) array and must return shape (n,); or drop vectorized=True."
                )
            raise LikelihoodError(
                f"The likelihood returned shape {values.shape[1:]} for one point. It must return one number: "
                "sum over the data."
            )
        return values.reshape(n, 1)

    def interpret(self, x: Array, values: Array) -> Array:
        """Log likelihoods from the function's values, under the one policy for NaN and infinities."""
        logs = values[:, 0]
        bad = logs == np.inf if self.nan == "zero" else ~(logs < np.inf)
        for row in np.flatnonzero(bad)[:1]:
            remedy = ", or pass nan='zero' to Problem to count NaN as zero" if np.isnan(logs[row]) else ""
            raise LikelihoodError(
                f"The likelihood returned {'NaN' if remedy else '+inf'} at {self.prior.name_point(x[row])}. "
                f"Mend it there, or keep the prior away from that point{remedy}."
            )
        return np.where(logs > LOG_ZERO, logs, -np.inf)

    def directions(self, values: Array) -> Array:
        """The integrand's values (n, outputs) over its magnitude."""
        return np.ones((len(values), 1))

    def log_estimate(self, log_scale: float, value: Array, error: Array, calls: float) -> tuple[float, float]:
        """log Z and its error, from a value and error in units of exp(log_scale)."""
        size = max(float(value[0]), 1e-300)
        # However well the charts match, n points cannot vouch for a share of the mass much below 1 / n.
        return log_scale + float(np.log(size)), float(np.hypot(error[0] / size, 0.01 / calls))

    @staticmethod
    def _as_floats(raw: Any) -> Array:
        try:
            values = np.array(raw)
        except (TypeError, ValueError):
            values = np.array(None)
        if values.dtype.kind not in "fiub":
            shown = raw[0] if isinstance(raw, list) and raw else raw
            raise LikelihoodError(
                f"The function returned {shown!r:.80}. "
                "It must return real numbers, of one shape at every point."
            )
        return values.astype(float)
