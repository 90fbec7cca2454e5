"""The numbers that the tutorials print, against quadrature on a grid. test_docs.py runs the code itself."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"


def opened(name, blocks):
    """A page's text, and the names that its first blocks of code define."""
    text, names = (TUTORIALS / name).read_text("utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)[:blocks]:
        exec(block, names)
    return text, names


def assert_printed(text, model, log_z):
    rows = re.findall(rf"^ *{model} [a-z ]*(-[\d.]+) ± ([\d.]+)", text, re.MULTILINE)
    assert rows
    for value, error in rows:
        assert abs(float(value) - log_z) < 3 * float(error) + 2e-4


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


@pytest.mark.parametrize("model", ["hyperbola", "exponential"])
def test_finished_chain(model):
    text, names = opened("finished-chain.md", 1)
    axes = [
        midpoints(*ends, count) for ends, count in zip(names["prior"].values(), (100, 120, 50), strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    assert_printed(text, model, logsumexp(names["models"][model](grid)) - np.log(len(grid)))


@pytest.mark.slow
def test_period_search():
    """Offset and amplitudes are normal, so they integrate out, and leave a grid in periods and jitter."""
    text, names = opened("period-search.md", 1)
    day, velocity, error = names["day"], names["velocity"], names["error"]
    frequency = midpoints(0.1, 0.5**0.5, 500) ** 2
    log_share = -0.5 * np.log(frequency) - logsumexp(-0.5 * np.log(frequency))
    angle = 2 * np.pi * np.outer(frequency, day)
    sine, cosine = 5 * np.sin(angle), 5 * np.cos(angle)

    def with_none_and_one_more(covariance):
        inverse = np.linalg.inv(covariance)
        none = -0.5 * (velocity @ inverse @ velocity + np.linalg.slogdet(2 * np.pi * covariance)[1])
        s, c = sine @ inverse, cosine @ inverse
        ss, cc, sc = 1 + np.sum(s * sine, 1), 1 + np.sum(c * cosine, 1), np.sum(s * cosine, 1)
        p, q, determinant = s @ velocity, c @ velocity, ss * cc - sc**2
        gain = (cc * p**2 - 2 * sc * p * q + ss * q**2) / determinant - np.log(determinant)
        return none, none + logsumexp(0.5 * gain + log_share)

    by_jitter = []
    for jitter in midpoints(0, 10, 25):
        noise = np.diag(error**2 + jitter**2) + 25
        pairs = zip(sine, cosine, strict=True)
        two = [with_none_and_one_more(noise + np.outer(s, s) + np.outer(c, c))[1] for s, c in pairs]
        by_jitter.append([*with_none_and_one_more(noise), logsumexp(two + log_share)])
    exact = logsumexp(by_jitter, axis=0) - np.log(25)
    for model, log_z in zip(["no planet", "one planet", "two planets"], exact, strict=True):
        assert_printed(text, model, log_z)
