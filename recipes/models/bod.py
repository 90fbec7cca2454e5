"""Biochemical oxygen demand: a saturating curve through six points, with a long curved ridge."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import tqpipe as tq

DATA = Path(__file__).parent.parent / "data" / "bod.csv"
DAY, DEMAND = np.loadtxt(DATA, delimiter=",", skiprows=1, unpack=True)


def log_likelihood(theta: NDArray[np.float64]) -> NDArray[np.float64]:
    """Normal errors, with their scale integrated out under the improper prior 8 / sigma."""
    curve = -theta[:, :1] * np.expm1(-theta[:, 1:] * DAY)
    squares = ((DEMAND - curve) ** 2).sum(axis=1)
    return np.asarray(np.log(8) - 3 * np.log(np.pi * squares))


model = tq.Problem(
    log_likelihood, {"limit": (0, 60), "rate": (0, 6)}, vectorized=True, name="BOD", files=[DATA]
)
