"""How well costly likelihoods use workers. Each command writes one page of docs/results."""

import math
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np

import tqpipe as tq
from recipes.benchmarks.tables import write_table
from tqpipe.arrays import Array
from tqpipe.evaluation.evaluator import Evaluator, open_evaluator

PRIOR = {f"x{axis}": (-5, 5) for axis in range(5)}
SAMPLERS = ["tempered", "emcee", "dynesty", "uniform"]
# Dozens of workers watching themselves would fill this machine's cores; on a cluster each has its own.
QUIET_DASK = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "30s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "30s",
}


def bell(x: Array) -> float:
    return float(-2 * x @ x)


def busy(loops: int, seconds: list[float], x: Array) -> float:
    """A fixed amount of arithmetic, so that workers that compete for a core are seen to be slower."""
    started = time.perf_counter()
    sum(i * i for i in range(loops))
    seconds[0] += time.perf_counter() - started
    return bell(x)


def sleepy(seconds: float, x: Array) -> float:
    time.sleep(seconds)
    return bell(x)


def timed(function: Callable[[Array], float], **options: Any) -> tuple[tq.Result, float]:
    """A whole run and its wall time, with a new cache, so with journals and stored stages."""
    with tempfile.TemporaryDirectory() as cache:
        started = time.perf_counter()
        result = tq.evidence(tq.Problem(function, PRIOR), seed=1, cache=cache, **options)
        return result, time.perf_counter() - started


def repeat(loops: int, calls: int) -> None:
    for _ in range(calls):
        busy(loops, [0.0], np.zeros(1))


def bare_speed_up(loops: int, calls: int = 1000, turns: int = 4) -> float:
    """One process against two, in turns, so that a drift in the machine's speed cancels."""
    seconds = {1: 0.0, 2: 0.0}
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(repeat, [loops] * 2, [10] * 2))
        for width in [1, 2] * turns:
            started = time.perf_counter()
            list(pool.map(repeat, [loops] * width, [calls // width] * width))
            seconds[width] += time.perf_counter() - started
    return seconds[1] / seconds[2]


@click.group()
def main() -> None:
    """Measure parallel runs. Leave the machine otherwise idle."""


@main.command()
@click.option("--budget", "budgets", multiple=True, default=[15_000, 50_000])
@click.option("--sampler", default="tempered", type=click.Choice(SAMPLERS))
@click.option("--output", default="docs/results/parallel-local.md", type=Path)
def local(budgets: tuple[int, ...], sampler: str, output: Path) -> None:
    """A likelihood of 5 ms of arithmetic, serially and on two workers."""
    spent = [0.0]
    for _ in range(50):
        busy(100_000, spent, np.zeros(1))
    loops = int(100_000 * 0.005 / (spent[0] / 50))
    rows = []
    for budget in budgets:
        timed(bell, budget=4000, sampler=sampler)  # Imports and compiles.
        spent[0] = 0.0
        serial, alone = timed(partial(busy, loops, spent), budget=budget, sampler=sampler)
        pooled, together = timed(partial(busy, loops, [0.0]), budget=budget, sampler=sampler, workers=2)
        rows.append(
            {
                "Sampler": sampler,
                "Calls": f"{serial.n_calls:,}",
                "One call": f"{1000 * spent[0] / serial.n_calls:.1f} ms",
                "Serial": f"{alone:.1f} s",
                "tqpipe's own time": f"{alone / spent[0] - 1:.1%}",
                "2 workers": f"{together:.1f} s",
                "Speed-up": f"{alone / together:.2f}×",
                "Bare pool's speed-up": f"{bare_speed_up(loops):.2f}×",
                "Same log Z": "yes" if serial.log_z == pooled.log_z else "NO",
            }
        )
    about = (
        "Whole runs on a 5-D Gaussian, with the cache and journal on. tqpipe's own time is all that is spent "
        "outside the likelihood, relative to the time inside it. Starting the workers is included. "
        "The bare pool is two running processes, each given half of the same arithmetic at once: what the "
        "machine allows. On shared cores either speed-up varies by about a tenth from run to run."
    )
    write_table(output, "Local workers", about, rows)


@main.command()
@click.option("--budget", default=12_000)
@click.option(
    "--row",
    "settings",
    type=(int, float),
    multiple=True,
    default=[(8, 0.05), (32, 0.05), (32, 0.5)],
    help="Workers, and the seconds that one call takes.",
)
@click.option("--output", default="docs/results/parallel-dask.md", type=Path)
def dask(budget: int, settings: tuple[tuple[int, float], ...], output: Path) -> None:
    """A sleeping likelihood on a scheduler and worker processes of this machine."""
    from dask import config
    from distributed import Client, LocalCluster

    serial, own = timed(bell, budget=budget)[0], timed(bell, budget=budget)[1]
    loopback = {
        "host": "127.0.0.1",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    rows = []
    for workers, sleep in settings:
        with (
            config.set(QUIET_DASK),
            LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=0, **loopback) as cluster,
            Client(cluster) as client,
        ):
            client.run(bell, np.zeros(1))  # Imports, which a real cluster would not do on shared cores.
            result, seconds = timed(partial(sleepy, sleep), budget=budget, executor=client)
            position = np.random.default_rng(0).random((int(6 * workers / sleep), len(PRIOR)))
            problem = tq.Problem(partial(sleepy, sleep), PRIOR)
            with open_evaluator(problem, 2 * len(position), executor=client) as evaluator:
                evaluator(position[:workers])
                started = time.perf_counter()
                evaluator(position)
                batch = time.perf_counter() - started
            started = time.perf_counter()
            list(client.get_executor(pure=False).map(abs, range(500)))
            rate = 500 / (time.perf_counter() - started)
        rows.append(
            {
                "Workers": str(workers),
                "One call": f"{sleep} s",
                "Whole run": f"{seconds:.1f} s",
                "Efficiency": f"{result.n_calls * sleep / workers / seconds:.0%}",
                "Efficiency in one long batch": f"{len(position) * sleep / workers / batch:.0%}",
                "Empty tasks a second": f"{rate:.0f}",
                "Same log Z as serial": "yes" if result.log_z == serial.log_z else "NO",
            }
        )
    about = (
        f"The default recipe on a 5-D Gaussian, with {budget:,} calls that sleep. Efficiency is the share of "
        f"the workers' time spent in the likelihood. {own:.1f} s of each run is tqpipe's own maths, during "
        "which the workers wait. The scheduler, workers and client share this machine's cores, "
        "so Dask's profiler is off and its monitors are slowed."
    )
    write_table(output, "Dask workers", about, rows)


@main.command()
@click.option("--output", default="docs/results/parallel-width.md", type=Path)
def width(output: Path) -> None:
    """The best efficiency that the sizes of a run's batches allow. Nothing is timed."""
    rows = []
    for sampler, budget in [*((sampler, 50_000) for sampler in SAMPLERS), ("tempered", 500_000)]:
        with patch.object(Evaluator, "_values", autospec=True, side_effect=Evaluator._values) as spy:
            tq.evidence(tq.Problem(bell, PRIOR), budget=budget, seed=1, sampler=sampler)
        sizes = [len(call.args[1]) for call in spy.call_args_list]
        row = {"Sampler": sampler, "Budget": f"{budget:,}", "Batches": f"{len(sizes):,}"}
        for workers in (8, 32, 128, 1000):
            turns = sum(math.ceil(size / workers) for size in sizes)
            row[f"{workers:,} workers"] = f"{sum(sizes) / (workers * turns):.0%}"
        rows.append(row)
    about = (
        "Each batch depends on the one before, so a run takes at least one call's time for each batch. These "
        "are the efficiencies that the batches of real runs on a 5-D Gaussian would give with calls of equal "
        "cost and no overhead: upper limits, not timings."
    )
    write_table(output, "How many workers a run can use", about, rows)


if __name__ == "__main__":
    main()
