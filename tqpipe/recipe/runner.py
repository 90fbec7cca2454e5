"""Runs stages in order: seeds them, counts their calls, and goes through the cache if there is one."""

import copy
import hashlib
import json
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tqpipe.cache.netcdf import as_stored
from tqpipe.errors import TQError
from tqpipe.evaluation.evaluator import Evaluator, open_evaluator
from tqpipe.problem.problem import Problem
from tqpipe.recipe.record import describe_stage, versions
from tqpipe.results.result import Result
from tqpipe.stages.base import Context, Stage


@dataclass(frozen=True)
class Resources:
    """Where and how a run is carried out. None of it changes the numbers."""

    cache: str | os.PathLike[str] | None = None
    workers: int | None = None
    executor: Any = None
    progress: bool = False
    verify: bool = True


def run_stages(
    stages: Sequence[Stage],
    problem: Problem,
    dataset: xr.Dataset,
    seed: int,
    budget: int,
    resources: Resources,
) -> Result:
    """Run `stages` from `dataset`, which is empty or has `n_calls` already spent."""
    datasets: dict[str, xr.Dataset] = {}
    rows = []
    seeds = stage_seeds(stages, seed, dataset.attrs.get("n_calls", 0))
    with open_evaluator(
        problem, budget, resources.workers, resources.executor, resources.progress
    ) as evaluator:
        for name, stage, stage_seed in zip(stage_names(stages), stages, seeds, strict=True):
            started, spent = time.perf_counter(), dataset.attrs.get("n_calls", 0)
            dataset, cached = _compute(name, stage, dataset, stage_seed, evaluator, None), False
            datasets[name] = dataset
            calls, seconds = dataset.attrs["n_calls"] - spent, time.perf_counter() - started
            rows.append({"stage": name, "calls": calls, "seconds": seconds, "cached": cached})
    record = {
        "name": problem.name,
        "seed": seed,
        "budget": budget,
        "recipe": [describe_stage(stage) for stage in stages],
        "stages": rows,
        "versions": dict(versions()),
        "notes": [],
        "fingerprint": None,
    }
    return Result(datasets, record)


def stage_names(stages: Sequence[Stage]) -> list[str]:
    """Class names, with a count on repeats: ActiveRefine, ActiveRefine_2."""
    kinds = [type(stage).__name__ for stage in stages]
    counts = [kinds[: place + 1].count(kind) for place, kind in enumerate(kinds)]
    return [kind if count == 1 else f"{kind}_{count}" for kind, count in zip(kinds, counts, strict=True)]


def stage_seeds(stages: Sequence[Stage], seed: int, spent: int) -> list[int]:
    """One seed a stage, from the recipe's seed and the settings upstream, so later stages disturb nothing."""
    lineage: list[Any] = [seed, spent]
    seeds = []
    for stage in stages:
        lineage.append(type(stage).__name__)
        seeds.append(int.from_bytes(hashlib.sha256(json.dumps(lineage).encode()).digest()[:16]))
        # Numbers and keywords only: the same samples give the same result from an array or any path.
        lineage += [
            (key, value)
            for key, value in sorted(stage.describe().items())
            if key != "samples"
            and (isinstance(value, int | float) or isinstance(value, str) and value.isidentifier())
        ]
    return seeds


def _compute(
    name: str, stage: Stage, dataset: xr.Dataset, seed: int, evaluator: Evaluator, journal: Path | None
) -> xr.Dataset:
    # The arrays are copied only for users' stages, which may not keep the promise to leave them alone.
    given = dataset.copy(deep=not type(stage).__module__.startswith("tqpipe."))
    given.attrs = copy.deepcopy(dataset.attrs)
    context = Context(evaluator.problem, evaluator, np.random.default_rng(seed), evaluator.status)
    with evaluator.stage(name, dataset.attrs.get("n_calls", 0), journal):
        output: object = stage.run(given, context)
    evaluator.take_record()
    if not isinstance(output, xr.Dataset):
        raise TQError(f"{name}.run returned a {type(output).__name__}. It must return an xarray.Dataset.")
    if missing := [variable for variable in stage.gives if variable not in output.variables]:
        raise TQError(
            f"{name} declares that it gives {', '.join(missing)}, but did not. Mend `gives` or `run`."
        )
    return as_stored(output.assign_attrs(n_calls=evaluator.n_calls, stage=name))
