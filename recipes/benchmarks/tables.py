"""A page of one table, for the benchmarks that run as scripts of their own."""

import sys
from pathlib import Path

from recipes.benchmarks.measure import machine
from recipes.benchmarks.summary import table


def write_table(path: Path, title: str, about: str, rows: list[dict[str, str]]) -> None:
    command = " ".join([f"python -m recipes.benchmarks.{Path(sys.argv[0]).stem}", *sys.argv[1:]])
    origin = f"Written by `{command}` on {machine()}."
    page = "\n\n".join([f"# {title}", origin, about, table(list(rows[0]), [list(r.values()) for r in rows])])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page + "\n", "utf-8")
    print(page)
