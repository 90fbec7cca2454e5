"""SciPy's univariate distributions, of the old style and the new, behind one set of names."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tqpipe.arrays import Array
from tqpipe.errors import ProblemError

_NEW_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf"}


@dataclass(frozen=True)
class Distribution:
    """A variable that is `loc + scale * standard`. Those with equal `key` share their standard form."""

    standard: Any
    key: Hashable
    family: str = ""
    loc: float = 0.0
    scale: float = 1.0

    @property
    def discrete(self) -> bool:
        kinds = type(getattr(self.standard, "dist", self.standard)).__mro__
        return any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in kinds)

    @property
    def support(self) -> tuple[float, float]:
        """Of the standard form. SciPy repeats a von Mises density over the whole line; one turn is meant."""
        low, high = (-np.pi, np.pi) if self.family == "vonmises" else self.standard.support()
        return float(low), float(high)

    @property
    def has_quantiles(self) -> bool:
        """False where SciPy would search for each quantile in turn, at milliseconds a point."""
        method = getattr(getattr(self.standard, "dist", None), "_ppf", None)
        return not getattr(method, "__qualname__", "").startswith("rv_generic.")

    def __call__(self, method: str, values: Any) -> Array:
        """A method of the standard form, by its old name. NaN where it fails, as many do far in a tail."""
        if method == "logpdf" and self.discrete:
            method = "logpmf"
        if hasattr(self.standard, "icdf"):
            method = _NEW_NAMES.get(method, method)
        return _quietly(getattr(self.standard, method), values)

    def quantile(self, chance: Array, upper: bool) -> Array:
        """`ppf`, or `isf` if `upper`, for a continuous variable and chances strictly between 0 and 1.

        A climb asks for a few at a time, and SciPy's checks of its own families then take most of the time.
        """
        name = "isf" if upper else "ppf"
        if not (self.family and hasattr(self.standard, "args")):
            return self(name, chance)
        method, shapes = getattr(self.standard.dist, f"_{name}"), self.standard.args

        def unchecked(own: Array) -> Any:
            return method(own.ravel(), *(np.full(own.size, shape) for shape in shapes)).reshape(own.shape)

        return _quietly(unchecked, chance)


def read_distributions(name: str, given: Any) -> Array | None:
    """An object array of `Distribution`, shaped like the arguments of `given`; None if it is not SciPy's."""
    from scipy import stats

    families = stats.rv_continuous | stats.rv_discrete
    if isinstance(given, families):
        # A histogram or a user's own class is complete as it stands; a bare `stats.norm` is a slip.
        if given.numargs or getattr(stats, given.name, None) is given:
            raise ProblemError(
                f"The prior of {name!r} must be frozen: give it its arguments, as in stats.norm(0, 5)."
            )
        given = given()
    if isinstance(getattr(given, "dist", None), families):
        found = _old_style(given)
    elif isinstance(given, stats.Normal):
        found = _old_style(stats.norm(given.mu, given.sigma))
    elif isinstance(given, stats.Uniform):
        found = _old_style(stats.uniform(given.a, given.b - given.a))
    elif not isinstance(given, type) and all(hasattr(given, each) for each in ("icdf", "iccdf", "support")):
        if np.ndim(given.support()[0]):
            raise ProblemError(f"The prior of {name!r} has array-valued arguments. Give each entry a name.")
        found = np.array(Distribution(given, id(given)))
    elif all(hasattr(given, each) for each in ("dist", "pdf", "ppf", "support")):
        found = np.array(Distribution(given, id(given)))
    else:
        return None
    for each in found.flat:
        low, high = each.support
        ordered = low <= high if each.discrete else low < high
        if not (ordered and np.isfinite(each.loc) and 0 < each.scale < np.inf) or (
            each.family == "vonmises" and np.isnan(each("logpdf", [0.0])[0])
        ):
            raise ProblemError(f"The distribution of {name!r} has invalid arguments: {described(given)}.")
    return found


def described(given: Any) -> str:
    """A distribution much as the user wrote it."""
    if not hasattr(given, "kwds"):
        text = str(given)
        return type(given).__name__.removesuffix("_frozen") if " at 0x" in text else " ".join(text.split())
    if given.dist.name == "uniform":
        return f"uniform({', '.join(map(shown, given.support()))})"
    arguments = [*map(shown, given.args), *(f"{key}={shown(value)}" for key, value in given.kwds.items())]
    return f"{'normal' if given.dist.name == 'norm' else given.dist.name}({', '.join(arguments)})"


def shown(value: Any) -> str:
    options: Any = {"formatter": {"all": "{:g}".format}, "separator": ", ", "threshold": 8}
    return " ".join(np.array2string(np.asarray(value, dtype=float), **options).split())


def _old_style(given: Any) -> Array:
    from scipy import stats

    name: str = given.dist.name
    family = name if type(getattr(stats, name, None)) is type(given.dist) else ""
    shapes, loc, scale = given.dist._parse_args(*given.args, **given.kwds)
    # Some discrete families have a vector for one argument.
    if isinstance(given.dist, stats.rv_discrete) and not np.ndim(given.support()[0]):
        return np.array(Distribution(given, id(given), family))
    loc, scale, *shapes = np.broadcast_arrays(loc, scale, *shapes)
    found, frozen = np.empty(loc.shape, dtype=object), {}
    for index in np.ndindex(loc.shape):
        own = tuple(shape[index].item() for shape in shapes)
        if own not in frozen:
            # Freezing takes a millisecond, so it is spared where the standard form is not needed.
            plain = family in ("norm", "uniform")
            frozen[own] = getattr(stats, family) if plain else given.dist(*own)
        key = (family or id(given), own)
        found[index] = Distribution(frozen[own], key, family, float(loc[index]), float(scale[index]))
    return found


def _quietly(function: Callable[[Array], Any], values: Any) -> Array:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return _where_possible(function, np.array(values, dtype=float))


def _where_possible(method: Callable[[Array], Any], values: Array) -> Array:
    try:
        return np.array(method(values), dtype=float)
    except (ArithmeticError, RuntimeError, ValueError, TypeError):
        if values.size <= 1:
            return np.full(values.shape, np.nan)
        halves = [_where_possible(method, half) for half in np.array_split(values.ravel(), 2)]
        return np.concatenate(halves).reshape(values.shape)
