"""One description of what to show, rendered as terminal text or as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from textwrap import fill
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jinja2 import Environment

TEXT_WIDTH = 100


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. The first column names the row; the others align right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> list[str]:
        cells = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells]


@dataclass(frozen=True)
class Card:
    """The headline figures and verdict of a result, a comparison or a sweep."""

    title: str
    facts: dict[str, str]
    reliable: bool
    warnings: Sequence[str] = field(default_factory=list)
    notes: Sequence[str] = field(default_factory=list)
    table: Table | None = None

    @property
    def verdict(self) -> str:
        return verdict_text(self.reliable)

    def text(self) -> str:
        facts = {**self.facts, "verdict": self.verdict}
        width = max(map(len, facts))
        lines = [*self.table.lines(), ""] if self.table else []
        lines += [f"{label:<{width}}  {printable(value)}" for label, value in facts.items()]
        for label, remarks in (("warning", self.warnings), ("note", self.notes)):
            lines += [_remark(f"{label:<{width}}  ", remark) for remark in remarks]
        return "\n".join([printable(self.title), *(f"  {line}".rstrip() for line in lines)])

    def html(self) -> str:
        return templates().get_template("results/notebook.html").render(card=self)


def verdict_text(reliable: bool) -> str:
    return "reliable" if reliable else "NOT RELIABLE"


def printable(text: object) -> str:
    """The text with control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


@cache
def templates() -> "Environment":
    """The package's HTML templates. Everything put into them is escaped."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("tqpipe", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _remark(label: str, remark: str) -> str:
    return label + fill(
        printable(" ".join(remark.split())),
        TEXT_WIDTH - 2 - len(label),
        break_long_words=False,
        break_on_hyphens=False,
    ).replace("\n", "\n  " + " " * len(label))
