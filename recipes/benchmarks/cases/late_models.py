"""Few-call models that were held out while the method was developed."""

import numpy as np
from scipy import special, stats

from recipes.benchmarks.cases.likelihoods import Model, around, between, log_normal, table
from tqpipe.arrays import Array

# The log dose of carbon disulphide, the beetles exposed and those killed (Bliss 1935).
LOG_DOSE = np.array([1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.8610, 1.8839])
EXPOSED, KILLED = np.array([[59, 60, 62, 56, 63, 59, 62, 60], [6, 13, 18, 28, 52, 53, 61, 60]])


def beetles() -> Model:
    """a skewed dose-response curve (Prentice 1976)"""

    def log_likelihood(x: Array) -> Array:
        middle, width, power = x.T[:, :, None]
        log_chance = np.minimum(power * special.log_expit((LOG_DOSE - middle) / width), -1e-300)
        return np.asarray(log_chance @ KILLED + np.log(-np.expm1(log_chance)) @ (EXPOSED - KILLED))

    return log_likelihood, {"middle": between(1, 3), "width": around(0.05), "power": around(1)}


def floods() -> Model:
    """a generalised extreme value law for the Nile's yearly flow, with a trend; zero outside its support"""
    flow = table("datasets", "Nile")["value"].to_numpy()
    century = np.linspace(-0.5, 0.5, len(flow))

    def log_likelihood(x: Array) -> Array:
        place, trend, scale, shape = x.T[:, :, None]
        return np.asarray(stats.genextreme.logpdf(flow, shape, place + trend * century, scale).sum(axis=1))

    prior = {"place": between(0, 2000), "trend": stats.norm(0, 300), "scale": around(200)}
    return log_likelihood, prior | {"shape": between(-0.5, 0.5)}


def diet() -> Model:
    """the exponential loss of weight by one patient (Venables and Ripley 2002)"""
    day, weight = table("MASS", "wtloss")[["Days", "Weight"]].to_numpy().T

    def log_likelihood(x: Array) -> Array:
        lean, excess, half_life, sd = x.T[:, :, None]
        return log_normal(weight - lean - excess * 2 ** (-day / half_life), sd)

    prior = {"lean": between(30, 150), "excess": between(0, 200), "half_life": around(100)}
    return log_likelihood, prior | {"sd": stats.expon(0, 5)}


def oranges() -> Model:
    """logistic growth of five orange trees, each to its own size (Draper and Smith 1998)"""
    data = table("datasets", "Orange")
    tree, age, girth = (
        data["Tree"].to_numpy(int) - 1,
        data["age"].to_numpy(),
        data["circumference"].to_numpy(),
    )

    def log_likelihood(x: Array) -> Array:
        return log_normal(girth - x[:, tree] * special.expit((age - x[:, 5:6]) / x[:, 6:7]), x[:, 7:])

    prior = {f"size{j}": between(0, 500) for j in range(5)}
    return log_likelihood, prior | {"middle": between(0, 2000), "width": around(300), "sd": around(20)}


HELD_OUT = (beetles, floods, diet, oranges)
