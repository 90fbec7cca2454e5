"""Ordinary regressions with unknown noise, whose posteriors are thin ridges that take long to climb."""

import numpy as np
from scipy import special, stats

from recipes.benchmarks.cases.likelihoods import Model, around, between, log_normal, standardised, table
from tqpipe.arrays import Array


def assay() -> Model:
    """a four-parameter logistic curve for one run of a DNase assay"""
    data = table("datasets", "DNase").query("Run == 1")
    log_dose, density = np.log(data["conc"].to_numpy()), data["density"].to_numpy()

    def log_likelihood(x: Array) -> Array:
        low, high, middle, width, sd = x.T[:, :, None]
        return log_normal(density - low - (high - low) * special.expit((log_dose - middle) / width), sd)

    ends = {"low": stats.norm(), "high": between(0, 10)}
    return log_likelihood, ends | {"middle": stats.norm(0, 3), "width": around(1), "sd": stats.halfnorm()}


def vapour() -> Model:
    """Antoine's equation for the vapour pressure of mercury"""
    data = table("datasets", "pressure")
    kelvin, log_pressure = data["temperature"].to_numpy() + 273.15, np.log(data["pressure"].to_numpy())

    def log_likelihood(x: Array) -> Array:
        a, b, c, sd = x.T[:, :, None]
        return log_normal(log_pressure - a + b / (kelvin + c), sd)

    prior = {"a": between(0, 40), "b": between(1000, 15_000), "c": between(-100, 100)}
    return log_likelihood, prior | {"sd": stats.expon()}


def chick() -> Model:
    """Gompertz growth of one chick (Crowder and Hand 1990)"""
    data = table("datasets", "ChickWeight").query("Chick == 6")
    day, weight = data["Time"].to_numpy(), data["weight"].to_numpy()

    def log_likelihood(x: Array) -> Array:
        limit, delay, rate, sd = x.T[:, :, None]
        return log_normal(weight - limit * np.exp(-delay * np.exp(-rate * day)), sd)

    prior = {"limit": between(0, 1000), "delay": between(0, 10), "rate": between(0, 1)}
    return log_likelihood, prior | {"sd": stats.halfcauchy(0, 10)}


def loblolly() -> Model:
    """von Bertalanffy growth of pine trees (Kung 1986)"""
    data = table("datasets", "Loblolly")
    age, height = data["age"].to_numpy(), data["height"].to_numpy()

    def log_likelihood(x: Array) -> Array:
        limit, rate, start, sd = x.T[:, :, None]
        return log_normal(height + limit * np.expm1(-rate * (age - start)), sd)

    prior = {"limit": between(0, 300), "rate": stats.loguniform(0.003, 1), "start": stats.norm(0, 3)}
    return log_likelihood, prior | {"sd": stats.loguniform(0.1, 100)}


def timber() -> Model:
    """a power law for the volume of cherry trees"""
    girth, height, volume = table("datasets", "trees")[["Girth", "Height", "Volume"]].to_numpy().T

    def log_likelihood(x: Array) -> Array:
        level, by_girth, by_height, sd = x.T[:, :, None]
        return log_normal(volume - np.exp(level) * girth**by_girth * height**by_height, sd)

    prior = {"level": stats.norm(-5, 3), "by_girth": between(0, 4), "by_height": between(0, 3)}
    return log_likelihood, prior | {"sd": stats.halfnorm(0, 10)}


def huron() -> Model:
    """a trend and AR(2) errors in the level of Lake Huron; 2% of the mass is a thin sheet at a unit root"""
    level = table("datasets", "LakeHuron")["value"].to_numpy() - 579
    time = np.arange(len(level)) / 50 - 1

    def log_likelihood(x: Array) -> Array:
        mean, trend, first, second, sd = x.T[:, :, None]
        rest = level - mean - trend * time
        return log_normal(rest[:, 2:] - first * rest[:, 1:-1] - second * rest[:, :-2], sd)

    prior = {"mean": stats.norm(0, 10), "trend": stats.norm(0, 10), "first": between(-2, 2)}
    return log_likelihood, prior | {"second": between(-1, 1), "sd": stats.halfnorm(0, 5)}


def employment() -> Model:
    """linear regression on six nearly collinear series (Longley 1967)"""
    data = table("datasets", "longley")
    design, employed = standardised(data.iloc[:, 1:7]), data["Employed"].to_numpy() - 65

    def log_likelihood(x: Array) -> Array:
        return log_normal(employed - x[:, :-1] @ design, x[:, -1:])

    return log_likelihood, {f"b{j}": stats.norm(0, 10) for j in range(7)} | {"sd": stats.halfcauchy(0, 2)}


RIDGES = (assay, vapour, chick, loblolly, timber, huron, employment)
