"""Finding the axes on which the log likelihood is quadratic, and integrating them out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import tqpipe as tq
from tqpipe.maths.explore.linear import LinearAxes, find_linear_axes
from tqpipe.maths.explore.terrain import Terrain

T = np.linspace(0.1, 2, 9)
Y = 0.8 * np.exp(-T) + 0.3


def terrain_of(log_likelihood, priors):
    space = tq.Problem(log_likelihood, dict(zip("abcde", priors, strict=False)), vectorized=True).prior
    return Terrain(lambda position: log_likelihood(space.to_x(position)) + space.log_density(position), space)


def decay(x, noise=0.1):
    """An amplitude, a rate and an offset."""
    return -0.5 * np.sum((Y - x[:, :1] * np.exp(-x[:, 1:2] * T) - x[:, 2:3]) ** 2, axis=1) / noise**2


def found(terrain, limit=1000):
    bases = np.random.default_rng(0).standard_normal((2, terrain.space.ndim))
    return find_linear_axes(terrain, bases, limit).axes.tolist()


PRIORS = [stats.norm(0, 2), stats.uniform(0, 3), stats.loguniform(0.01, 10), stats.expon(), stats.cauchy()]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior.dist.name)
def test_amplitudes_are_linear_under_any_prior(prior):
    assert found(terrain_of(decay, [prior, (0.1, 3), prior])) == [0, 2]


def test_single_precision_hides_no_linear_axis():
    assert found(terrain_of(lambda x: decay(x).astype(np.float32), [(0, 3), (0.1, 3), (-1, 1)])) == [0, 2]


def test_only_one_factor_of_a_product_is_linear():
    terrain = terrain_of(lambda x: decay(np.c_[x[:, 0] * x[:, 3], x[:, 1:3]]), [(0.1, 3)] * 4)
    assert found(terrain) == [0, 2]


def test_counts_idle_axes_and_whole_numbers_are_not_linear():
    def log_likelihood(x):
        return stats.poisson.logpmf(7, x[:, 0]) - (x[:, 2] - 3) ** 2

    assert found(terrain_of(log_likelihood, [(1, 20), (0, 1), stats.randint(0, 9)])) == []


def test_the_search_keeps_to_its_calls():
    terrain = terrain_of(decay, [(0, 3), (0.1, 3), (-1, 1)])
    assert found(terrain, limit=20) == [0] and terrain.spent <= 20


def marginal_by_grid(log_likelihood, priors, rate):
    u = (np.arange(700) + 0.5) / 700
    first, last = (own.ravel() for own in np.meshgrid(priors[0].ppf(u), priors[2].ppf(u)))
    return special.logsumexp(log_likelihood(np.c_[first, np.full(len(first), rate), last]), b=1 / len(first))


def assert_unbiased(log_likelihood, priors, score, seed):
    terrain, count = terrain_of(log_likelihood, priors), 3000
    linear = LinearAxes.of(terrain.space, np.array([0, 2]))
    solved = linear.solve(terrain, np.full((count, 1), score), np.random.default_rng(seed))
    exact = marginal_by_grid(log_likelihood, priors, priors[1].ppf(special.ndtr(score)))
    ratio = np.exp(solved.marginal - stats.norm.logpdf(score) - exact)
    error = ratio.std() / np.sqrt(count)
    assert abs(ratio.mean() - 1) < 4 * error + 0.003 and error < 0.05  # The grid is good to 0.003.
    assert terrain.spent == count * linear.cost
    return solved


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from(PRIORS), st.sampled_from(PRIORS), st.floats(-2, 2), st.integers(0, 99))
def test_the_marginal_is_unbiased(first, last, score, seed):
    assert assert_unbiased(decay, [first, stats.uniform(0.1, 3), last], score, seed).sound.all()


def test_so_it_is_where_the_best_amplitude_lies_outside_its_prior():
    assert_unbiased(decay, [stats.uniform(1.2, 1), stats.uniform(0.1, 3), stats.norm()], 0.0, 0)


def test_a_wall_among_the_linear_axes_leaves_it_unbiased_and_is_noticed():
    def walled(x):
        return np.where(x[:, 2] < 0.35, decay(x), -np.inf)

    solved = assert_unbiased(walled, [stats.norm(), stats.uniform(0.1, 3), stats.norm(0, 0.25)], 0.0, 0)
    assert 0.1 < np.mean(~solved.sound) < 0.9
