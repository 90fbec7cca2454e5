"""Finished runs, one row each, in one CSV file a library."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from filelock import FileLock


class Run(NamedTuple):
    """What to run, which is also the key of its row.

    ``start`` is "nothing" or a kind of samples. ``budget`` is 0 for a method that stops by itself.
    A run that is ``alone`` has a fresh process and the machine to itself, for time and memory.
    """

    case: str
    method: str
    start: str
    budget: int
    seed: int
    alone: bool = False

    @property
    def family(self) -> str:
        """The library behind the method, which is the first word of its name."""
        return self.method.partition("-")[0]


COSTS = ["calls", "wall", "cpu", "likelihood_cpu", "peak_mib"]
COLUMNS = [*Run._fields, "error", "stated", "reliable", *COSTS, "started", "note"]
TYPES = {"alone": bool, "error": float, "stated": float, "reliable": "boolean", "note": "string"}


class Store:
    """A folder of rows. Each is appended as it finishes, so that a stopped benchmark resumes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self.lock = FileLock(folder / ".lock")

    def add(self, run: Run, measures: dict[str, Any]) -> None:
        path = self.folder / f"{run.family}.csv"
        with self.lock, path.open("a", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
            if not file.tell():
                writer.writeheader()
            writer.writerow(run._asdict() | measures)

    def machines(self, *new: str) -> list[str]:
        """Return the machines that the rows were measured on, after adding any new ones."""
        path = self.folder / "machines.txt"
        with self.lock:
            known = sorted({*(path.read_text("utf-8").splitlines() if path.exists() else []), *new})
            if new:
                path.write_text("\n".join(known) + "\n", "utf-8")
        return known

    def rows(self) -> pd.DataFrame:
        with self.lock:
            tables = [self._read(path) for path in self._paths()]
        filled = [table for table in tables if len(table)]
        rows = pd.concat(filled) if filled else self._read(io.StringIO(",".join(COLUMNS)))
        return rows.drop_duplicates(list(Run._fields), keep="last").reset_index(drop=True)

    def forget(self, runs: Iterable[Run]) -> None:
        unwanted = set(runs)
        with self.lock:
            for path in self._paths():
                table = self._read(path)
                kept = table.loc[[run not in unwanted for run in keys(table)]]
                if len(kept) < len(table):
                    kept.to_csv(path.with_suffix(".new"), index=False, lineterminator="\n")
                    path.with_suffix(".new").replace(path)

    def _paths(self) -> list[Path]:
        """Return the files of runs. Other benchmarks keep tables of their own in the same folder."""
        return [path for path in sorted(self.folder.glob("*.csv")) if "case" in pd.read_csv(path, nrows=0)]

    @staticmethod
    def _read(source: Path | io.StringIO) -> pd.DataFrame:
        return pd.read_csv(source, dtype=TYPES)


def keys(rows: pd.DataFrame) -> list[Run]:
    """Return the run that each row records."""
    return [Run(*row) for row in rows[list(Run._fields)].itertuples(index=False)]
