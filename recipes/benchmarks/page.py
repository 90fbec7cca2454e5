"""What a section of the benchmark is, and the page it writes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from matplotlib.figure import Figure

from recipes.benchmarks.store import Run
from recipes.benchmarks.suite import CASES
from recipes.benchmarks.summary import Rows

COLOURS = {
    "tqpipe": "#0072b2",
    "bridge": "#e69f00",
    "bridge-warp3": "#d55e00",
    "nautilus": "#009e73",
    "nautilus-discard": "#00442f",
    "dynesty": "#cc79a7",
    "ultranest": "#56b4e9",
    "vegas": "#777777",
}


class Page(NamedTuple):
    """A title, blocks of Markdown, and perhaps a figure with its description."""

    title: str
    blocks: list[str]
    figure: Figure | None = None
    caption: str = ""


@dataclass(frozen=True)
class Plan:
    """Lists runs. ``seeds`` overrides every default count; ``rows`` are the runs stored so far."""

    rows: Rows
    seeds: int | None = None

    def grid(
        self,
        cases: Iterable[str],
        methods: Iterable[str],
        start: str,
        budget: int | None,
        seeds: int,
        alone: bool = False,
    ) -> list[Run]:
        """Return every combination. A budget of None is each case's own; absent cases are skipped."""
        return [
            Run(name, method, start, CASES[name].budget if budget is None else budget, seed, alone)
            for name, method, seed in product(cases, methods, range(self.seeds or seeds))
            if name in CASES
        ]


class Section(NamedTuple):
    """The runs that one page needs, and how to write it from the stored rows."""

    runs: Callable[[Plan], list[Run]]
    page: Callable[[Rows], Page]
