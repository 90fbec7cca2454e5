"""Tiny stages that do plain Monte Carlo, to test the runner apart from the real method."""

import math

import numpy as np
import xarray as xr

import tqpipe as tq
from tqpipe.stages.base import Stage

LOG_Z = math.log(math.sqrt(2 * math.pi) * math.erf(2 / math.sqrt(2)) / 4)


class Draw(Stage):
    gives = ("first",)
    calls: int = 40

    def run(self, dataset, context):
        position = context.problem.prior.from_unit(context.rng.random((self.calls, context.problem.ndim)))
        return dataset.assign(first=("point", context.evaluator.evaluate(position).log_likelihood))


class Average(Stage):
    needs = ("first",)
    power: float = 1.0

    def run(self, dataset, context):
        unit = context.rng.random((context.evaluator.remaining, context.problem.ndim))
        more = context.evaluator.evaluate(context.problem.prior.from_unit(unit)).log_likelihood
        values = np.exp(self.power * np.concatenate([dataset["first"], more]))
        error = values.std() / values.mean() / math.sqrt(len(values))
        attrs = {"log_z": np.log(values.mean()), "log_z_err": error, "reliable": error < 0.1, "shape": (1, 2)}
        return xr.Dataset(dataset.data_vars, attrs=attrs)


def recipe(power=1.0, calls=40, budget=100):
    return tq.Recipe(Draw(calls=calls), Average(power=power), budget=budget)


def problem(function=None, **options):
    return tq.Problem(function or (lambda x: -0.5 * x[0] ** 2), prior={"a": (-2, 2)}, **options)


def cached(result):
    return [row["cached"] for row in result.record["stages"]]


def same(one, other):
    return list(one.datasets) == list(other.datasets) and all(
        dataset.identical(other.datasets[name]) for name, dataset in one.datasets.items()
    )
