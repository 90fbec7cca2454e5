import numpy as np
import pytest
from scipy import stats

import tqpipe as tq

ODDS = np.array([0.2, 1.0, 30.0, 400.0])


def switched(x):
    """Each switch multiplies the likelihood by its odds, and shifts a narrow peak."""
    on = x[:, :4] > 0.5
    return on @ np.log(ODDS) + stats.norm.logpdf(x[:, 4], 0.3 + 0.1 * on.sum(axis=1), 0.01)


def sampled(log_likelihood, prior, budget=20_000, **options):
    problem = tq.Problem(log_likelihood, dict(zip("abcde", prior, strict=False)), vectorized=True)
    stages = [tq.Sampler(**options), tq.TreeBuild(), tq.Integrate(calls=400)]
    return tq.Recipe(*stages).run(problem, budget=budget, seed=0).dataset


def test_the_draws_give_each_switch_its_odds_and_the_mass_is_right():
    found = sampled(switched, [(0, 1)] * 5)
    summary = found.attrs["sampler"]
    assert summary["backend"] == "stepped" and summary["axes"] == [0, 1, 2, 3]
    assert [axis for axis, _ in summary["switches"]] == [0, 1, 2, 3]
    # Some 500 effective points give a share to 0.02, and the mass to 0.05.
    shares = found["weight"].values @ (found["x"].values[:, :4] > 0.5)
    np.testing.assert_allclose(shares, ODDS / (1 + ODDS), atol=0.07)
    assert summary["log_mass"] == pytest.approx(np.log((1 + ODDS) / 2).sum(), abs=0.15)


def test_a_cap_on_the_calls_holds():
    summary = sampled(switched, [(0, 1)] * 5, calls=3000).attrs["sampler"]
    assert summary["backend"] == "stepped" and summary["calls"] <= 3000


def test_a_named_backend_or_a_single_step_keeps_the_usual_tempering():
    named = sampled(switched, [(0, 1)] * 5, backend="tempered", calls=3000)
    single = sampled(lambda x: np.floor(3 * x[:, 0]) + x[:, 1], [(0, 1)] * 2, calls=3000)
    assert named.attrs["sampler"]["backend"] == single.attrs["sampler"]["backend"] == "tempered"


def test_a_thin_sampler_makes_no_probe():
    assert sampled(switched, [(0, 1)] * 5, calls=2000).attrs["sampler"]["backend"] == "tempered"


def test_whole_numbers_with_no_possible_value_end_in_a_clear_error():
    with pytest.raises(tq.ProblemError, match="zero"):
        sampled(lambda x: np.full(len(x), -np.inf), [stats.randint(0, 4)] * 2)
