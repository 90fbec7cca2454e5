"""Error against calls, and against dimension."""

import numpy as np
from matplotlib.figure import Figure

from recipes.benchmarks.page import COLOURS, Page, Plan
from recipes.benchmarks.store import Run
from recipes.benchmarks.summary import RUN_HEADER, Rows, count_cell, error_cell, rms, run_cells, select, table

SEEDS_BY_BUDGET = {2_000: 4, 10_000: 5, 50_000: 5, 200_000: 3, 2_000_000: 1}
CALL_CASES = ["camel-10d", "schools-non-centred", "banana-2d"]
FAMILIES = {"correlated": (2, 5, 10, 20, 50, 100), "banana": (2, 4, 10, 20, 50, 100)}
BUDGET = 50_000
CURVES = {
    ("tqpipe", "draws"): "tqpipe from draws",
    ("tqpipe", "nothing"): "tqpipe from nothing",
    ("bridge", "draws"): "Bridge from draws",
}


def members(family: str) -> list[str]:
    return [f"{family}-{ndim}d" for ndim in FAMILIES[family]]


def runs(plan: Plan) -> list[Run]:
    grids = [plan.grid(CALL_CASES, ["tqpipe"], "nothing", *pair) for pair in SEEDS_BY_BUDGET.items()]
    for family in FAMILIES:
        for (method, start), seeds in zip(CURVES, (3, 2, 20), strict=True):
            grids.append(plan.grid(members(family), [method], start, BUDGET, seeds))
    return [run for grid in grids for run in grid]


def by_calls(rows: Rows, name: str) -> list[Rows]:
    return [select(rows, case=name, method="tqpipe", start="nothing", budget=b) for b in SEEDS_BY_BUDGET]


def by_curve(rows: Rows, name: str) -> list[Rows]:
    return [select(rows, case=name, method=method, start=start, budget=BUDGET) for method, start in CURVES]


def plot(rows: Rows) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    calls, *others = figure.subplots(1, 3)
    for name, style in zip(CALL_CASES, ("ko-", "ks--", "k^:"), strict=True):
        calls.plot(list(SEEDS_BY_BUDGET), list(map(rms, by_calls(rows, name))), style, label=name)
    calls.set(title="From nothing", xlabel="Likelihood calls", ylabel="RMS error of log Z", xlim=(1e3, 4e6))
    for axes, (family, dimensions) in zip(others, FAMILIES.items(), strict=True):
        curves = zip(*(map(rms, by_curve(rows, name)) for name in members(family)), strict=True)
        for ((method, start), label), errors in zip(CURVES.items(), curves, strict=True):
            axes.plot(
                dimensions, errors, "o-" if start == "draws" else "s--", color=COLOURS[method], label=label
            )
        axes.set(title=f"{family.capitalize()}, {BUDGET:,} calls", xlabel="Dimensions", xlim=(1.7, 120))
    for axes in figure.axes:
        if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):  # a log axis needs data
            axes.set(xscale="log", yscale="log")
        axes.legend(frameon=False, fontsize="small")
        axes.grid(alpha=0.3)
    for axes, dimensions in zip(others, FAMILIES.values(), strict=True):
        axes.set_xticks(dimensions, map(str, dimensions))
    return figure


def page(rows: Rows) -> Page:
    def dimension_line(name: str) -> list[object]:
        drawn, alone, bridge = by_curve(rows, name)
        ours = [f"{error_cell(found)}; {count_cell(found['reliable'])}" for found in (drawn, alone)]
        return [name, *ours, error_cell(bridge)]

    blocks = [
        "## Against calls, from nothing",
        table(
            ["Problem", "Budget", *RUN_HEADER],
            [
                [name, f"{budget:,}", *run_cells(found)]
                for name in CALL_CASES
                for budget, found in zip(SEEDS_BY_BUDGET, by_calls(rows, name), strict=True)
            ],
        ),
        "## Against dimension",
        f"RMS error at {BUDGET:,} calls in all, with {BUDGET // 5:,} exact draws where there are any; "
        "then the runs marked reliable.",
        table(
            ["Problem", *CURVES.values()],
            [dimension_line(name) for family in FAMILIES for name in members(family)],
        ),
    ]
    return Page("Error against calls and dimension", blocks, plot(rows), "Error against calls and dimension")
