"""Files of format 1 stay readable. Nothing here runs a stage, so a change of algorithm cannot break it."""

import shutil

import numpy as np

import tqpipe as tq
from tests.cache.make_format_1 import FOLDER, LOG_Z, PROBLEM
from tests.recipe.toy import cached, same
from tqpipe.cache.folder import entries
from tqpipe.cache.keys import Key, Keys


def test_the_stored_result_loads():
    result = tq.load(FOLDER / "result.nc")
    assert abs(result.log_z - LOG_Z) < 4 * result.log_z_err < 0.1
    assert (result.name, result.record["seed"], result.record["budget"]) == ("normal", 1, 600)
    points = result.datasets["Sampler"].sel(parameter="σ")
    np.testing.assert_allclose(points["log_likelihood"], -0.5 * points["x"] ** 2)


def test_the_stored_cache_serves_a_run(tmp_path, monkeypatch):
    cache = shutil.copytree(FOLDER / "cache", tmp_path / "cache")
    files = {entry.provenance["stage"]: entry.path.name for entry in entries(cache)}
    # Keys hash the source code, so today's keys are pointed at the stored entries.
    monkeypatch.setattr(Keys, "key", lambda _, step, *__: Key(files[step.name], {}, {}))
    result = tq.preset("default").run(PROBLEM, seed=1, budget=600, cache=cache)
    assert cached(result) == [True] * 5
    assert same(result, tq.load(FOLDER / "result.nc"))
