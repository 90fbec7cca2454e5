"""Kill real runs at random moments, resume them, and compare with a run left alone. POSIX only."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import click
import numpy as np

SAMPLERS = ["tempered", "emcee", "dynesty", "uniform", "given"]
STAGES = ["Sampler", "TreeBuild", "ActiveRefine", "Integrate", "Diagnose"]
WAYS = ["SIGKILL", "SIGTERM", "SIGINT", "exception"]


@dataclass(frozen=True)
class Kill:
    """A blow that falls `delay` seconds after `stage` starts."""

    way: str
    stage: str
    delay: float
    workers: int = 1


@dataclass(frozen=True)
class Finished:
    digest: str
    calls: int
    seconds: dict[str, float]


def launch(folder: Path, sampler: str, workers: int) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-m", "recipes.benchmarks.victim", str(folder), sampler, str(workers)],
        cwd=Path(__file__).resolve().parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background jobs ignore Ctrl-C, and their children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(folder: Path, sampler: str, workers: int = 1) -> Finished:
    """Run to the end. `calls` counts those of earlier runs in the folder too."""
    with launch(folder, sampler, workers) as run:
        assert run.stdout and run.stderr
        lines = [(line, time.perf_counter()) for line in run.stderr]
        digest = run.stdout.read().strip()
    if run.returncode:
        raise RuntimeError("The run failed:\n" + "".join(line for line, _ in lines))
    starts = [(line.partition(":")[0], at) for line, at in lines if line.endswith(": started\n")]
    # A stage's time runs up to the next one's start, so that kills also fall while it is being stored.
    seconds = {stage: end - start for (stage, start), (_, end) in pairwise([*starts, ("", lines[-1][1])])}
    return Finished(digest, (folder / "calls").stat().st_size, seconds)


def interrupt(folder: Path, sampler: str, kill: Kill) -> str | None:
    """The stage in which the run was stopped, or None if the blow came too late."""
    with launch(folder, sampler, kill.workers) as run:
        assert run.stdout and run.stderr
        if f"{kill.stage}: started\n" not in run.stderr:
            return None
        time.sleep(kill.delay)
        if kill.way == "exception":
            (folder / "fault").touch()
        elif kill.way == "SIGINT":
            os.killpg(run.pid, signal.SIGINT)  # As a terminal does it.
        else:
            run.send_signal(signal.Signals[kill.way])
        # Workers share the pipes, so this returns only if none is left behind.
        digest, log = run.communicate(timeout=120)
    (folder / "fault").unlink(missing_ok=True)
    later = [stage for stage in STAGES if f"{stage}: started" in log]
    return None if digest else [kill.stage, *later][-1]


def uninterrupted(sampler: str) -> Finished:
    with tempfile.TemporaryDirectory() as folder:
        return finish(Path(folder), sampler)


def resumed(sampler: str, kills: Sequence[Kill], workers: int = 1) -> tuple[list[str | None], Finished]:
    """Where each kill landed, and the run that then went on to the end."""
    with tempfile.TemporaryDirectory() as folder:
        return [interrupt(Path(folder), sampler, kill) for kill in kills], finish(
            Path(folder), sampler, workers
        )


@click.command()
@click.option("--kills", "count", default=50)
@click.option("--seed", default=0)
@click.option("--output", default="docs/results/kills.md", type=Path)
def main(count: int, seed: int, output: Path) -> None:
    """Aim at each pair of backend and stage in turn, until COUNT kills have landed."""
    from recipes.benchmarks.tables import write_table
    from recipes.benchmarks.victim import BUDGET

    rng = np.random.default_rng(seed)
    uninterrupted(SAMPLERS[0])  # Compiles, which would distort the stages' times.
    references = {sampler: uninterrupted(sampler) for sampler in SAMPLERS}
    rows: list[dict[str, str]] = []
    while len(rows) < count:
        sampler, stage = SAMPLERS[len(rows) // 5 % 5], STAGES[len(rows) % 5]
        reference = references[sampler]
        before, after = rng.choice([1, 2], 2).tolist()
        kill = Kill(str(rng.choice(WAYS)), stage, rng.uniform(0, reference.seconds[stage]), before)
        (landed,), run = resumed(sampler, [kill], after)
        if landed is None and run.digest == reference.digest:
            continue
        rows.append(
            {
                "Backend": sampler,
                "Stopped in": str(landed),
                "By": kill.way,
                "Workers before, after": f"{before}, {after}",
                "Extra calls": str(run.calls - reference.calls),
                "Identical": "yes" if run.digest == reference.digest else "NO",
            }
        )
        print(*rows[-1].values(), sep="\t", flush=True)
    same = sum(row["Identical"] == "yes" for row in rows)
    about = (
        f"{same} of {count} resumed runs equal the uninterrupted serial run in every number of every stage's "
        f"dataset. Each has a budget of {BUDGET:,} calls of about 1 ms. Extra calls are those in flight, and "
        "those that check the cache and journal before they are believed."
    )
    write_table(output, "Kills", about, rows)
    sys.exit(same < count)


if __name__ == "__main__":
    main()
