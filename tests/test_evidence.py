import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import tqpipe as tq
from recipes.benchmarks.cases.traps import make_samples
from recipes.benchmarks.suite import CASES

# A logistic likelihood, which no chart matches exactly, under a flat prior.
LOG_Z = 2 * math.log(np.diff(stats.logistic.cdf([-9, 12]))[0] / 21)


def logistic(x):
    return np.sum(-np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x))), axis=-1)


def problem(function=logistic, scale=1.0, **options):
    return tq.Problem(
        function, dict.fromkeys("ab", (-9 * scale, 12 * scale)), **{"vectorized": True, **options}
    )


def assert_right(result, log_z, tolerance):
    assert abs(result.log_z - log_z) < min(tolerance, 4 * result.log_z_err + 1e-5)
    assert result.reliable, result.warnings


@pytest.mark.parametrize(
    "name", ["camel-10d", "rotated-banana-10d", "shells-5d", "pima-m2", "correlated-20d"]
)
def test_accuracy_targets_from_draws(name):
    case = CASES[name]
    result = tq.evidence(case.problem(), case.budget, seed=0, samples=case.draws(case.n_draws, 0))
    assert_right(result, case.log_z, case.target)
    assert result.n_calls <= case.budget


@pytest.mark.parametrize("name", ["quad-10d", "needle-6d", "needle-apart-3d", "corner-8d"])
def test_from_nothing(name):
    assert_right(tq.evidence(CASES[name].problem(), seed=0), CASES[name].log_z, 0.005)


@pytest.mark.parametrize("sampler", ["emcee", "dynesty", "uniform"])
def test_pima_with_every_backend(sampler):
    from recipes.models.pima import m1

    result = tq.evidence(m1, 16_000, seed=0, sampler=sampler)
    assert abs(result.log_z + 257.232588) < min(0.005, 3 * result.log_z_err + 1e-5)


@pytest.mark.parametrize(
    "kind", ["autocorrelated", "repeated", "weighted", "burning-in", "wrong-weights", "missing-modes"]
)
def test_imperfect_samples_are_repaired(kind):
    case = CASES["camel-10d"]
    samples = make_samples(case, kind, 2000, 0)
    result = tq.evidence(case.problem(), 12_000, seed=0, samples=samples.x, weights=samples.weights)
    assert_right(result, case.log_z, 0.002)


def test_a_chain_stalled_far_down_a_curved_ridge_is_left_behind():
    case = CASES["banana-10d"]
    stalled = np.tile([4.0, 16.0], 5) + 0.05 * np.random.default_rng(0).standard_normal((500, 10))
    assert_right(tq.evidence(case.problem(), 30_000, seed=0, samples=stalled), case.log_z, 0.005)


@pytest.mark.parametrize(
    ("order", "sign"),
    [([3, 4, 5, 0, 1, 2], 1), ([1, 0, 3, 2, 5, 4], 1), (range(6), [1, -1, 1, 1, -1, 1])],
    ids=["swapped blocks", "swapped neighbours", "flipped signs"],
)
def test_a_mirror_image_that_no_sample_visits_is_found(order, sign):
    centre = np.array([0.3, -0.5, 0.8, -0.7, 0.6, 0.1])
    peaks = [stats.multivariate_normal(mean, 1e-4) for mean in (centre, centre[list(order)] * sign)]

    def log_likelihood(x):  # The floor leaves no slope to climb.
        return np.log(sum(peak.pdf(x) for peak in peaks) + 1e-12).reshape(len(x))

    mirrored = tq.Problem(log_likelihood, dict.fromkeys("abcdef", (-1, 1)), vectorized=True)
    result = tq.evidence(mirrored, 8000, seed=0, samples=peaks[0].rvs(500, random_state=0))
    assert_right(result, math.log(2 / 2**6), 0.005)


def without_the_neck(seed):
    """A long run on the centred eight schools, from draws that lack the funnel's neck."""
    case = CASES["schools-centred"]
    draws = case.draws(2000, seed)
    first = tq.Sampler(samples=draws[draws[:, 1] > 0.5], calls=2000), tq.TreeBuild(latent=False)
    later = tq.ActiveRefine(calls=5000), tq.Integrate(calls=5000), tq.Integrate()
    return tq.Recipe(*first, *later, budget=112_000).run(case.problem(), seed=seed)


@pytest.mark.slow
def test_the_error_allows_for_a_funnels_neck_where_points_reach_it(monkeypatch):
    # About one run in five does. Which ones turns on rounding, and so on the processor.
    for seed in range(40):
        result = without_the_neck(seed)
        assert abs(result.log_z - CASES["schools-centred"].log_z) < max(3 * result.log_z_err, 0.05)
        if notes := [note for note in result.notes if "narrowing ridge" in note]:
            break
    assert len(notes) == 1
    monkeypatch.setattr("tqpipe.maths.quadrature.batch.hidden_share", lambda *_: 0.0)
    unaware = without_the_neck(seed)
    assert unaware.log_z == result.log_z and unaware.log_z_err < result.log_z_err


@pytest.mark.slow
@pytest.mark.xfail(
    reason="Where no point reaches the neck, log Z is 0.01 to 0.04 low.", raises=AssertionError
)
def test_the_error_covers_a_neck_that_the_draws_lack():
    for result in map(without_the_neck, range(8)):
        assert abs(result.log_z - CASES["schools-centred"].log_z) < 3 * result.log_z_err


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 4, 16])
def test_charts_that_match_their_points_are_given_time_to_follow_a_funnel(seed):
    """With the later seeds the sampler ends in the mouth, and the first charts only creep from there."""
    result = tq.evidence(CASES["funnel-10d"].problem(), seed=seed)
    assert_right(result, CASES["funnel-10d"].log_z, 1e-3)
    assert result.diagnostics["leaves"] == 0


def test_a_dense_normal_with_no_gradient_is_no_hierarchy():
    case = CASES["correlated-50d"]
    result = tq.evidence(case.problem(), 30_000, seed=0, samples=case.draws(2000, 0))
    assert_right(result, case.log_z, 1e-4)
    assert any("shows no hierarchy" in note for note in result.notes)


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_wall_is_not_taken_for_a_neck(seed):
    data = np.array([1.2, 0.3, 2.4, 1.9, 0.8])
    problem = tq.Problem(
        lambda x: stats.norm.logpdf(data, x[:, :1], x[:, 1:]).sum(axis=1),
        {"mean": stats.norm(0, 5), "width": (0.1, 10)},
        vectorized=True,
    )
    exact = quad(lambda width: stats.multivariate_normal(cov=width**2 * np.eye(5) + 25).pdf(data), 0.1, 10)
    result = tq.evidence(problem, 4000, seed=seed)
    assert_right(result, math.log(exact[0] / 9.9), 1e-3)
    assert result.log_z_err < 1e-3 and not result.notes


def test_the_tree_splits_where_charts_cannot_follow_the_likelihood():
    def rippled(x):
        """A normal, with ripples on one side that leave its mass as it is."""
        return -0.5 * np.sum(x**2, axis=1) + np.log1p(0.99 * np.sin(200 * x[:, 1]) * (x[:, 0] > 1))

    draws = stats.norm.rvs(size=(500, 2), random_state=0)
    refine = tq.ActiveRefine(calls=3000, rounds=1, scout=False)
    stages = tq.Sampler(samples=draws), tq.TreeBuild(charts="affine"), refine, tq.Integrate(), tq.Diagnose()
    result = tq.Recipe(*stages, budget=12_000).run(problem(rippled), seed=0)
    assert_right(result, math.log(2 * math.pi / 21**2), 0.01)
    assert result.dataset.sizes["leaf"] > result.dataset.sizes["chart"]


def test_the_defensive_charts_reach_tails_that_the_draws_lack():
    # A fifth of the mass is in a wide base, of which the draws and so the fitted chart know nothing.
    def based(x):
        return np.log(
            0.8 * stats.norm.pdf(x, 0, 0.3).prod(axis=1) + 0.2 * stats.norm.pdf(x, 0, 1.5).prod(axis=1)
        )

    draws = stats.norm(0, 0.3).rvs(size=(500, 2), random_state=0)
    stages = tq.Sampler(samples=draws), tq.TreeBuild(charts="affine"), tq.Integrate()
    assert abs(tq.Recipe(*stages, budget=10_000).run(problem(based), seed=0).log_z + 2 * math.log(21)) < 0.02


def test_periodic_mode_across_the_seam():
    phase = tq.Problem(lambda x: 30 * np.cos(x[0]), {"phase": (0, 2 * math.pi)}, periodic=["phase"])
    result = tq.evidence(phase, 3000, seed=0)
    assert_right(result, math.log(np.i0(30)), 1e-3)
    assert result.diagnostics["modes"] == 1


@pytest.mark.parametrize(
    "prior",
    [
        {"prior": {"m": stats.norm(1, 3)}},
        {"prior_transform": stats.norm(1, 3).ppf, "names": ["m"]},
        {"log_prior": lambda x: stats.norm.logpdf(x[:, 0], 1, 3), "bounds": [(-math.inf, math.inf)]},
    ],
)
@pytest.mark.parametrize("samples", [None, stats.norm(4.9, 0.5).rvs(300, random_state=0)])
def test_three_kinds_of_prior_agree_with_the_conjugate_answer(prior, samples):
    model = tq.Problem(lambda x: stats.norm.logpdf(5, x[:, 0], 0.5), **prior, vectorized=True)
    result = tq.evidence(model, 2000, seed=0, samples=samples)
    assert_right(result, stats.norm.logpdf(5, 1, math.hypot(3, 0.5)), 1e-3)


def test_data_far_in_the_priors_tail():
    model = tq.Problem(lambda x: stats.norm.logpdf(30, x[:, 0], 0.1), {"m": stats.norm()}, vectorized=True)
    assert_right(tq.evidence(model, 4000, seed=0), stats.norm.logpdf(30, 0, math.hypot(1, 0.1)), 1e-3)


@pytest.mark.parametrize(("offset", "seed"), [(-1e7, 0), (1e7, 0), (-1e7, 1), (1e7, 2)])
def test_an_offset_moves_log_z_by_just_that(offset, seed):
    plain = tq.evidence(problem(), 3000, seed=seed)
    moved = tq.evidence(problem(lambda x: logistic(x) + offset), 3000, seed=seed)
    assert moved.log_z - offset == pytest.approx(plain.log_z, abs=1e-6)


def test_tiny_scales_and_stand_ins_for_zero():
    def walled(x):
        return np.where(x[:, 0] > 0, logistic(x * 1e21), -1e300)

    expected = LOG_Z / 2 + math.log((stats.logistic.cdf(12) - 0.5) / 21)
    assert_right(tq.evidence(problem(walled, 1e-21), 4000, seed=0), expected, 0.01)


def test_calls_are_counted_and_a_likelihood_may_alter_its_argument():
    calls = []

    def vandal(x):
        calls.append(1)
        value = logistic(x)
        x[:] = np.nan
        return value

    result = tq.evidence(problem(vandal, vectorized=False), 2000, seed=0)
    assert result.n_calls == len(calls) <= 2000
    assert_right(result, LOG_Z, 0.01)


def test_error_bars_cover():
    stages = tq.Sampler(), tq.TreeBuild(charts="affine"), tq.Integrate()
    results = [tq.Recipe(*stages, budget=1000).run(problem(), seed) for seed in range(40)]
    scores = np.array([(result.log_z - LOG_Z) / result.log_z_err for result in results])
    # For 40 standard normal scores, each of these fails less than once in a hundred.
    assert np.mean(np.abs(scores) < 2) >= 0.85
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.35
    assert abs(scores.mean()) < 0.45


def test_target_error_stops_early():
    result = tq.evidence(problem(), 1_000_000, seed=0, target_error=1e-4)
    assert result.log_z_err <= 1e-4 and result.n_calls < 50_000
    assert_right(result, LOG_Z, 4e-4)


def test_unreachable_target_error_is_noted():
    result = tq.evidence(problem(), 2000, seed=0, target_error=1e-12)
    assert result.n_calls <= 2000 and "budget ran out" in " ".join(result.notes)


def test_more_samples_than_budget_are_thinned():
    samples = np.clip(stats.logistic.rvs(size=(5000, 2), random_state=0), -8.9, 11.9)
    result = tq.evidence(problem(), 2000, seed=0, samples=samples)
    assert result.n_calls <= 2000
    assert_right(result, LOG_Z, 0.01)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: np.full(len(x), -np.inf), {}, "No usable point"),
        (lambda x: np.full(len(x), np.nan), {}, "NaN at a="),
        (lambda x: np.full(len(x), np.inf), {}, r"\+inf at a="),
        (lambda x: x, {}, "shape"),
        (lambda x: None, {}, "real numbers"),
        (logistic, {"budget": 15}, "too small"),
        (logistic, {"samples": np.empty((0, 2))}, "empty"),
        (logistic, {"samples": np.zeros((5, 3))}, "2 columns"),
        (logistic, {"samples": [[0, 0], [0, 99]]}, "Sample 1 is outside the prior"),
        (logistic, {"samples": [[0, np.nan]]}, "not finite"),
        (logistic, {"samples": np.eye(2), "weights": [1, -1]}, "negative"),
        (logistic, {"weights": [1]}, "belongs with samples"),
        (logistic, {"samples": np.eye(2), "sampler": "emcee"}, "not both"),
        (logistic, {"sampler": "emce"}, "Did you mean 'emcee'"),
        (logistic, {"target_error": -1}, "target_error"),
    ],
)
def test_bad_input_is_explained(function, options, message):
    with pytest.raises(tq.TQError, match=message):
        tq.evidence(problem(function), **{"budget": 1000, "seed": 0, **options})


@pytest.mark.parametrize("budget", [100, 137, 300])
@pytest.mark.parametrize("samples", [None, np.zeros((1, 2)), np.outer(np.linspace(-1, 1, 30), [1, 1])])
def test_degenerate_runs_are_still_right(budget, samples):
    result = tq.evidence(problem(), budget, seed=0, samples=samples)
    assert result.n_calls <= budget
    assert abs(result.log_z - LOG_Z) < 4 * result.log_z_err
    assert result.log_z_err < (0.5 if budget == 300 else 3)


def test_stored_values_are_checked_before_the_samples_are_used(tmp_path):
    x = stats.logistic.rvs(size=(200, 2), random_state=0).clip(-8, 8)

    def run(column, values):
        np.savetxt(
            tmp_path / "run.csv",
            np.column_stack([x[:, ::-1], values]),
            delimiter=",",
            header=f"b,a,{column}",
            comments="",
        )
        return tq.evidence(problem(), 1000, seed=0, samples=tmp_path / "run.csv")

    assert not run("log_posterior", logistic(x) - 2 * math.log(21)).notes
    assert "another model" in " ".join(run("log_posterior", 3 * logistic(x)).notes)
    with pytest.raises(tq.TQError, match="not the problem's"):
        run("log_likelihood", 3 * logistic(x))
