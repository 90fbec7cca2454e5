"""Small budgets, targets, and runs that are carried on."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tqpipe as tq
from recipes.benchmarks.suite import CASES
from recipes.models import pima
from tests.recipe.toy import same

# exp(3x - e^x) integrates to Γ(3) on each axis, and loses under 1e-9 of that outside the box.
LOG_Z = 2 * (special.gammaln(3) - np.log(12))


# The cache does not look into loggers, so a count kept on one does not make this another model.
METER = logging.getLogger(__name__)


def model(twin=False, fail_at=np.inf):
    """A skewed bell, or two normals far apart."""

    def log_likelihood(x):
        if METER.calls + len(x) > METER.fail_at:
            raise KeyboardInterrupt
        METER.calls += len(x)
        if twin:
            return np.logaddexp(*(stats.norm.logpdf(x, at, 0.3).sum(axis=1) for at in (-5, 1)))
        return np.sum(3 * x - np.exp(x), axis=1)

    METER.calls, METER.fail_at = 0, fail_at
    return tq.Problem(log_likelihood, {"a": (-8, 4), "b": (-8, 4)}, vectorized=True)


def close(result, truth=LOG_Z, within=0.05):
    return abs(result.log_z - truth) < min(4 * result.log_z_err, within)


@pytest.fixture(scope="module")
def short():
    return tq.evidence(model(), 200, seed=1)


def test_two_hundred_calls_give_two_decimals_and_say_how_little_they_searched(short):
    assert close(short, within=0.01)
    assert short.n_calls <= 200
    assert not short.reliable
    assert any("too few calls to search" in warning for warning in short.warnings)


def test_a_real_regression_needs_only_fifty_calls_a_parameter():
    assert close(tq.evidence(pima.m2, 400, seed=0), -259.857601, 0.01)


@pytest.mark.parametrize("budget", [20, 21, 33, 60])
def test_a_few_dozen_calls_give_a_value_with_an_error_that_covers(budget):
    result = tq.evidence(model(), budget, seed=0)
    assert METER.calls == result.n_calls <= budget
    assert close(result, within=2)


NASTY = {
    "bottomless funnel": lambda x: stats.norm.logpdf(x[:, 1], 0, x[:, 0] ** 8 + 1e-300).clip(-1e20),
    "pole": lambda x: -0.9 * np.log(np.sum((x - 0.3) ** 2, axis=1) + 1e-300),
    "corner": lambda x: -1e8 * x.sum(axis=1),
    "upper corner": lambda x: 1e8 * x.sum(axis=1),
    "line": lambda x: -1e14 * (x[:, 0] - x[:, 1]) ** 2,
    "speckle": lambda x: np.where(np.sin(1e4 * x[:, 0]) > 0, 1e3 * x[:, 1], -np.inf),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy.stats")
@pytest.mark.parametrize("shape", NASTY)
def test_degenerate_shapes_end_in_a_number_and_corners_in_the_right_one(shape):
    result = tq.evidence(tq.Problem(NASTY[shape], {"a": (0, 1), "b": (0, 1)}, vectorized=True), 300, seed=0)
    assert np.isfinite([result.log_z, result.log_z_err]).all()
    if "corner" in shape:
        assert close(result, (2e8 if "upper" in shape else 0) - 2 * np.log(1e8), 0.005)


def test_a_budget_too_small_for_a_climb_is_refused():
    with pytest.raises(tq.TQError, match="at least 20"):
        tq.evidence(model(), 19)


def test_a_gradient_lets_a_climb_finish_where_differences_cannot():
    width, prior = np.geomspace(0.02, 0.5, 7), dict.fromkeys("abcdefg", stats.norm())
    turn = stats.ortho_group.rvs(7, random_state=0)

    def log_likelihood(x):
        return stats.norm.logpdf(x @ turn, 1, width).sum(axis=1)

    def run(gradient):
        problem = tq.Problem(log_likelihood, prior, vectorized=True, gradient=gradient)
        return tq.evidence(problem, 120, seed=0)

    sloped, plain = run(lambda x: (1 - x @ turn) / width**2 @ turn.T), run(None)
    assert close(sloped, stats.norm.logpdf(1, 0, np.hypot(1, width)).sum(), 0.2)
    assert sloped.n_gradient_calls > 0
    assert plain.log_z_err > 1 > 5 * sloped.log_z_err
    assert "before the climb reached the top" in plain.warnings[0]


def test_a_target_stops_early_on_an_easy_problem_and_shows_the_estimate(capsys):
    result = tq.evidence(model(), 10**6, seed=0, target_error=0.05, progress=True)
    assert result.reliable and close(result)
    assert result.n_calls <= 1200
    assert result.record["budget"] == 10**6
    assert any("short run" in note for note in result.notes)
    assert f"after {result.n_calls:,} calls: done" in capsys.readouterr().err


def test_a_target_of_draws_is_met_without_much_to_spare_or_else_noted():
    result = tq.evidence(model(), 10**6, seed=0, target_draws=1500)
    assert result.reliable and close(result)
    assert 1500 <= result.posterior().attrs["effective_size"] < 3000
    assert not any("ran out" in note for note in result.notes)
    starved = tq.evidence(model(), 100, seed=0, target_draws=1500)
    assert any("1,500 effective draws" in note for note in starved.notes)


def test_a_rough_problem_is_recognised_and_searched_further_with_its_points_kept():
    result = tq.evidence(model(twin=True), 10**6, seed=0, target_error=0.05)
    first, *_, last = result.record["rounds"]
    assert not first["reliable"] and last["reliable"]
    assert close(result, np.log(2 / 144))
    assert METER.calls == result.n_calls == sum(row["calls"] for row in result.record["stages"]) < 30_000
    assert list(result.datasets) == ["Sampler", "TreeBuild", "ActiveRefine", "Integrate", "Diagnose"]
    sampled = result.datasets["Sampler"]
    assert sampled.sizes["point"] > sampled.attrs["sampler"]["calls"] + 0.9 * first["n_calls"]
    assert not any("short run" in note for note in result.notes)


def test_a_first_round_that_finds_nothing_is_followed_by_a_larger_one():
    sliver = tq.Problem(
        lambda x: np.where(abs(x[:, 0] - 0.3) < 1e-4, 0, -np.inf), {"a": (0, 1)}, vectorized=True
    )
    with pytest.raises(tq.ProblemError, match="No usable point"):
        tq.evidence(sliver, 900, seed=0, target_error=0.05)
    result = tq.evidence(sliver, 20_000, seed=0, target_error=0.05)
    assert close(result, np.log(2e-4))
    assert result.n_calls == sum(row["calls"] for row in result.record["stages"]) <= 20_000


def test_a_warning_that_calls_cannot_lift_does_not_burn_the_budget():
    rng = np.random.default_rng(0)
    noisy = tq.Problem(lambda x: rng.normal(-(x[0] ** 2), 0.002), {"a": (-5, 5)})
    result = tq.evidence(noisy, 10**6, seed=0, target_error=0.05)
    assert any("noisy" in warning for warning in result.warnings)
    assert result.n_calls < 30_000


def test_extending_a_flagged_result_makes_it_reliable_without_starting_over(short, tmp_path):
    short.save(tmp_path / "short.nc")
    longer = tq.load(tmp_path / "short.nc").extend(model(), 1000)
    assert longer.reliable and close(longer)
    assert METER.calls == longer.n_calls - short.n_calls <= 1000
    np.testing.assert_array_equal(longer.dataset["x"][: short.dataset.sizes["point"]], short.dataset["x"])


def test_a_larger_budget_on_the_same_cache_pays_only_for_the_difference(short, tmp_path):
    assert same(tq.evidence(model(), 200, seed=1, cache=tmp_path), short)
    longer = tq.evidence(model(), 1200, seed=1, cache=tmp_path)
    assert longer.reliable and close(longer)
    assert METER.calls <= longer.n_calls - short.n_calls + 8
    assert any("carried on from one with a budget of 200" in note for note in longer.notes)
    assert same(tq.evidence(model(), 1200, seed=1, cache=tmp_path, verify=False), longer)
    assert METER.calls == 0


def test_a_refused_or_garbled_earlier_run_is_not_carried_on(short, tmp_path):
    with pytest.raises(tq.TQError):
        tq.evidence(model(), 10, seed=1, cache=tmp_path)
    assert same(tq.evidence(model(), 200, seed=1, cache=tmp_path), short)
    [listing] = tmp_path.glob("budgets-*.json")
    listing.write_text('[[300, "x"], 5]')
    assert same(tq.evidence(model(), 200, seed=1, cache=tmp_path), short)


def test_a_short_run_is_the_same_on_workers_and_after_a_kill(short, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert same(tq.evidence(model(), 200, seed=1, executor=pool), short)
    with pytest.raises(KeyboardInterrupt):
        tq.evidence(model(fail_at=100), 200, seed=1, cache=tmp_path)
    assert same(tq.evidence(model(), 200, seed=1, cache=tmp_path), short)
    assert METER.calls < 150


def test_refinement_settings_take_effect_in_a_short_run():
    stages = tq.Sampler(), tq.TreeBuild(), tq.ActiveRefine(rounds=2, batch=9, scout=False)
    result = tq.Recipe(*stages, tq.Integrate(), tq.Diagnose(), budget=600).run(model(), 0)
    assert result.record["stages"][2]["calls"] == 18
    assert result.diagnostics["climbs"] == 1


@pytest.mark.parametrize(
    ("column", "rounding", "paid"),
    [("log_likelihood", 0, 16), ("log_posterior", 0, 16), ("log_likelihood", 0.04, 500)],
)
def test_stored_values_are_spot_checked_and_used_unless_they_are_coarse(column, rounding, paid):
    rng, problem = np.random.default_rng(0), model()
    x = np.log(rng.gamma(3, size=(500, 2)))
    stored = problem.function(x) + 5 + rng.uniform(-rounding, rounding, 500)
    table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], column: stored})
    result = tq.evidence(problem, 2000, seed=0, samples=table)
    assert result.record["stages"][0]["calls"] == paid
    assert result.reliable and close(result, within=0.005)
    np.testing.assert_allclose(
        result.datasets["Sampler"]["log_likelihood"], problem.function(result.datasets["Sampler"]["x"].values)
    )


def test_the_error_of_an_unfinished_climb_covers_what_it_had_yet_to_gain():
    """Rosenbrock's ridge: each axis is normal given the one before, so the likelihood integrates to one."""

    def log_likelihood(x):
        return stats.norm.logpdf(x[:, 0], 1, 0.1) + stats.norm.logpdf(x[:, 1:], x[:, :-1] ** 2 / 2, 0.1).sum(
            1
        )

    problem = tq.Problem(log_likelihood, dict.fromkeys("abcdef", (-5, 5)), vectorized=True)
    results = [tq.evidence(problem, 70, seed=seed) for seed in range(6)]
    results = [result for result in results if "before the climb reached the top" in result.warnings[0]]
    assert len(results) >= 4
    assert all(abs(result.log_z + 6 * np.log(10)) < 2 * result.log_z_err for result in results)


def test_a_broad_posterior_gets_charts_until_a_short_run_could_be_reliable():
    case = CASES["schools-non-centred"]
    result = tq.evidence(case.problem(), 2000, seed=0)
    assert result.dataset.attrs["method"] == "charted" and close(result, case.log_z, 0.08)
    assert result.log_z_err < 0.03 and "too few calls to search" in result.warnings[0]
    # Further calls make the search that was left out.
    longer = result.extend(case.problem(), 12_000)
    assert longer.reliable and longer.diagnostics["climbs"] > 0 and close(longer, case.log_z, 0.01)


def test_a_narrow_posterior_stays_a_short_run_on_the_same_budget():
    result = tq.evidence(model(), 600, seed=0)
    assert (
        result.dataset.attrs["method"] == "emulated" and result.dataset.attrs["sampler"]["backend"] == "climb"
    )
