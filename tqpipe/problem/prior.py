"""What the ways of giving a prior have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from tqpipe.arrays import Array
from tqpipe.errors import ProblemError, suggest
from tqpipe.problem.calling import detached
from tqpipe.problem.layout import Layout
from tqpipe.problem.space import Space, open_unit

# The normal scores of the floats nearest to zero and to one.
BOX_REACH = [[37.0], [8.2]]
# The step of central differences in positions, near the cube root of the rounding error.
_STEP = 1e-5
# Differences are taken in batches of about this many numbers.
_BATCH_FLOATS = 2**20
# A message names no more parameters than this.
_MOST_NAMED = 30


class Prior(Space, ABC):
    """A map from positions to parameters, and the prior's density over positions."""

    # Whether `to_position` is cheap, and never refuses.
    inverts_quickly = False
    # Where the prior came from, for `describe`.
    source = "given as a function"

    def __init__(
        self, names: Sequence[str], boxed: Array, periodic: Sequence[str], discrete: Array | None = None
    ) -> None:
        self.names = checked_names(names)
        for name in periodic:
            if name not in self.names:
                raise ProblemError(f"periodic names {name!r}, which is no parameter. {suggest(name, names)}")
            axis = self.names.index(name)
            if not boxed[axis] or (discrete is not None and discrete[axis]):
                raise ProblemError(
                    f"{name!r} is periodic, so it needs a continuous prior with finite bounds a period apart."
                )
        super().__init__(boxed, np.array([name in periodic for name in self.names]), discrete)
        self.layout = Layout.of_scalars(self.names)
        # How far below and above the centre each axis can be followed, in normal scores.
        self.reach = np.where(self.boxed, BOX_REACH, np.inf)
        # The greatest `corner_depth` at which the function is called.
        self.deepest = np.inf

    @abstractmethod
    def to_x(self, position: Array) -> Array:
        """Parameters (n, d) at positions (n, d) inside the space."""

    @abstractmethod
    def to_position(self, x: Array) -> Array:
        """The inverse of `to_x`; NaN where `x` is outside the prior."""

    def log_density_or_nan(self, position: Array) -> Array:
        """As `log_density`, but NaN where the user's function failed, which counts as zero."""
        return self.log_density(position)

    def eased(self, x: Array) -> Array:
        """Parameters (n, d), with any that stand for values beyond the floats moved some decades in."""
        return x

    def describe(self) -> dict[str, str]:
        """Each variable's prior in a few words."""
        return dict.fromkeys(self.names, self.source)

    def periods(self) -> dict[str, list[float]]:
        """The two ends of each periodic parameter."""
        axes, periods = np.flatnonzero(self.periodic), {}
        for axis in axes:
            ends = np.tile(self.from_unit(np.full(self.ndim, 0.5)), (2, 1))
            ends[:, axis] = open_unit(np.array([0.0, 1.0]))
            periods[self.names[axis]] = np.sort(self.to_x(ends)[:, axis]).tolist()
        return periods

    def placed(self, x: Array) -> Array:
        """Samples (n, d) with their angles wrapped. They may also come as whole vectors of the layout."""
        whole = x.ndim == 2 and x.shape[1] == self.layout.width
        if not whole and (x.ndim != 2 or x.shape[1] != self.ndim):
            return x
        x = np.array(x[:, self.layout.free] if whole else x, dtype=float)
        for name, (low, high) in self.periods().items():
            column = x[:, self.names.index(name)]
            outside = np.isfinite(column) & ((column < low) | (column > high))
            column[outside] = np.minimum(low + (column[outside] - low) % (high - low), high)
        return x

    def corner_depth(self, position: Array) -> Array:
        """Minus the log of the product of the distances to the box's faces, less its mean over the box."""
        boxed = open_unit(position[:, self.boxed])
        return np.asarray(-np.sum(np.log(2 * np.minimum(boxed, 1 - boxed)) + 1, axis=1))

    def log_density_of_x(self, position: Array) -> Array:
        """The density over parameters rather than positions, by differences."""
        return np.asarray(
            self.log_density(position) - np.linalg.slogdet(self._differences(self.to_x, position))[1]
        )

    def target_gradient(self, position: Array, x: Array, gradient: Array) -> Array:
        """The gradient of the log target over positions, from that of the log likelihood over `x`."""
        pulled = (self._differences(self.to_x, position) @ gradient[..., None])[..., 0]
        return np.asarray(pulled + self._density_gradient(position))

    def name_point(self, x: Array) -> str:
        named = [f"{name}={float(value)!r}" for name, value in zip(self.names, x, strict=True)]
        rest = f" and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
        return ", ".join(named[:_MOST_NAMED]) + rest

    def _density_gradient(self, position: Array) -> Array:
        return np.where(self.boxed, 0.0, -position)

    def _differences(self, function: Callable[[Array], Array], position: Array) -> Array:
        """The slopes of `function` at positions (n, d), as (row, axis of the step, ...)."""
        slopes = []
        for rows in np.array_split(
            position, min(len(position), 1 + position.size * self.ndim // _BATCH_FLOATS)
        ):
            steps = _STEP * np.where(self.boxed, np.minimum(rows, 1 - rows), 1.0)
            moves = steps[:, :, None] * np.eye(self.ndim)
            ahead, behind = (
                function((rows[:, None] + move).reshape(-1, self.ndim)) for move in (moves, -moves)
            )
            with np.errstate(invalid="ignore"):
                slopes.append(
                    ((ahead - behind).T / (2 * steps.ravel())).T.reshape(*rows.shape, *ahead.shape[1:])
                )
        return np.concatenate(slopes)


def checked_names(names: Sequence[str]) -> tuple[str, ...]:
    listed = isinstance(names, Collection) and not isinstance(names, str)
    if not (listed and all(isinstance(name, str) and name for name in names)):
        raise ProblemError(f"Parameter names must be a list of non-empty strings, not {names!r}.")
    if len(names) == 0:
        raise ProblemError("The prior has no parameters. Give at least one.")
    if len(set(names)) < len(names):
        raise ProblemError(f"Parameter names repeat in {list(names)}. Give each its own name.")
    return tuple(names)


def checked_bounds(name: str, pair: Any) -> tuple[float, float]:
    """A (low, high) pair as floats; None stands for an open end."""
    try:
        low, high = pair
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        raise ProblemError(f"The bounds of {name!r} must be a (low, high) pair, not {pair!r}.") from None
    if not low < high:
        raise ProblemError(
            f"The bounds of {name!r} are reversed or empty: ({low}, {high}). "
            "Write (low, high) with low < high."
        )
    return low, high


def named_bounds(
    names: Sequence[str] | None, bounds: Mapping[str, Any] | Sequence[Any], partial: bool = False
) -> tuple[tuple[str, ...], Array, Array]:
    """Names, lows and highs. If `partial`, a mapping may leave out the parameters that have no bounds."""
    if not isinstance(bounds, Mapping | Sequence | np.ndarray):
        raise ProblemError(
            f"bounds must be a list of (low, high) pairs or a mapping to them, not {bounds!r}."
        )
    if names is None:
        names = list(bounds) if isinstance(bounds, Mapping) else [f"x{axis}" for axis in range(len(bounds))]
    names = checked_names(names)
    if isinstance(bounds, Mapping):
        if set(bounds) - set(names) or not (partial or len(bounds) == len(names)):
            raise ProblemError(f"names {list(names)} differ from those in bounds, {list(bounds)}.")
        bounds = [bounds.get(name, (None, None)) for name in names]
    if len(names) != len(bounds):
        raise ProblemError(f"There are {len(names)} names but {len(bounds)} bounds. Give one pair a name.")
    low, high = np.array([checked_bounds(name, pair) for name, pair in zip(names, bounds, strict=True)]).T
    return names, low, high


class RowFunction:
    """A user's prior function, applied to many rows.

    People pair a vectorised likelihood with a prior written for one point, and such a function can
    misread a batch silently. So batches are used only if they agree with single rows on `probe`.
    """

    def __init__(
        self, function: Callable[..., Any], label: str, shape: tuple[int, ...], probe: Array, vectorized: bool
    ) -> None:
        if not callable(function):
            raise ProblemError(f"{label} must be a function, not {function!r}.")
        self.function, self.label, self.shape = function, label, shape
        self.batched = vectorized and self._takes_batches(probe)

    def __call__(self, rows: Array) -> Array:
        return self._apply(rows, self.batched)

    def _apply(self, rows: Array, batched: bool) -> Array:
        shape = (len(rows), *self.shape)
        if len(rows) == 0:
            return np.empty(shape)
        try:
            with np.errstate(all="ignore"):
                raw = self._call(rows) if batched else [self._call(row) for row in rows]
            values = np.array(raw, dtype=float)
        except Exception as error:
            raise ProblemError(
                f"{self.label} failed with {error!r}. It must take {rows.shape[1]} numbers, one a parameter."
            ) from error
        if values.size != np.prod(shape):
            raise ProblemError(
                f"{self.label} returned shape {values.shape[1:]} for a point; "
                f"it must return shape {self.shape}."
            )
        return values.reshape(shape)

    def _call(self, x: Array) -> Any:
        value = self.function(x.copy())
        return value if isinstance(value, float) else detached(value, True)

    def _takes_batches(self, probe: Array) -> bool:
        try:
            together = self._apply(probe, True)
        except ProblemError:
            return False
        try:
            return bool(np.allclose(together, self._apply(probe, False), rtol=1e-9, atol=0, equal_nan=True))
        except ProblemError:
            return True
