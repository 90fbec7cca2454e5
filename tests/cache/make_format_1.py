"""Write the stored cache and result of format 1: `python -m tests.cache.make_format_1`.

They stand for the files that users keep, so do not write them again once format 1 has been released.
"""

import shutil
from pathlib import Path

import numpy as np

import tqpipe as tq

FOLDER = Path(__file__).parent / "format_1"
PROBLEM = tq.Problem(lambda x: -0.5 * x[0] ** 2, prior={"σ": (-8, 8)}, name="normal")
LOG_Z = np.log(np.sqrt(2 * np.pi) / 16)

if __name__ == "__main__":
    shutil.rmtree(FOLDER, ignore_errors=True)
    draws = np.random.default_rng(0).standard_normal((100, 1))
    recipe = tq.preset("default", tq.Sampler("given", samples=draws))
    recipe.run(PROBLEM, seed=1, budget=600, cache=FOLDER / "cache").save(FOLDER / "result.nc")
