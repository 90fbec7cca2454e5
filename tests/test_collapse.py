"""Whole runs on thin, twisted sheets, where the linear parameters are integrated out."""

import numpy as np
import pytest
from scipy import stats

import tqpipe as tq
from recipes.benchmarks.rugged.curve_families import rating_curve, yield_curve
from recipes.benchmarks.rugged.suite import MODELS

MODEL = yield_curve(0)
NAMES = [f"x{axis}" for axis in range(6)]


def collapsed(result):
    return "marginal" in result.datasets["Integrate"].sizes


def assert_right(result, log_z):
    assert collapsed(result) and result.reliable
    assert abs(result.log_z - log_z) < min(3 * result.log_z_err, 0.08)


@pytest.fixture(scope="module")
def log_z():
    return MODEL.log_z()


@pytest.fixture(scope="module")
def result():
    return tq.evidence(MODEL.problem(), seed=0)


def test_the_evidence_is_right_and_the_result_says_how_it_was_found(result, log_z):
    assert_right(result, log_z)
    assert any("'x2', 'x3', 'x4', 'x5'" in note and "16 calls" in note for note in result.notes)
    assert set(result.datasets["ActiveRefine"].attrs["refinement"]["hard_axes"]) <= {0, 1}
    assert result.n_calls <= 50_000


def test_the_draws_are_whole_points_with_their_own_likelihoods(result):
    dataset = result.datasets["Integrate"]
    logs, weight = dataset["draw_log_likelihood"].values, np.exp(dataset["draw_log_weight"].values)
    assert np.allclose(logs, MODEL.log_likelihood(dataset["draw_x"].values))
    # Six parameters put the typical draw no more than about three below the best.
    assert 1 < logs.max() - np.average(logs, weights=weight) < 4


def test_a_saved_run_is_carried_on_over_the_hard_axes(result, log_z, tmp_path):
    result.save(tmp_path / "run.nc")
    longer = tq.load(tmp_path / "run.nc").extend(MODEL.problem(), 30_000)
    assert_right(longer, log_z)
    assert longer.log_z_err < result.log_z_err


def test_a_target_error_is_met(log_z):
    result = tq.evidence(MODEL.problem(), 400_000, seed=1, target_error=0.015)
    assert_right(result, log_z)
    assert result.log_z_err <= 0.015 and result.n_calls < 300_000


def test_the_prior_may_be_a_transform(log_z):
    def transform(u):
        return np.stack([own.ppf(u[..., axis]) for axis, own in enumerate(MODEL.priors)], axis=-1)

    problem = tq.Problem(MODEL.log_likelihood, prior_transform=transform, names=NAMES, vectorized=True)
    assert_right(tq.evidence(problem, seed=2), log_z)


def test_the_prior_may_be_a_density(log_z):
    def log_prior(x):
        return sum(own.logpdf(x[..., axis]) for axis, own in enumerate(MODEL.priors))

    bounds = [(0.2, 30)] * 2 + [(None, None)] * 4
    problem = tq.Problem(
        MODEL.log_likelihood, log_prior=log_prior, names=NAMES, bounds=bounds, vectorized=True
    )
    assert_right(tq.evidence(problem, 80_000, seed=3), log_z)


def test_a_wall_among_the_amplitudes_rules_the_collapse_out():
    """It lies far from the posterior, so the first tests of the axes pass."""

    def walled(x):
        return np.where((x[:, 0] < 0.4) & (x[:, 2] < 0), -np.inf, MODEL.log_likelihood(x))

    problem = tq.Problem(walled, dict(zip(NAMES, MODEL.priors, strict=True)), vectorized=True)
    assert not collapsed(tq.evidence(problem, 25_000, seed=0))


def test_an_amplitude_far_outside_its_prior_is_not_cut_off():
    """A level that the data put six of its prior's widths out, which is where the tables end."""
    priors = [*MODEL.priors[:2], stats.norm(-59, 10), *MODEL.priors[3:]]
    problem = tq.Problem(MODEL.log_likelihood, dict(zip(NAMES, priors, strict=True)), vectorized=True)
    assert not collapsed(tq.evidence(problem, 25_000, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [907, 1004])
def test_a_sheet_apart_from_the_samplers_is_found(seed):
    model = rating_curve(seed).shuffled(seed)
    result = tq.evidence(model.problem(), seed=seed)
    assert result.reliable and abs(result.log_z - model.log_z()) < 0.04


@pytest.mark.slow
def test_the_untried_tails_of_the_surrogate_raise_no_flag():
    model = MODELS["three_decays"](1105).shuffled(1105)
    assert_right(tq.evidence(model.problem(), 100_000, seed=1105), model.log_z())
