"""Table 1: as published, as reproduced, and at a true 12,000 calls."""

from collections.abc import Callable, Sequence

import numpy as np

from recipes.benchmarks.summary import table
from recipes.paper.errors import Errors
from recipes.paper.experiments import GEOMETRY, METHODS
from tqpipe.arrays import Array

DIMENSIONS = (1, 5, 10)
HEADER = ["Problem", "Method", *(f"{ndim}-D" for ndim in DIMENSIONS)]
PAPER_METHODS = ("simple", "vegas", "tq-s-paper", "tq-a-paper")
TRUE_COUNT_METHODS = ("tq-s", "tq-a", "bayesian", "adapted-vegas", "importance", "default")
PUBLISHED_RUNS = 100
PUBLISHED = {
    ("Gaussian", "simple"): ("-0.032 ± 1.17", "-12.5 ± 70.5", "-100 ± 20.1"),
    ("Gaussian", "vegas"): ("-0.00001 ± 0.0012", "-11.0 ± 42.6", "-100 ± 0"),
    ("Gaussian", "tq-s-paper"): ("-0.0136 ± 0.052", "-1.01 ± 6.37", "-59.8 ± 176"),
    ("Gaussian", "tq-a-paper"): ("-0.0003 ± 0.0057", "-0.39 ± 6.12", "-56.6 ± 81.1"),
    ("Camel", "simple"): ("-0.064 ± 0.65", "4.64 ± 53.5", "-100 ± 0.64"),
    ("Camel", "vegas"): ("-0.0005 ± 0.0018", "-11.0 ± 35.0", "-100 ± 0"),
    ("Camel", "tq-s-paper"): ("-0.0140 ± 0.059", "-0.92 ± 7.32", "-51.0 ± 59.9"),
    ("Camel", "tq-a-paper"): ("0.0005 ± 0.0061", "-0.63 ± 8.33", "-44.8 ± 47.3"),
    ("Quad", "simple"): ("-0.157 ± 1.26", "-100 ± 160", "-100 ± 0"),
    ("Quad", "vegas"): ("-100 ± 0", "-99.9 ± 7.69", "-100 ± 0"),
    ("Quad", "tq-s-paper"): ("-0.034 ± 0.14", "-12.7 ± 23.4", "-94.6 ± 17.8"),
    ("Quad", "tq-a-paper"): ("0.00004 ± 0.019", "-8.17 ± 15.6", "-90.7 ± 709"),
}


def median_gap(errors: Array, published: str) -> float:
    """Our median minus the published one, in standard errors of that difference.

    The paper's runs are not available, so their median is taken to scatter as ours does, by bootstrap.
    """
    rng = np.random.default_rng(0)
    sizes = (len(errors), PUBLISHED_RUNS)
    variance = sum(np.median(rng.choice(errors, (2_000, size)), axis=1).var() for size in sizes)
    gap = np.median(errors) - float(published.partition(" ")[0])
    return float(gap / np.sqrt(variance)) if variance else np.nan


def table_page(errors: Errors, runs: int | None) -> str:
    def measured(problem: str, method: str, ndim: int) -> Array:
        return errors.measured(method, problem, ndim, runs or METHODS[method].runs)

    def published(problem: str, method: str, ndim: int) -> str:
        return PUBLISHED[problem, method][DIMENSIONS.index(ndim)]

    def summary(problem: str, method: str, ndim: int) -> str:
        values = measured(problem, method, ndim)
        return f"{_digits(np.median(values), 3)} ± {_digits(values.std(ddof=1), 2)}"

    def gap(problem: str, method: str, ndim: int) -> str:
        score = median_gap(measured(problem, method, ndim), published(problem, method, ndim))
        return f"**{score:+.1f}**" if abs(score) > 3 else f"{score:+.1f}"

    def count(problem: str, method: str) -> int:
        return min(len(measured(problem, method, ndim)) for ndim in DIMENSIONS)

    blocks = [
        "## As published",
        f"From {PUBLISHED_RUNS} runs each.",
        _grid(PAPER_METHODS, published),
        "## Reproduced on the authors' geometry and count",
        "Simple MC and Vegas make 12,000 calls. TQ-s and TQ-a make 72,000: 12,000 tree points, and 5 a leaf.",
        _grid(PAPER_METHODS, summary, count),
        "### Agreement",
        "The reproduced median minus the published one, in standard errors of the difference (by bootstrap "
        "of our runs). Those beyond 3 are bold.",
        _grid(PAPER_METHODS[2:], gap),
        "## At a true 12,000 calls",
        "Every call counts. Bayesian MC starts from nothing, as Simple MC and Vegas above do. The others "
        "start from the same 2,000 posterior draws (TQ-a from 1,500), whose evaluation is in the count.",
        _grid(TRUE_COUNT_METHODS, summary, count),
    ]
    origin = (
        f"Written by `python -m recipes.paper table` on {'; '.join(errors.machines(METHODS))}. Each entry is "
        "the median percentage error of Z ± its standard deviation. [The paper](../paper.md) explains it."
    )
    return "\n\n".join(["# Table 1 of the paper", origin, *blocks]) + "\n"


def _grid(
    methods: Sequence[str],
    cell: Callable[[str, str, int], str],
    count: Callable[[str, str], int] | None = None,
) -> str:
    lines = [
        [
            problem if method == methods[0] else "",
            METHODS[method].label,
            *(cell(problem, method, ndim) for ndim in DIMENSIONS),
            *([count(problem, method)] if count else []),
        ]
        for problem in GEOMETRY
        for method in methods
    ]
    return table([*HEADER, "Runs"] if count else HEADER, lines)


def _digits(value: float, digits: int) -> str:
    if abs(value) < 1e-5:
        return f"{value:.1g}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")
