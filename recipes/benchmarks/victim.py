"""The run that `kills` interrupts: prints a digest of every number in every stage's dataset.

Usage: python -m recipes.benchmarks.victim FOLDER SAMPLER WORKERS
"""

import hashlib
import json
import os
import sys
import time

import numpy as np

import tqpipe as tq
from tqpipe.arrays import Array

BUDGET = 2000


def log_likelihood(x: Array) -> float:
    if os.path.exists("fault"):
        raise OSError("The file server is down.")
    time.sleep(0.001)
    with open("calls", "a") as tally:
        tally.write(".")
    return float(-0.5 * x[0] ** 2 - 2 * (x[1] - x[0] ** 2) ** 2)


def main(folder: str, sampler: str, workers: str) -> None:
    os.chdir(folder)
    problem = tq.Problem(log_likelihood, {"a": (-5, 5), "b": (-5, 25)})
    a, noise = np.random.default_rng(0).standard_normal((2, 500))
    start = (
        {"samples": np.column_stack([a, a**2 + noise / 2])} if sampler == "given" else {"sampler": sampler}
    )
    result = tq.evidence(
        problem, budget=BUDGET, seed=1, cache="cache", workers=int(workers), progress=True, **start
    )
    digest = hashlib.sha256()
    for dataset in result.datasets.values():
        digest.update(json.dumps(dataset.to_dict(), sort_keys=True).encode())
    print(digest.hexdigest())


if __name__ == "__main__":
    main(*sys.argv[1:])
