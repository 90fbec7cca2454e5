"""Bridge sampling is a fair baseline: right, within its budget, and honest about its error."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tqpipe as tq
from recipes.benchmarks.bridge import bridge_estimate, bridge_log_z, solve_bridge
from recipes.benchmarks.suite import CASES
from recipes.benchmarks.task import Task


@pytest.mark.parametrize("warp", [False, True])
def test_stated_error_matches_the_scatter_and_the_budget_is_spent_exactly(warp):
    case, scores = CASES["banana-2d"], []
    for seed in range(100):
        task = Task(case, 2_000, seed)
        log_z, error = bridge_estimate(task.problem, case.draws(600, seed), 2_000, seed, warp)
        assert task.calls == 2_000
        scores.append((log_z - case.log_z) / error)
    assert abs(np.mean(scores)) < 0.35  # 3.5 standard errors
    assert 0.8 < np.std(scores) < 1.25


def test_a_log_prior_with_every_kind_of_bound():
    marginals = [stats.uniform(2, 3), stats.expon(1), stats.weibull_max(2, 4), stats.norm(7, 2)]
    problem = tq.Problem(
        lambda x: np.full(len(x), 1.5),
        log_prior=lambda x: sum(marginal.logpdf(x[..., axis]) for axis, marginal in enumerate(marginals)),
        bounds=[marginal.support() for marginal in marginals],
        vectorized=True,
    )
    rng = np.random.default_rng(0)
    draws = np.column_stack([marginal.rvs(2_000, random_state=rng) for marginal in marginals])
    assert bridge_log_z(problem, draws, 12_000, seed=0) == pytest.approx(1.5, abs=0.03)


@given(st.floats(-1e6, 1e6))
def test_a_constant_in_the_likelihood_moves_log_z_by_just_that(shift):
    at_draws, at_proposals = np.random.default_rng(0).normal([[0.5], [-0.5]], 1, (2, 50))
    log_z, error = solve_bridge(at_draws, at_proposals)
    assert solve_bridge(at_draws + shift, at_proposals + shift) == pytest.approx(
        (log_z + shift, error), abs=1e-6
    )


def test_a_budget_that_the_draws_use_up_is_refused():
    case = CASES["banana-2d"]
    with pytest.raises(tq.TQError, match="budget"):
        bridge_log_z(case.problem(), case.draws(200, seed=0), 100, seed=0)
