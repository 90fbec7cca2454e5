"""Time `read_chains` on a CSV of 30 columns, beside pandas at the same (round-trip) precision."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import numpy as np
import pandas as pd

import tqpipe as tq
from recipes.benchmarks.measure import machine, peak_mib
from recipes.benchmarks.summary import table

PAGE = Path(__file__).resolve().parents[2] / "docs" / "results" / "reading.md"
COLUMNS = 30
BLOCK = 10_000


def write_table(path: Path, rows: int) -> None:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(BLOCK, COLUMNS))).add_prefix("p")
    header, block = frame.to_csv(index=False, float_format="%.8e").split("\n", 1)
    with path.open("w") as stream:
        stream.writelines([header, "\n", *[block] * (rows // BLOCK)])


def cost(path: Path, peer: bool) -> tuple[float, int]:
    """Processor seconds, and the growth of the peak memory in MiB."""
    tq.read_chains(np.eye(2))  # imports
    memory, started = peak_mib(), time.process_time()
    _ = pd.read_csv(path, float_precision="round_trip").to_numpy() if peer else tq.read_chains(path)
    return time.process_time() - started, peak_mib() - memory


@click.command(help=__doc__)
@click.option("--rows", type=click.IntRange(10 * BLOCK), default=10**6, help="The largest table's rows.")
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), default=PAGE)
def main(rows: int, output: Path) -> None:
    lines = []
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        for count in (rows // 10, 3 * rows // 10, rows):
            write_table(path := Path(folder, "samples.csv"), count)
            ours, theirs = (pool.submit(cost, path, peer).result() for peer in (False, True))
            times = f"{ours[0]:.2f}", f"{theirs[0]:.2f}", f"{ours[0] / theirs[0]:.2f}"
            lines.append([f"{count:,}", *times, ours[1], theirs[1], count * COLUMNS * 8 // 2**20])
    blocks = [
        "# Speed of reading",
        f"Written by `python -m recipes.benchmarks.reading` on {machine()}. A CSV of {COLUMNS} columns, "
        'beside `pandas.read_csv(float_precision="round_trip")`. Times are processor time; memory is the '
        "growth of the process's peak.",
        table(
            ["Rows", "tqpipe, s", "pandas, s", "Ratio", "tqpipe, MiB", "pandas, MiB", "Values, MiB"], lines
        ),
    ]
    output.write_text("\n\n".join(blocks) + "\n", "utf-8")
    click.echo(output.read_text("utf-8"))


if __name__ == "__main__":
    main()
