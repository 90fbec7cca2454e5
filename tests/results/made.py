"""Results and sweeps built directly from known numbers."""

from functools import cache

import numpy as np
import xarray as xr
from scipy import stats

import tqpipe as tq
from tqpipe.results.result import Result

AWKWARD_NAMES = ["<script>document.title='ran'</script>", r"$\nonsense{x$", "=1+1", "_a/b & c", "$x$"]
MEAN, SD = np.array([1.0, -2.0]), np.array([0.5, 3.0])


def bare_result(log_z=-3.0, log_z_err=0.01, name="model", warnings=(), **attrs):
    attrs = {"n_calls": 1200, "reliable": not warnings, "warnings": list(warnings), **attrs}
    dataset = xr.Dataset(attrs={"log_z": log_z, "log_z_err": log_z_err, **attrs})
    return Result({"Diagnose": dataset}, {"name": name})


def normal_result(seed=0, names=("a", "b"), scale=1.0, shift=0.0, groups=None, n=4096):
    """Importance draws of N(MEAN, SD) from a wider normal: plain, or as Sobol scrambles."""
    rng = np.random.default_rng(seed)
    if groups:
        u = np.concatenate([stats.qmc.Sobol(2, rng=rng).random(n // groups) for _ in range(groups)])
    else:
        u = rng.random((n, 2))
    proposal = stats.norm(MEAN + 0.3 * SD, 1.6 * SD)
    x = proposal.ppf(u)
    log_weight = (stats.norm(MEAN, SD).logpdf(x) - proposal.logpdf(x)).sum(axis=1) + shift
    dataset = bare_result(shift).dataset.assign_coords(parameter=list(names))
    dataset = dataset.assign(draw_x=(("draw", "parameter"), x * scale), draw_log_weight=("draw", log_weight))
    if groups:
        dataset["draw_group"] = ("draw", np.repeat(np.arange(groups), n // groups))
    return Result({"Diagnose": dataset}, {"name": "normal", "seed": seed, "budget": 5000})


def made_sweep(models=("M1", "M2")):
    dims, shape = ("model", "budget", "seed"), (len(models), 3, 2)
    error = np.broadcast_to(np.array([0.1, 0.03, 0.01])[:, None], shape)
    log_z = np.arange(len(models))[:, None, None] + error * np.random.default_rng(0).normal(size=shape)
    reliable = np.ones(shape, bool)
    reliable[0, 0, 1] = False
    variables = {"log_z": log_z, "log_z_err": error, "n_calls": np.full(shape, 1000), "reliable": reliable}
    return xr.Dataset(
        {name: (dims, values) for name, values in variables.items()},
        coords={"model": list(models), "budget": [1000, 10_000, 100_000], "seed": [1, 2]},
    )


@cache
def real_run(names=("a", "b"), stop="held_out"):
    """A correlated normal likelihood under a log-normal and uniform priors, from the real stages."""
    prior = {name: stats.lognorm(0.5) if index == 0 else (-5, 5) for index, name in enumerate(names)}
    likelihood = stats.multivariate_normal(np.ones(len(names)), 0.05 * (np.eye(len(names)) + 1))
    problem = tq.Problem(lambda x: likelihood.logpdf(x).reshape(-1), prior, vectorized=True, name=names[0])
    tree = tq.TreeBuild(charts="affine", stop=stop, max_leaves=40)
    recipe = tq.Recipe(tq.Sampler(), tree, tq.Integrate(), tq.Diagnose(), budget=4000)
    return problem, recipe.run(problem, seed=1)
