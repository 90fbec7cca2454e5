"""Dask as clusters run it. All processes are on this machine, and listen on loopback only."""

import ctypes
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import tqpipe as tq
from tests.recipe import toy

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs libc and bash")


@pytest.mark.slow
def test_a_call_that_outlasts_the_worker_ttl_is_not_called_a_crash():
    import dask

    def holding_the_gil(x):
        return float(ctypes.PyDLL(None).sleep(120))

    config = {"distributed.scheduler.allowed-failures": 0, "distributed.scheduler.worker-ttl": "1s"}
    options = {
        "host": "127.0.0.1",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        dask.config.set(config),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **options) as cluster,
        pytest.raises(tq.TQError, match="holds the GIL.*WORKER_TTL"),
    ):
        toy.recipe(calls=1).run(toy.problem(holding_the_gil), 1, executor=cluster.scheduler_address)


@pytest.mark.slow
def test_the_slurm_script_runs_without_scratch(tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "clusters.md").read_text("utf-8")
    (script,) = re.findall(r"```sh\n(#!/bin/bash\n#SBATCH.*?)```", page, re.DOTALL)
    stand_ins = {
        "srun": 'exec "$@" --host 127.0.0.1 --no-nanny',
        "hostname": "echo 127.0.0.1",
        "python": f'exec "{sys.executable}" "$@"',
        "dask": 'exec python -m dask "$@"',
        "tqpipe": 'exec python -m tqpipe "$@"',
    }
    for name, line in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    job = tmp_path / "job"
    job.mkdir()
    (job / "model.py").write_text(
        "import tqpipe as tq\npeak = tq.Problem(lambda x: -50 * x[0] ** 2, {'a': (-1, 1)})"
    )
    (job / "recipe.toml").write_text('model = "model.py:peak"\nseed = 1\nbudget = 100\n')
    root = str(Path(tq.__file__).parents[1])
    environment = {
        "PATH": f"{tmp_path}:{os.defpath}",
        "SLURM_JOB_ID": "7",
        "PYTHONPATH": root,
        "HOME": str(job),
    }
    with (tmp_path / "log").open("w") as log:
        options = {"stdout": log, "stderr": log, "start_new_session": True}
        running = subprocess.Popen(["bash", "-c", script], cwd=job, env=environment, **options)
    try:
        running.wait(timeout=200)
    finally:
        # As SLURM does at a job's end. A Dask worker can hang in its own shutdown.
        with suppress(ProcessLookupError):
            os.killpg(running.pid, signal.SIGKILL)
    assert (job / "result.nc").exists(), (tmp_path / "log").read_text()
    assert tq.load(job / "result.nc").log_z == pytest.approx(-2.077, abs=0.05)
    assert list((job / "tqpipe-cache").glob("*.nc"))
