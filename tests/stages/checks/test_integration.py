"""Each check on the integration, just past its threshold and just short of it, as Diagnose runs it."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

import tqpipe as tq
from tqpipe.evaluation.evaluator import Evaluator
from tqpipe.stages.base import Context


def bell(ndim):
    prior = {f"x{axis}": (-6, 6) for axis in range(ndim)}
    return tq.Problem(lambda x: -0.5 * np.sum(x**2, axis=1), prior, vectorized=True)


@cache
def integrated(charts="affine", ndim=2, spread=1.0, rule="sobol", each=None):
    draws = stats.norm(0, spread).rvs((1000, ndim), random_state=0)
    tree = tq.TreeBuild(charts=charts, stop="full" if charts == "prior" else "held_out", max_leaves=200)
    stages = tq.Sampler(samples=draws), tree, tq.Integrate(rule=rule, points_per_leaf=each)
    return tq.Recipe(*stages, budget=12_000).run(bell(ndim), seed=0).dataset


def assert_verdict(dataset, raised, words):
    """The run is reliable, or unreliable for this one reason."""
    problem = bell(dataset.sizes["parameter"])
    context = Context(problem, Evaluator(problem, 10), np.random.default_rng(0), print)
    attrs = tq.Diagnose().run(dataset, context).attrs
    assert [words in warning for warning in attrs["warnings"]] == ([True] if raised else [])
    assert attrs["reliable"] != raised


def with_weights(weight):
    dataset, weight = integrated().isel(draw=slice(len(weight))), np.random.default_rng(0).permutation(weight)
    dataset = dataset.assign_attrs(posterior=False)  # or these weights would slope the removal curve
    return dataset.assign(draw_log_weight=("draw", np.log(weight / weight.sum()) + dataset.attrs["log_z"]))


@pytest.mark.parametrize(("each", "raised"), [(1, True), (30, False)])
def test_no_error_bar(each, raised):
    assert_verdict(integrated("prior", 1, rule="random", each=each), raised, "no error estimate")


@pytest.mark.parametrize(("points", "raised"), [(45, True), (55, False)])
def test_too_few_effective_points(points, raised):
    assert_verdict(with_weights(np.ones(points)), raised, "A few points dominate")


@pytest.mark.parametrize(("error", "raised"), [(0.17, True), (0.13, False)])
def test_too_large_an_error(error, raised):
    assert_verdict(integrated().assign_attrs(log_z_err=error), raised, "A few points dominate")


@pytest.mark.parametrize(
    ("shape", "base", "raised"),
    [(0.7, 5, True), (0.5, 0, False), (0.7, 100, False)],
    ids=["heavy", "a lighter tail", "heavy, but with no large weight"],
)
def test_a_heavy_tail_of_weights(shape, base, raised):
    weight = base + stats.genpareto(shape).ppf((np.arange(8000) + 0.5) / 8000)
    assert weight.sum() ** 2 / np.sum(weight**2) > 200
    assert_verdict(with_weights(weight), raised, "A few points dominate")


@pytest.mark.parametrize(("base", "raised"), [(0, True), (1, False)])
def test_among_many_peaks_a_heavy_point_counts_by_its_share(base, raised):
    weight = base + stats.genpareto(0.7).ppf((np.arange(8000) + 0.5) / 8000)
    assert weight.max() > 30 * weight.mean() and (weight.max() > 0.04 * weight.sum()) == raised
    dataset = with_weights(weight)
    assert_verdict(dataset, True, "A few points dominate")
    assert_verdict(dataset.assign_attrs(refinement={"rough": True}), raised, "A few points dominate")


@pytest.mark.parametrize(
    ("count", "factor", "error", "raised"),
    [(15, 1e4, 1e-3, True), (7, 1e4, 1e-3, False), (15, 100, 1e-3, False), (15, 1e4, 0.02, False)],
    ids=["out of reach", "too few to matter", "within reach", "within the error"],
)
def test_draws_on_a_spike_that_the_integration_missed(count, factor, error, raised):
    log_target = integrated()["log_target"].values.copy()
    log_target[:count] += math.log(factor)
    dataset = integrated().assign(log_target=("point", log_target)).assign_attrs(log_z_err=error)
    assert_verdict(dataset, raised, "barely reaches")


@pytest.mark.parametrize(
    ("log_part", "found", "raised"), [(-0.5, 1, True), (-5.0, 1, False), (-5.0, 0, True)]
)
def test_draws_from_a_light_mode_speak_only_for_its_mass(log_part, found, raised):
    log_target = integrated()["log_target"].values.copy()
    log_target[:50] += math.log(1e4)
    search = {"peaks_found": found, "sampled_log_mass": integrated().attrs["log_z"] + log_part}
    dataset = integrated().assign(log_target=("point", log_target)).assign_attrs(refinement=search)
    assert_verdict(dataset, raised, "barely reaches")


@pytest.mark.parametrize("charts", ["affine", "prior"])
@pytest.mark.parametrize(("spread", "raised"), [(0.8, True), (0.97, False)])
def test_draws_too_narrow_for_the_posterior_slope_the_removal_curve(charts, spread, raised):
    assert_verdict(integrated(charts, spread=spread), raised, "removal curve")


def test_refinement_overrules_narrow_draws():
    draws = stats.norm(0, 0.8).rvs((1000, 2), random_state=0)
    result = tq.evidence(bell(2), 4000, seed=0, samples=draws)
    assert abs(result.diagnostics["removal_drift"]) > 0.15 and result.reliable
    assert result.log_z == pytest.approx(math.log(2 * math.pi / 144), abs=1e-3)


@pytest.mark.parametrize(
    ("charts", "ndim", "error", "raised"),
    [
        ("prior", 3, 0.012, True),
        ("prior", 3, 0.008, False),
        ("prior", 2, 0.012, False),
        ("affine", 3, 0.012, False),
    ],
)
def test_boxes_in_many_dimensions(charts, ndim, error, raised):
    assert_verdict(integrated(charts, ndim).assign_attrs(log_z_err=error), raised, "Boxes in the prior's")


@pytest.mark.parametrize(("charts", "raised"), [(4, True), (5, False)])
def test_among_many_charts_a_slight_heavy_point_is_no_alarm(charts, raised):
    weight = 20 + stats.genpareto(0.7).ppf((np.arange(8000) + 0.5) / 8000)
    assert 30 * weight.mean() < weight.max() < 0.01 * weight.sum()
    dataset = with_weights(weight).assign_attrs(refinement={"charts": charts})
    assert_verdict(dataset, raised, "A few points dominate")


@pytest.mark.parametrize(("error", "outlook"), [(0.4, "is roughly right"), (0.6, "may be far too low")])
def test_a_value_with_a_large_error_is_not_called_roughly_right(error, outlook):
    assert_verdict(integrated().assign_attrs(log_z_err=error), True, outlook)
