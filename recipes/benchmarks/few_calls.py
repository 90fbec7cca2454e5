"""Small budgets and `target_error`, beside PyVBMC: `python -m recipes.benchmarks.few_calls`."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_limits

import tqpipe as tq
from recipes.benchmarks.cases.case import Case
from recipes.benchmarks.cases.costly import costly_cases
from recipes.benchmarks.cases.late_models import HELD_OUT
from recipes.benchmarks.cases.real import real_cases
from recipes.benchmarks.cases.ridges import RIDGES
from recipes.benchmarks.measure import installed, machine
from recipes.benchmarks.methods import run_default
from recipes.benchmarks.rugged.exact import Model
from recipes.benchmarks.rugged.families import FAMILIES
from recipes.benchmarks.store import Run, Store, keys
from recipes.benchmarks.task import Estimate, Task
from recipes.benchmarks.vbmc import run_pyvbmc
from tqpipe.arrays import Array

FOLDER = Path(__file__).parent / "runs" / "few-calls"
TARGET, CEILING, RUGGED_CEILING = 0.05, 1_000_000, 100_000
# Up to 10 parameters, and then larger ones.
SMALL = ["bod", "puromycin", "radiata-m1", "leukaemia", "neuron", "influenza", "theophylline", "pima-m2"]
SMALL += ["stack-loss", "absences", "lynx-hare", "schools-non-centred", "census", "indometacin"]
SMALL += ["satisfaction", *(build.__name__ for build in (*RIDGES, *HELD_OUT))]
LARGE = ["housing", "tumours"]
# PyVBMC raises an error where the likelihood is zero.
WALLED = ["floods"]
CURVE = ["bod", "pima-m2", "schools-non-centred"]
CURVE_BUDGETS = [50, 100, 200, 400, 1_000, 3_000, 10_000, 100_000, 1_000_000]
RUGGED = [family.__name__ for family in FAMILIES]
METHODS: dict[str, Callable[[Task], Estimate]] = {
    "tqpipe": run_default,
    "tqpipe-target": lambda task: run_default(task, target_error=TARGET),
    "pyvbmc": run_pyvbmc,
}


@cache
def smooth_cases() -> dict[str, Case]:
    return {case.name: case for case in (*real_cases(), *costly_cases())}


@cache
def case_of(name: str, seed: int = 0) -> Case:
    """Return a smooth model, or a rugged family's data set for this seed."""
    if name not in RUGGED:
        return smooth_cases()[name]
    model = rugged_model(name, seed)

    def from_unit(u: Array) -> Array:
        return np.stack([own.ppf(u[..., axis]) for axis, own in enumerate(model.priors)], axis=-1)

    # The exact value is costly, so `measure` asks for it only where it matters.
    return replace(smooth_cases()["bod"], name=name, log_z=np.nan, problem=model.problem, from_unit=from_unit)


def rugged_model(name: str, seed: int) -> Model:
    return {family.__name__: family for family in FAMILIES}[name](seed).shuffled(seed)


def units(name: str, count: int) -> int:
    """Return `count` × (d + 2) calls."""
    return count * (case_of(name).problem().ndim + 2)


def planned(part: str, seed: int) -> Iterator[Run]:
    def run(name: str, method: str, budget: int) -> Run:
        return Run(name, method, "nothing", budget, seed)

    small, large = ([name for name in names if name in smooth_cases()] for names in (SMALL, LARGE))
    if part == "budgets":
        yield from (run(name, "tqpipe", budget) for name in small for budget in (100, units(name, 50)))
        yield from (run(name, "tqpipe", units(name, 100)) for name in small + large)
    elif part == "target":
        yield from (run(name, "tqpipe-target", CEILING) for name in small + large)
    elif part == "curve":
        for name in CURVE:
            least = 12 + 4 * case_of(name).problem().ndim
            yield from (run(name, "tqpipe", max(budget, least)) for budget in CURVE_BUDGETS)
    elif part == "starved":
        yield from (run(name, "tqpipe-target", units(name, 300)) for name in RUGGED)
    elif part == "rugged":
        yield from (run(name, "tqpipe-target", RUGGED_CEILING) for name in RUGGED)
    elif installed("pyvbmc"):
        yield from (run(name, "pyvbmc", 0) for name in small if name not in WALLED)


def measure(run: Run) -> dict[str, Any]:
    """Carry out one run on one BLAS thread. A refusal is a row too, with no estimate."""
    case = case_of(run.case, run.seed if run.case in RUGGED else 0)
    task = Task(case, run.budget, run.seed)
    task.problem.function(case.from_unit(np.full((1, task.problem.ndim), 0.5)))  # This compiles the ODEs.
    task.calls, task.likelihood_seconds = 0, 0.0
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            estimate = METHODS[run.method](task)
        except tq.TQError as refusal:
            estimate = Estimate(np.nan, np.nan, False, f"Refused: {refusal}"[:70])
    wall, cpu, exact = time.perf_counter() - wall, time.process_time() - cpu, case.log_z
    if run.case in RUGGED and estimate.reliable:
        exact = rugged_model(run.case, run.seed).log_z()
    return {
        "error": float(f"{estimate.log_z - exact:.4g}"),
        "stated": float(f"{estimate.log_z_err:.4g}"),
        "reliable": estimate.reliable,
        "calls": task.calls,
        "wall": round(wall, 3),
        "cpu": round(cpu, 3),
        "likelihood_cpu": round(task.likelihood_seconds, 3),
        "started": time.strftime("%y%m%d-%H%M"),
        "note": estimate.note,
    }


@click.command()
@click.argument(
    "parts", nargs=-1, type=click.Choice(["budgets", "target", "curve", "starved", "rugged", "pyvbmc"])
)
@click.option("--seeds", type=click.IntRange(1), default=20, help="Seeds for every row.")
@click.option("--only", help="Problems, such as 'bod,neuron'.")
def main(parts: tuple[str, ...], seeds: int, only: str | None) -> None:
    """Carry out the PARTS' runs that are not yet stored, and write the page from all stored runs."""
    from recipes.benchmarks.few_calls_page import write

    store = Store(FOLDER)
    if parts:  # Imports are paid once, outside the timings.
        tq.evidence(case_of("bod").problem(), 100, seed=0)
    for seed in range(seeds):
        for run in dict.fromkeys(run for part in parts for run in planned(part, seed)):
            if run not in keys(store.rows()) and (not only or run.case in only.split(",")):
                store.machines(machine())
                store.add(run, measure(run))
    write(store)


if __name__ == "__main__":
    main()
