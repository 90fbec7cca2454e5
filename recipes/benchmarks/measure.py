"""Carry out runs, in this process or in others, and store what they measure."""

import importlib
import multiprocessing
import os
import platform
import re
import resource
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import tqpipe as tq
from recipes.benchmarks.cases.traps import make_samples
from recipes.benchmarks.methods import METHODS
from recipes.benchmarks.rugged.suite import rugged_case
from recipes.benchmarks.store import Run, Store
from recipes.benchmarks.suite import CASES
from recipes.benchmarks.task import Estimate, Task

MODULES = {"bridge": "recipes.benchmarks.bridge", "morphz": "morphZ"}


def installed(family: str) -> bool:
    return find_spec(MODULES.get(family, family)) is not None


def machine() -> str:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}"


@cache
def warm_up(family: str) -> None:
    """Keep imports and compilation, which a process pays once, out of the timings."""
    importlib.import_module(MODULES.get(family, family))
    if family == "tqpipe":
        METHODS[family](Task(CASES["banana-2d"], 4_000, 0))
        METHODS[family](Task(rugged_case("change_points", 0), 8_000, 0))
        METHODS[family](Task(rugged_case("ion_channels", 0), 12_000, 0))


def peak_mib() -> int:
    """Return this process's peak memory. Linux's getrusage would include its parent's."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) // 2**10 if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20


def measure(run: Run) -> dict[str, Any]:
    """Carry out one run on one BLAS thread. A refusal by tqpipe is a row too, with no estimate."""
    case = CASES[run.case] if run.case in CASES else rugged_case(run.case, run.seed)
    n_draws = case.n_draws if run.budget == case.budget else run.budget // 5
    samples = None if run.start == "nothing" else make_samples(case, run.start, n_draws, run.seed)
    task = Task(case, run.budget, run.seed, samples)
    warm_up(run.family)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            estimate = METHODS[run.method](task)
        except tq.TQError as refusal:
            estimate = Estimate(np.nan, np.nan, False, f"Refused: {refusal}"[:70])
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    if 0 < run.budget < task.calls:
        raise RuntimeError(f"{run} made {task.calls} calls, which is over its budget.")
    error = estimate.log_z - case.log_z if np.isfinite(estimate.log_z) else np.nan
    return {
        "error": float(f"{error:.4g}"),
        "stated": float(f"{estimate.log_z_err:.4g}"),
        "reliable": estimate.reliable,
        "calls": task.calls,
        "wall": round(wall, 3),
        "cpu": round(cpu, 3),
        "likelihood_cpu": round(task.likelihood_seconds, 3),
        "peak_mib": peak_mib() if run.alone else None,
        "note": " ".join(estimate.note.split()),
    }


def measure_all(runs: Sequence[Run], jobs: int) -> Iterator[tuple[Run, dict[str, Any]]]:
    """Yield each run with its measures: the shared runs first, then those that go alone."""
    spawn = multiprocessing.get_context("spawn")
    shared = [run for run in runs if not run.alone]
    if jobs == 1:
        yield from zip(shared, map(measure, shared), strict=True)
    else:
        with ProcessPoolExecutor(jobs, spawn) as pool:
            yield from zip(shared, pool.map(measure, shared), strict=True)
    for run in runs:
        if run.alone:
            with ProcessPoolExecutor(1, spawn) as pool:
                yield run, pool.submit(measure, run).result()


def carry_out(runs: Sequence[Run], store: Store, jobs: int = 1) -> None:
    """Measure and store the runs, printing a line for each."""
    started = time.strftime("%y%m%d-%H%M")
    for done, (run, measures) in enumerate(measure_all(runs, jobs), 1):
        store.machines(machine())
        store.add(run, measures | {"started": started})
        outcome = "error {error:+.2g} ± {stated:.2g}, {calls} calls, {cpu:.1f} s {note}".format(**measures)
        print(f"{done}/{len(runs)}", *run[:5], outcome, flush=True)
