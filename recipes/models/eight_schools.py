"""Rubin's eight schools in two forms with the same evidence.

``non_centred`` has independent priors. ``centred`` has a joint prior, so it is given as
``log_prior=`` with ``bounds=``; its posterior is a funnel.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import tqpipe as tq

Array = NDArray[np.float64]

DATA = Path(__file__).parent.parent / "data" / "eight_schools.csv"
_, EFFECT, STANDARD_ERROR = np.loadtxt(DATA, delimiter=",", skiprows=1, unpack=True)
SCHOOLS = range(1, 9)


def log_normal(x: Array, mean: Array | float, sd: Array | float) -> Array:
    """Return the log density of independent normals, summed over the last axis."""
    return np.asarray(np.sum(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)), -1))


def non_centred_log_likelihood(x: Array) -> Array:
    """Columns are mu, tau and each school's offset in units of tau."""
    mu, tau, eta = x[:, :1], x[:, 1:2], x[:, 2:]
    return log_normal(EFFECT, mu + tau * eta, STANDARD_ERROR)


def centred_log_likelihood(x: Array) -> Array:
    """Columns are mu, tau and each school's true effect."""
    return log_normal(EFFECT, x[:, 2:], STANDARD_ERROR)


def centred_log_prior(x: Array) -> Array:
    """A normal mu, a half-Cauchy tau, and effects that are normal given both."""
    mu, tau, theta = x[:, :1], x[:, 1:2], x[:, 2:]
    log_half_cauchy = np.log(2 / (5 * np.pi)) - np.log1p((tau[:, 0] / 5) ** 2)
    return np.asarray(log_normal(mu, 0, 5) + log_half_cauchy + log_normal(theta, mu, tau))


non_centred = tq.Problem(
    non_centred_log_likelihood,
    {"mu": stats.norm(0, 5), "tau": stats.halfcauchy(0, 5)} | {f"eta_{j}": stats.norm() for j in SCHOOLS},
    vectorized=True,
    name="Eight schools, non-centred",
    files=[DATA],
)

centred = tq.Problem(
    centred_log_likelihood,
    log_prior=centred_log_prior,
    bounds=[(-np.inf, np.inf), (0, np.inf)] + [(-np.inf, np.inf)] * len(SCHOOLS),
    names=["mu", "tau", *(f"theta_{j}" for j in SCHOOLS)],
    vectorized=True,
    name="Eight schools, centred",
    files=[DATA],
)
