"""The latent method from end to end, against exact values."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import tqpipe as tq
from recipes.benchmarks.cases.hierarchical import Counts, Crossed, EightSchools, Lattice, ManyWells
from recipes.benchmarks.cases.hierarchy import normal
from recipes.models import eight_schools
from tests.latent.toys import Groups, problem_of, signed_scale
from tqpipe.evaluation.gradient_check import WRONG_GRADIENT
from tqpipe.maths.latent.chart import Correction

GROUPS = Groups()


@pytest.fixture(scope="module")
def result():
    return tq.evidence(GROUPS.problem(), 8000, seed=0)


def assert_right(result, log_z, error):
    assert result.dataset.attrs["method"] == "latent" and result.warnings == []
    assert abs(result.log_z - log_z) < 4 * result.log_z_err < 4 * error


def first_stage(problem, budget=20_000, **options):
    return tq.Recipe(tq.Sampler(**options), budget=budget).run(problem, 0)


@pytest.mark.parametrize(
    ("make", "log_z", "error", "kind"),
    [
        (EightSchools, None, 0.001, "bordered"),
        (lambda: Groups(heavy=True), None, 0.005, "independent"),
        (ManyWells, None, 0.001, "independent"),
        # These two are their cases' own `truth`, which takes some seconds.
        (Crossed, -1248.52425, 0.005, "bordered"),
        (Counts, -248.4253, 0.01, "banded"),
    ],
)
def test_with_gradients_from_nothing(make, log_z, error, kind):
    case = make()
    result = tq.evidence(case.problem(), 20_000, seed=1)
    assert_right(result, log_z or case.truth()[0], error)
    assert result.diagnostics["latent_structure"] == kind and result.n_calls <= 20_000


def test_a_long_bent_ridge_of_the_hyperparameters():
    recipe = tq.Recipe(tq.Sampler(), tq.TreeBuild(), tq.Integrate(calls=6000), tq.Diagnose())
    assert_right(recipe.run(Lattice().problem(), 0), -243.0878, 0.015)


def test_from_draws_without_gradients():
    case = Groups(heavy=True)
    assert_right(
        tq.evidence(case.problem(False), 30_000, seed=0, samples=case.draws(500)), case.truth()[0], 0.005
    )


def test_a_correction_that_went_the_wrong_way_is_dropped(monkeypatch):
    spoilt = []

    def astray(target, chart, rng):
        size, ndim = int(chart.structure.coupled.sum()), len(chart.structure.hyper)
        spoilt.append(replace(chart, correction=Correction(np.full((ndim + 1, size), 1.5), np.ones(size))))
        return spoilt[-1]

    def log_density(u):
        """An autoregression's first value is skewed; each later one is normal given the one before."""
        return stats.loggamma.logpdf(u[:, 0], 8) + normal(u[:, 1:], 0.5 * u[:, :-1], 1).sum(axis=1)

    monkeypatch.setattr("tqpipe.maths.latent.fit._with_correction", astray)
    problem = tq.Problem.from_density(log_density, [f"x{i}" for i in range(40)], vectorized=True)
    result = tq.evidence(problem, 20_000, seed=0)
    assert spoilt and abs(result.log_z) < 4 * result.log_z_err < 0.05


@pytest.mark.parametrize("problem", [eight_schools.centred, eight_schools.non_centred])
def test_eight_schools_from_values_alone(problem):
    assert_right(tq.evidence(problem, 20_000, seed=0), EightSchools().truth()[0], 0.002)


def test_bounded_latent_values():
    """Rates with a beta prior, whose marginal is beta-binomial."""
    y, n = np.random.default_rng(0).binomial(12, np.random.default_rng(1).beta(2, 4, 35)), 12

    def log_density(u):
        a, rate = np.exp(u[:, :1]), u[:, 1:]
        terms = (a + y - 1) * np.log(rate) + (3 + n - y) * np.log1p(-rate) - special.betaln(a, 4)
        return normal(u[:, 0], 0, 1) + terms.sum(axis=1)

    h = np.linspace(-3, 4, 701)[:, None]
    marginal = special.betaln(np.exp(h) + y, 4 + n - y) - special.betaln(np.exp(h), 4)
    log_z = special.logsumexp(normal(h[:, 0], 0, 1) + marginal.sum(axis=1)) + np.log(0.01)
    names = [f"x{i}" for i in range(36)]
    problem = tq.Problem.from_density(
        log_density, names, bounds=dict.fromkeys(names[1:], (0, 1)), vectorized=True
    )
    assert_right(tq.evidence(problem, 40_000, seed=0), log_z, 0.003)


def test_a_dense_skewed_density_with_no_hyperparameters():
    mixing = np.eye(40) + np.random.default_rng(0).normal(0, 0.08, (40, 40))

    def both(u):
        v = u @ mixing
        return (6 * v - np.exp(v)).sum(axis=1), (6 - np.exp(v)) @ mixing.T

    result = tq.evidence(problem_of(both, 40), 30_000, seed=0)
    assert_right(result, 40 * special.gammaln(6) - np.linalg.slogdet(mixing)[1], 0.015)
    assert result.diagnostics["hyperparameters"] == []


def test_a_wrong_gradient_is_set_aside():
    def both(u):
        value, slope = GROUPS.both(u)
        return value, 0.7 * slope

    result = tq.evidence(problem_of(both, 31), 20_000, seed=0)
    assert_right(result, GROUPS.truth()[0], 0.002)
    assert WRONG_GRADIENT in result.notes


def test_mirrored_modes_go_to_the_charts_or_are_flagged():
    small = first_stage(signed_scale(35)[0], 8000)
    assert "latent" not in small.dataset.attrs and any("several modes" in note for note in small.notes)
    problem, log_z = signed_scale(120)
    large = tq.evidence(problem, 8000, seed=0)
    assert not large.reliable and "another mode" in large.warnings[0]
    assert large.diagnostics["other_modes"] == pytest.approx(1, abs=0.1)
    assert large.log_z == pytest.approx(log_z - np.log(2), abs=0.01)


def test_a_far_mode_of_all_the_latent_values_is_flagged():
    def both(u):
        logs = np.stack([normal(u, centre, 0.1).sum(axis=1) for centre in (-1, 1)])
        return special.logsumexp(logs, axis=0), (np.tanh((logs[1] - logs[0]) / 2)[:, None] - u) / 0.01

    assert "another mode" in tq.evidence(problem_of(both, 110), 8000, seed=0).warnings[0]


def test_draws_in_a_mode_that_the_chart_misses_are_flagged():
    rng = np.random.default_rng(0)
    draws = rng.normal(0, 1, (400, 110)) + 5.0 * (rng.random((400, 1)) < 0.1)

    def log_density(u):
        return np.logaddexp(normal(u, 0, 1).sum(axis=1) + np.log(9), normal(u, 5, 1).sum(axis=1))

    problem = tq.Problem.from_density(log_density, [f"x{i}" for i in range(110)], vectorized=True)
    result = tq.evidence(problem, 15_000, seed=0, samples=draws)
    assert not result.reliable and result.diagnostics["draws_beyond_chart"] == pytest.approx(0.1, abs=0.05)


def test_small_dense_models_keep_the_search_for_modes():
    assert (
        "latent"
        not in first_stage(problem_of(lambda u: (-(u**2).sum(axis=1), -2 * u), 10), 6000).dataset.attrs
    )


def test_the_best_point_of_a_declined_survey_is_kept(monkeypatch):
    def declined(context, *_):
        context.evaluator(context.problem.prior.to_position(np.full((1, 4), 2.0)), record=False)

    monkeypatch.setattr("tqpipe.stages.latent.steps.surveyed", declined)
    problem = tq.Problem(lambda x: -1e4 * np.sum((x - 2) ** 2), dict.fromkeys("abcd", (-8, 8)))
    assert first_stage(problem, 3000).dataset["log_likelihood"].max() == 0


def test_too_many_parameters_are_refused_at_once():
    calls = []

    def both(u):
        calls.append(len(u))
        return -(u**2).sum(axis=1) - u.sum(axis=1) ** 2, -2 * u - 2 * u.sum(axis=1, keepdims=True)

    with pytest.raises(tq.TQError, match="10,000 parameters"):
        tq.evidence(problem_of(both, 10_001), 10**6)
    assert sum(calls) < 5
    with pytest.raises(tq.TQError, match="2,500"):
        tq.evidence(problem_of(both, 4000), 10**6)
    assert sum(calls) < 500


def test_the_posterior_is_right(result):
    assert_right(result, GROUPS.truth()[0], 0.001)
    exact, summary = GROUPS.draws(2000), result.summary()
    assert np.abs((summary["mean"] - exact.mean(axis=0)) / stats.sem(exact)).max() < 4.5
    assert np.allclose(summary["sd"], exact.std(axis=0), rtol=0.1)
    assert any("given log_sd, the other parameters are independent" in note for note in result.notes)


def test_saved_extended_and_reported(result, tmp_path):
    result.save(tmp_path / "result.nc")
    more = tq.load(tmp_path / "result.nc").extend(GROUPS.problem(), 30_000)
    assert more.log_z == result.extend(GROUPS.problem(), 30_000).log_z
    assert_right(more, GROUPS.truth()[0], 0.8 * result.log_z_err)
    more.report(tmp_path / "report.html")
    assert "log_sd" in (tmp_path / "report.html").read_text("utf-8")


def test_the_cache_and_workers_change_nothing(result, tmp_path):
    runs = [
        tq.evidence(GROUPS.problem(), 8000, seed=0, cache=tmp_path, workers=workers) for workers in (2, None)
    ]
    assert [run.log_z for run in runs] == [result.log_z] * 2
    assert all(stage["cached"] for stage in runs[1].record["stages"])


def test_a_target_error_stops_early():
    result = tq.evidence(GROUPS.problem(), 10**6, seed=0, target_error=0.01)
    assert_right(result, GROUPS.truth()[0], 0.01)
    assert result.n_calls < 8000


@pytest.mark.parametrize(
    "stages",
    [
        (tq.TreeBuild(latent=False), tq.Integrate(calls=2000)),
        (tq.TreeBuild(charts="affine"), tq.Integrate(calls=2000)),
        (tq.TreeBuild(), tq.Integrate(rule="random", calls=2000)),
    ],
)
def test_settings_for_a_tree_get_a_tree(stages):
    case = Groups(8)
    result = tq.Recipe(tq.Sampler(), *stages, budget=8000).run(case.problem(), 0)
    assert (
        result.datasets["Sampler"].attrs["method"] == "latent" and result.dataset.attrs["method"] == "charted"
    )
    assert "latent_numbers" not in result.dataset and not any("hierarchy" in note for note in result.notes)
    assert abs(result.log_z - case.truth()[0]) < 4 * result.log_z_err


def test_asking_for_it_outright():
    case = Groups(3)
    recipe = tq.Recipe(
        tq.Sampler(samples=case.draws(300)), tq.TreeBuild(latent=True), tq.Integrate(), tq.Diagnose()
    )
    assert_right(recipe.run(case.problem(), 0, budget=8000), case.truth()[0], 0.002)
    with pytest.raises(tq.TQError, match="Raise budget"):
        recipe.run(case.problem(), 0, budget=1500)
    with pytest.raises(tq.TQError, match="max_depth would do nothing"):
        tq.TreeBuild(latent=True, max_depth=2)
