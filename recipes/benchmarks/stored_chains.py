"""Check the error bar and verdict of `evidence_from_chains` on synthetic chains whose log Z is 0."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from threadpoolctl import threadpool_limits

import tqpipe as tq
from recipes.benchmarks.measure import machine
from recipes.benchmarks.summary import table
from recipes.benchmarks.synthetic_chains import SAMPLERS, SHAPES

PAGE = Path(__file__).resolve().parents[2] / "docs" / "results" / "stored-chains.md"
HEADER = ["Runs", "Reliable", "RMS error", "Stated error", "Within 2 errors", "Confidently wrong"]


class Run(NamedTuple):
    shape: str
    sampler: str
    error: float
    stated: float
    reliable: bool


def measure(seed: int) -> Iterator[Run]:
    for shape in SHAPES:
        for name, sampler in SAMPLERS.items():
            draws = sampler(SHAPES[shape], np.random.default_rng(seed))
            try:
                result = tq.evidence_from_chains(draws, prior="included", seed=seed)
                run = Run(shape, name, result.log_z, result.log_z_err, result.reliable)
            except tq.TQError:
                run = Run(shape, name, np.nan, np.nan, False)
            click.echo(run, err=True)
            yield run


def cells(runs: list[Run]) -> list[object]:
    trusted = [(run.error, run.stated) for run in runs if run.reliable]
    if not trusted:
        return [len(runs), 0, "", "", "", 0]
    error, stated = np.abs(trusted).T
    sizes = f"{np.sqrt(np.mean(error**2)):.3f}", f"{np.sqrt(np.mean(stated**2)):.3f}"
    wrong = int(np.sum(error > np.maximum(4 * stated, 0.02)))
    return [len(runs), len(trusted), *sizes, f"{np.mean(error < 2 * stated):.0%}", wrong]


def page(runs: list[Run], seeds: int) -> str:
    by_sampler = [[name, *cells([run for run in runs if run.sampler == name])] for name in SAMPLERS]
    by_shape = [[name, *cells([run for run in runs if run.shape == name])] for name in SHAPES]
    blocks = [
        "# Evidence from stored chains",
        f"Written by `python -m recipes.benchmarks.stored_chains --seeds {seeds}` on {machine()}. The draws "
        "are 2,000 independent ones; 4 Metropolis chains of 4,000 steps, burn-in included; 6,000 "
        "importance-weighted ones; or nested sampling with 400 live points. No bound or wall is declared. "
        "Errors and coverage are over the runs marked reliable. *Confidently wrong* counts those of them "
        "that are off by more than 4 stated errors and 0.02.",
        table(["Draws", *HEADER], [*by_sampler, ["**all**", *cells(runs)]]),
        table(["Posterior", *HEADER], by_shape),
    ]
    return "\n\n".join(blocks) + "\n"


@click.command(help=__doc__)
@click.option("--seeds", type=click.IntRange(1), default=5)
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), default=PAGE)
def main(seeds: int, output: Path) -> None:
    runs: list[Run] = []
    with threadpool_limits(1):
        for seed in range(seeds):
            runs += measure(seed)
            output.write_text(page(runs, seed + 1), "utf-8")


if __name__ == "__main__":
    main()
