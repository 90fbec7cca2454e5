"""Any integrator as a container rule."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from tqpipe.arrays import Array, log_of
from tqpipe.errors import BudgetError, SettingError, TQError
from tqpipe.maths.trees.cells import Cell, within
from tqpipe.maths.trees.estimates import LeafIntegrals, with_points
from tqpipe.maths.trees.forest import Forest
from tqpipe.maths.trees.refine import Evaluate

_LOG_LARGEST = 300.0  # integrators square their values


class ContainerRule(Protocol):
    """Integrates one container, which it sees as the unit cube in `ndim` dimensions.

    `f` maps points (n, ndim) to plain values (n,), scaled so that the largest known anywhere is one.
    `calls` is this container's share of the budget. The answer is the integral of `f` over the cube, or
    the pair (integral, standard error). An oblique container is shown as its bounding box, with `f` zero
    outside the container at no cost.
    """

    def __call__(
        self, f: Callable[[Array], Array], ndim: int, calls: int, rng: np.random.Generator, /
    ) -> float | tuple[float, float]: ...


def integrate_by_own_rule(
    rule: ContainerRule,
    forest: Forest,
    known_log_y: Array,
    evaluate: Evaluate,
    calls: int,
    each: int,
    rng: np.random.Generator,
) -> LeafIntegrals:
    integrand = _Integrand(forest, evaluate, calls, float(known_log_y.max(initial=-np.inf)))
    answers = np.array(
        [_checked(rule(integrand.over(leaf), forest.ndim, each, rng)) for leaf in range(len(forest.leaves))]
    )
    low, high = forest.boxes()
    log_integral, log_error = log_of(answers.T) + log_of(high - low).sum(axis=1) + integrand.log_unit
    leaf, u, log_y = (np.concatenate(column) for column in zip(*integrand.record, strict=True))
    return with_points(log_integral, log_error, leaf, u, log_y)


class _Integrand:
    """Counts, scales and records the calls that a rule makes."""

    def __init__(self, forest: Forest, evaluate: Evaluate, calls: int, log_unit: float) -> None:
        self.forest, self.evaluate, self.calls, self.log_unit = forest, evaluate, calls, log_unit
        self.roots = forest.leaf_roots
        self.spent = 0
        self.record = [(np.empty(0, dtype=int), np.empty((0, forest.ndim)), np.empty(0))]

    def over(self, leaf: int) -> Callable[[Array], Array]:
        return lambda unit: self._values(leaf, self.forest.cells[leaf], np.asarray(unit, dtype=float))

    def _values(self, leaf: int, cell: Cell, unit: Array) -> Array:
        if unit.ndim != 2 or unit.shape[1] != self.forest.ndim or not np.all((unit >= 0) & (unit <= 1)):
            raise SettingError(
                f"The container rule must ask for points of the unit cube, of shape (n, {self.forest.ndim}). "
                f"It asked for {unit!r}.",
                "rule",
            )
        u = within(cell.low, cell.high, unit)
        inside = cell.contains(u)
        y, u = np.zeros(len(u)), u[inside]
        self.spent += len(u)
        if self.spent > self.calls:
            raise BudgetError(
                f"The container rule used up its {self.calls:,} calls in leaf {leaf + 1:,} of "
                f"{len(self.roots):,}. Keep it to the calls that it is offered, raise the budget, or grow "
                "fewer leaves."
            )
        if len(u) == 0:
            return y
        log_y = self.evaluate(np.full(len(u), self.roots[leaf]), u)
        self.record.append((np.full(len(u), leaf), u, log_y))
        if self.log_unit == -np.inf:
            self.log_unit = float(log_y.max())
        if log_y.max() > self.log_unit + _LOG_LARGEST:
            raise TQError(
                f"The container rule met a value over e^{_LOG_LARGEST:.0f} times the largest that sampling "
                "found, so the tree has missed the mass. Give the sampler more calls."
            )
        if self.log_unit > -np.inf:
            y[inside] = np.exp(log_y - self.log_unit)
        return y


def _checked(answer: Any) -> tuple[float, float]:
    try:
        numbers = np.asarray(answer, dtype=float).ravel()
        value, error = numbers if len(numbers) != 1 else (numbers[0], np.nan)
        if 0 <= value < np.inf and not error < 0:
            return value, error
    except (TypeError, ValueError):
        pass
    raise SettingError(
        f"The container rule returned {answer!r}. It must return a finite integral that is not negative, or "
        "the pair (integral, standard error).",
        "rule",
    )
