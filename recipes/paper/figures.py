"""The paper's figures. Each takes `quick`, for fewer points, and returns a figure."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import tqpipe as tq
from recipes.paper.errors import Errors
from recipes.paper.experiments import CALLS, given, paper_case, tree_quadrature
from tqpipe import plots
from tqpipe.plots.style import GREY, colour, prepared

SPLITS: dict[str, dict[str, Any]] = {
    "KD": {"split": "kd"},
    "MinSSE axial": {"split": "minsse"},
    "random oblique (pool of 1)": {"split": "oblique", "pool": 1},
    "best oblique (pool of 200)": {"split": "oblique", "pool": 200},
}
CURVES = {
    "simple": "Simple MC",
    "vegas": "Vegas",
    "tq-s-paper": "TQ-s, 72,000 calls",
    "tq-a-paper": "TQ-a, 72,000 calls",
    "default": "tqpipe's default",
}
DIMENSION_RUNS = 10


def construction(quick: bool) -> Figure:
    """A MinSSE tree on the 2-D Camel, as it grows."""
    return _partitions({f"{leaves} leaves": {"max_leaves": leaves} for leaves in (2, 8, 32, 128)}, quick)


def splits(quick: bool) -> Figure:
    """The four kinds of split, each to 100 leaves on the same points."""
    return _partitions({title: {"max_leaves": 100, **tree} for title, tree in SPLITS.items()}, quick)


def diagnostics(quick: bool) -> Figure:
    """The removal and cumulative curves of TQ-s on the Camel, where it is sound and where it is not."""
    figure = Figure((9, 5.2), layout="constrained")
    for ndim, (upper, lower) in zip((2, 5, 10), figure.subplots(2, 3).T, strict=True):
        result = _diagnosed(ndim, quick)
        plots.removal(result, ax=upper)
        plots.cumulative(result, ax=lower)
        exact = paper_case("Camel", ndim).log_z
        lines = [*upper.lines[:2], upper.axhline(exact, color=colour(2), linewidth=1.2)]
        upper.legend([]).remove()
        upper.set(title=f"{ndim}-D Camel", ylim=(min(exact - 0.9, result.log_z - 0.1), exact + 0.2))
        lower.set_xlabel("leaves, largest first")
        lower.locator_params(axis="x", nbins=3)
    names = ["from the containers left", "the result", "exact"]
    figure.legend(lines, names, loc="outside upper center", ncols=3, frameon=False)
    return figure


def surrogate(quick: bool) -> Figure:
    """Draws from the tree of TQ-s against the posterior draws that it was built on, for the 3-D Camel."""
    figure = Figure((5.2, 5.2), layout="constrained")
    plots.corner(_diagnosed(3, quick), axes=figure.subplots(3, 3))
    return figure


def dimension(errors: Errors, runs: int | None, quick: bool) -> Figure:
    """Error on the Camel in 1 to 15 dimensions: medians, with the quartiles shaded."""
    ndims = [1, 5, 10] if quick else list(range(1, 16))
    figure = Figure((9, 3.6), layout="constrained")
    signed, absolute = map(prepared, figure.subplots(1, 2))
    for index, (method, label) in enumerate(CURVES.items(), 1):
        values = [errors.measured(method, "Camel", ndim, runs or DIMENSION_RUNS) for ndim in ndims]
        shade = colour(index % len(CURVES))
        for ax, sets in ((signed, values), (absolute, list(map(np.abs, values)))):
            low, median, high = np.transpose([np.percentile(each, [25, 50, 75]) for each in sets])
            ax.plot(ndims, median, color=shade, marker=".", label=label)
            ax.fill_between(ndims, low, high, color=shade, alpha=0.15, linewidth=0)
    signed.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    signed.set(xlabel="dimension", ylabel="error of Z (%)", ylim=(-105, 50), xticks=[1, 5, 10, 15])
    absolute.set(xlabel="dimension", ylabel="absolute error of Z (%)", yscale="log", xticks=[1, 5, 10, 15])
    figure.legend(*absolute.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _partitions(trees: dict[str, dict[str, Any]], quick: bool) -> Figure:
    case = paper_case("Camel", 2)
    sampler = given(partial(case.draws, seed=1), 200 if quick else 1_000)
    figure = Figure((10, 2.8), layout="constrained")
    for ax, (title, settings) in zip(figure.subplots(1, len(trees)), trees.items(), strict=True):
        recipe = tq.Recipe(sampler, tq.TreeBuild(charts="prior", stop="full", **settings))
        plots.partition(recipe.run(case.problem(), seed=1), ax=ax)
        for grid in ax.findobj(ContourSet):  # the lines that show how a chart bends; the prior's does not
            grid.remove()
        ax.set_title(title, fontsize="medium")
        ax.label_outer()
    return figure


def _diagnosed(ndim: int, quick: bool) -> tq.Result:
    case = paper_case("Camel", ndim)
    recipe = tree_quadrature(partial(case.draws, seed=1), 500 if quick else CALLS)
    return tq.Recipe(*recipe.stages, tq.Diagnose(), budget=recipe.budget).run(case.problem(), seed=1)
