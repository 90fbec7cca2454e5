import numpy as np
import pytest
from scipy import optimize, stats

import tqpipe as tq
from tqpipe.evaluation.evaluator import Evaluator
from tqpipe.maths.emulation import correction, process
from tqpipe.maths.emulation.climbing import climb
from tqpipe.maths.emulation.emulator import Emulator
from tqpipe.maths.emulation.learning import late_rise
from tqpipe.maths.emulation.peak import Peak, measured
from tqpipe.maths.emulation.survey import Survey, begin, carry_on
from tqpipe.maths.emulation.trails import Trail
from tqpipe.samplers.climb import surface_of

ROOT = np.tril(np.random.default_rng(0).normal(0, 5, (5, 5))) + 20 * np.eye(5)
PRECISION, CENTRE = ROOT @ ROOT.T, np.linspace(-1, 1, 5)
POSTERIOR = np.linalg.inv(PRECISION + np.eye(5))
LOG_Z = stats.multivariate_normal(CENTRE, np.linalg.inv(PRECISION) + np.eye(5)).logpdf(np.zeros(5))


def surface(function, prior, limit=10_000, gradient=None):
    problem = tq.Problem(function, prior, vectorized=True, gradient=gradient)
    made = surface_of(Evaluator(problem, 10**6), bool(gradient), np.empty((0, len(prior))), np.empty(0))
    made.limit = limit
    return made


def conjugate(limit=10_000, sloped=False):
    likelihood = stats.multivariate_normal(CENTRE, np.linalg.inv(PRECISION))
    gradient = (lambda x: (CENTRE - x) @ PRECISION) if sloped else None
    return surface(
        lambda x: np.atleast_1d(likelihood.logpdf(x)), dict.fromkeys("abcde", stats.norm()), limit, gradient
    )


def top_of(own):
    start = Peak.at(np.ones(5), own(np.ones((1, 5)))[0], own.prior)
    return own.run([measured(own, own.run([climb(own, start, Trail())])[0])])[0]


def test_a_climb_finds_the_exact_normal_and_a_gradient_halves_its_calls():
    plain, sloped = conjugate(), conjugate(sloped=True)
    for own in (plain, sloped):
        peak = top_of(own)
        assert peak.arrived and peak.measured
        np.testing.assert_allclose(peak.z, POSTERIOR @ PRECISION @ CENTRE, atol=2e-3)
        np.testing.assert_allclose(peak.axes @ peak.axes.T, POSTERIOR, atol=1e-8)
        assert peak.log_mass == pytest.approx(LOG_Z, abs=1e-3)
    assert sloped.spent < 0.65 * plain.spent


@pytest.mark.parametrize("limit", [1, 7, 20])
def test_a_climb_keeps_within_its_calls_and_says_that_it_is_unfinished(limit):
    own = conjugate(limit)
    assert not top_of(own).arrived
    assert own.spent == len(own.known[1]) <= limit


def test_the_kernels_cost_has_the_gradient_that_it_states():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((30, 2)), rng.standard_normal(30), np.full(30, 0.1)
    numbers = np.log([0.2, 0.8, 0.3, 1.0, 2.0])
    differences = optimize.approx_fprime(numbers, lambda trial: process.cost(trial, *data)[0], 1e-6)
    np.testing.assert_allclose(process.cost(numbers, *data)[1], differences, rtol=1e-4, atol=1e-4)


def test_the_process_learns_a_smooth_function_and_knows_its_error():
    points, fresh = np.split(np.random.default_rng(0).standard_normal((300, 2)), [80])

    def shape(w):
        return np.sin(w[:, 0]) + w[:, 0] * w[:, 1]

    data = points, shape(points), np.zeros(80)
    fitted = process.Process.given(process.tuned(None, *data), *data)
    mean, deviation = fitted.predict(fresh)
    assert np.median(np.abs(mean - shape(fresh))) < 1e-3
    assert np.mean(np.abs(mean - shape(fresh)) < 3 * deviation) > 0.95
    # Once one of two twins is taken, the other has nothing left to tell.
    assert sorted(fitted.most_telling(np.array([[0, 0], [6, 6], [6, 6], [-5, 4.0]]), 2)) == [1, 3]


def test_fresh_points_remove_the_bias_of_a_wrong_emulator(monkeypatch):
    monkeypatch.setattr(correction, "_LEAST_POOL", 1024)
    own, rng = conjugate(), np.random.default_rng(0)
    emulator = Emulator.of_peaks(own.prior, [top_of(own)], *own.known)
    # Tilting a normal by half a deviation multiplies its mass by exp(1/8).
    tilt, mean = 0.5 / np.sqrt(POSTERIOR[0, 0]), (POSTERIOR @ PRECISION @ CENTRE)[0]

    def tilted(position):
        return own(position) + tilt * (position[:, 0] - mean)

    batches = [correction.corrected_batch(emulator, tilted, 60, rng) for _ in range(60)]
    scale = np.exp([batch.log_scale - LOG_Z - 1 / 8 for batch in batches])
    values, errors = (scale * [getattr(batch, name)[0] for batch in batches] for name in ("value", "error"))
    assert abs(values.mean() - 1) < 3 * stats.sem(values) < 0.04
    assert np.mean(np.abs(values - 1) < 2 * errors) > 0.85


def test_an_exact_emulator_loses_little_to_the_defensive_parts_of_its_pool():
    own, rng = conjugate(), np.random.default_rng(0)
    emulator = Emulator.of_peaks(own.prior, [top_of(own)], *own.known)
    batches = [correction.corrected_batch(emulator, own, 60, rng) for _ in range(4)]
    errors = [batch.log_scale + np.log(batch.value[0]) - LOG_Z for batch in batches]
    # Without the control variate the scatter is 6e-4.
    assert np.sqrt(np.mean(np.square(errors))) < 2e-4


def bell(x, centre=0.0, width=1.0):
    return stats.norm.logpdf(x, centre, width).sum(axis=1)


SHAPES = {
    "": bell,
    "separate peaks": lambda x: np.logaddexp(bell(x, 3), bell(x, -3)),
    "valleys along 'a'": lambda x: bell(x[:, 1:]) + bell(x[:, :1], 0, 2) + 4 * np.cos(2 * x[:, 0]),
    "steps along 'a'": lambda x: bell(x[:, 1:]) + 3 * (x[:, 0] > -1),
}


@pytest.mark.parametrize("sign", SHAPES)
def test_each_sign_of_roughness_is_seen_and_a_bell_has_none(sign):
    own, rng = surface(SHAPES[sign], dict.fromkeys("abc", (-8, 8)), 1300), np.random.default_rng(0)
    survey = begin(own, None, rng)
    carry_on(survey, own, 0, rng)
    assert sign in " ".join(survey.roughness) if sign else survey.complete and not survey.roughness
    assert Survey.from_json(survey.to_json(), own.prior.boxed).to_json() == survey.to_json()


def test_cold_draws_find_a_spike_that_no_climb_meets():
    def spiked(x):
        return np.logaddexp(bell(x, 0, 0.1), bell(x, 0.03, 0.01) + np.log(100))

    own, rng = surface(spiked, dict.fromkeys("abcdefghij", (-0.5, 0.5)), 3000), np.random.default_rng(0)
    survey = begin(own, None, rng)
    assert survey.modes[0].log_mass == pytest.approx(0, abs=0.5)
    carry_on(survey, own, 0, rng)
    assert survey.modes[0].log_mass == pytest.approx(np.log(100), abs=0.1)
    assert survey.roughness


def test_fresh_points_that_all_miss_state_how_far_they_are_from_the_emulator():
    own, rng = conjugate(), np.random.default_rng(0)
    emulator = Emulator.of_peaks(own.prior, [top_of(own)], *own.known)
    batch = correction.corrected_batch(emulator, lambda x: -1e6 * (1 + x[:, 0] ** 2), 10, rng)
    assert LOG_Z - batch.log_scale == pytest.approx(batch.error[0], rel=1e-3)


def test_only_a_late_rise_of_the_emulator_that_fresh_points_bear_out_counts():
    assert late_rise([-3, -2, -1, 0, 0.02, -0.03, 0.05], 1) == late_rise([0.0], 1) == 0
    assert late_rise([0, 0, 0, 0, 0, 1, 2], 3) == pytest.approx(1.9)
    assert late_rise([0, 0, 0, 0, 0, 1, 2], 0.05) == 0
