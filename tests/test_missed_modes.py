"""Mass that the sampler, or the user's own chain, has missed. It must be found, or be allowed for."""

import numpy as np
import pytest
from scipy import stats

import tqpipe as tq
from recipes.benchmarks.cases.traps import make_samples
from recipes.benchmarks.rugged.suite import MODELS
from recipes.benchmarks.suite import CASES


def from_draws_that_lack_modes(name, seed):
    case = CASES[name]
    samples = make_samples(case, "missing-modes", 2000, seed).x
    return tq.evidence(case.problem(), 12_000, samples=samples, seed=seed), case.log_z


def of_family(name, budget, seed):
    model = MODELS[name](seed).shuffled(seed)
    return tq.evidence(model.problem(), budget, seed=seed), model.log_z()


@pytest.mark.parametrize("seed", [1, 2])
def test_a_shell_that_the_draws_lack_is_charted_from_its_mirror_image(seed):
    result, log_z = from_draws_that_lack_modes("shells-5d", seed)
    assert result.reliable and abs(result.log_z - log_z) < 0.003


def test_draws_that_are_found_to_lack_modes_are_not_trusted_to_hold_the_rest():
    result, log_z = from_draws_that_lack_modes("modes-2d", 4)
    assert result.diagnostics["peaks_found"] > 0
    assert result.log_z_err >= result.diagnostics["hidden_share"] > 0
    assert abs(result.log_z - log_z) < 4 * result.log_z_err


def test_a_run_too_short_to_climb_after_its_scan_is_flagged():
    result, _ = of_family("buried_dipole", 3000, 902)
    assert "scan_coverage" in result.diagnostics and not result.diagnostics["searched"]
    assert not result.reliable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "budget", "seed"),
    [
        ("buried_dipole", 25_000, 905),  # Its twin differs in an axis that the scan does not move.
        ("drag_law", 25_000, 900),  # A fifth of the mass lies across a gap along one axis.
        ("mixed_sample", 100_000, 935),  # A light mode needs pairs of counts to change together.
    ],
)
def test_a_mode_apart_from_the_samplers_is_found(name, budget, seed):
    result, log_z = of_family(name, budget, seed)
    assert result.reliable and abs(result.log_z - log_z) < 0.04


def test_the_sampler_tries_again_while_the_likelihood_is_zero_everywhere():
    """The first 5,000 calls give zero, which is more than one try takes."""
    calls = 0

    def log_likelihood(x):
        nonlocal calls
        calls += len(x)
        return np.where(calls > 5000, -0.5 * np.sum(x**2, axis=1), -np.inf)

    problem = tq.Problem(log_likelihood, dict.fromkeys("ab", stats.norm()), vectorized=True)
    result = tq.evidence(problem, 20_000, seed=0)
    assert result.log_z == pytest.approx(-np.log(2), abs=0.01) and calls <= 20_000


def test_a_symmetry_that_only_a_plateau_bears_out_brings_no_copies_of_a_chart():
    """Its witnesses all lie inside the ball, but the images of the ball's chart would lie half outside."""
    case = CASES["ball-3d"]
    errors = [
        tq.evidence(case.problem(), 12_000, samples=case.draws(2000, seed), seed=seed).log_z_err
        for seed in range(3)
    ]
    assert np.median(errors) < 0.002


def test_light_charts_without_their_copies_flag_no_run():
    case = CASES["periodic-4d"]
    result = tq.evidence(case.problem(), seed=1)
    assert result.reliable and abs(result.log_z - case.log_z) < 0.002
