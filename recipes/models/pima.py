"""Logistic regressions for diabetes in 532 Pima women, as in Friel and Wyse (2012).

Does age add anything to pregnancies, glucose, body mass and pedigree? ``m2`` has it, ``m1`` does not.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import tqpipe as tq

DATA = Path(__file__).parent.parent / "data" / "pima.csv"


def regression(name: str, covariates: list[str]) -> tq.Problem:
    """Return the regression on an intercept and these standardised columns."""
    table = np.genfromtxt(DATA, delimiter=",", names=True)
    columns = [(table[c] - table[c].mean()) / table[c].std(ddof=1) for c in covariates]
    # With the outcome's sign folded in, every term of the likelihood is log(sigmoid(score)).
    design = np.array([np.ones(len(table)), *columns]) * (2 * table["diabetes"] - 1)

    def log_likelihood(theta: NDArray[np.float64]) -> NDArray[np.float64]:
        score = theta @ design
        terms = np.minimum(score, 0) - np.log1p(np.exp(-np.abs(score)))
        return np.asarray(terms.sum(axis=1))

    prior = {parameter: stats.norm(0, 10) for parameter in ["intercept", *covariates]}
    return tq.Problem(log_likelihood, prior, vectorized=True, name=name, files=[DATA])


m1 = regression("Pima M1", ["npreg", "glu", "bmi", "ped"])
m2 = regression("Pima M2", ["npreg", "glu", "bmi", "ped", "age"])
