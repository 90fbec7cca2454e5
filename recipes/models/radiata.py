"""Strength of radiata pine against density (``m1``) or resin-adjusted density (``m2``).

The models are Friel and Wyse's (2012). The data are not distributed: see ``../data/README.md``.
"""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import tqpipe as tq

Array = NDArray[np.float64]

BESIDE_CHECKOUT = Path(__file__).resolve().parent / "../../../shared/data/radiata_pine.csv"
DATA = Path(os.environ.get("RADIATA_PINE_CSV", BESIDE_CHECKOUT))
COVARIATES = {"m1": "density", "m2": "adjusted_density"}
PRIOR_MEAN = np.array([3000.0, 185.0])
PRIOR_PRECISION = np.array([0.06, 6.0])  # of intercept and slope, in units of tau
TAU_SHAPE, TAU_RATE = 3.0, 2 * 300.0**2


def read(model: str) -> tuple[Array, Array]:
    """Return the model's design matrix (2, specimen) and the strengths."""
    if not DATA.is_file():
        raise tq.TQError("The radiata pine data are absent. Set RADIATA_PINE_CSV to their path.")
    table = np.genfromtxt(DATA, delimiter=",", names=True)
    covariate = table[COVARIATES[model]]
    return np.array([np.ones(len(table)), covariate - covariate.mean()]), table["strength"].copy()


def regression(model: str) -> tq.Problem:
    """Return the model with standardised coefficients, so that its priors are independent."""
    design, strength = read(model)

    def log_likelihood(x: Array) -> Array:
        tau = x[:, 2]
        coefficients = PRIOR_MEAN + x[:, :2] / np.sqrt(PRIOR_PRECISION * tau[:, None])
        squares = ((strength - coefficients @ design) ** 2).sum(axis=1)
        return np.asarray(0.5 * (len(strength) * np.log(tau / (2 * np.pi)) - tau * squares))

    prior = {
        "a": stats.norm(),
        "b": stats.norm(),
        "tau": stats.gamma(TAU_SHAPE, scale=1 / TAU_RATE),
    }
    name = f"Radiata pine {model.upper()}"
    return tq.Problem(log_likelihood, prior, vectorized=True, name=name, files=[DATA])


def __getattr__(name: str) -> tq.Problem:
    # Built on demand, so that the module imports without the data.
    if name in COVARIATES:
        return regression(name)
    raise AttributeError(name)
