import math
import re

import numpy as np
import pytest
from scipy import special

import tqpipe as tq
from recipes.benchmarks import genz

FOREIGN = re.compile("likelihood|prior|posterior|bounds|samples=|log Z|Problem|Sampler")


def assert_right(integral, value, tolerance):
    assert np.all(np.abs(integral.value - value) <= np.minimum(4 * integral.error, tolerance))
    assert integral.reliable, integral.warnings


@pytest.mark.parametrize("family", genz.FAMILIES)
def test_families(family):
    known = genz.make(family, 3, np.random.default_rng(0))
    integral = tq.integrate(known.function, [(0, 1)] * 3, 8000, seed=0, vectorized=True)
    assert_right(integral, known.value, 0.01 * abs(known.value))
    assert integral.n_calls <= 8000


def test_equal_peaks_in_ten_dimensions_are_all_found_and_not_flagged():
    known = genz.make("diagonal peaks", 10, np.random.default_rng(0))
    assert_right(tq.integrate(known.function, [(0, 1)] * 10, seed=0, vectorized=True), known.value, 0.001)


def test_infinite_limits_and_a_vector_of_signed_values():
    def moments(x):
        return np.exp(-x[0] - x[1] ** 2 / 2) * np.array([1, -(x[0] ** 2), x[1]])

    integral = tq.integrate(moments, [(0, math.inf), (-math.inf, math.inf)], 6000, seed=0)
    assert_right(integral, math.sqrt(2 * math.pi) * np.array([1, -2, 0]), 0.05)


def test_an_integral_that_is_truly_zero():
    integral = tq.integrate(lambda x: np.sin(x[:, 0]), [(-3, 3)], 12_000, seed=0, vectorized=True)
    assert isinstance(integral.value, float)
    assert_right(integral, 0, 1e-6)


@pytest.mark.parametrize("limits", [(0, 1), (0, math.inf)])
def test_zero_everywhere_is_zero_with_a_warning(limits):
    integral = tq.integrate(lambda x: 0.0, [limits, (0, 1)], 1000, seed=0)
    assert integral.value == 0 and not integral.reliable
    assert "NOT reliable" in str(integral)


@pytest.mark.parametrize("budget", [3000, 10_000])
@pytest.mark.parametrize("limits", [[(1, math.inf)], [(0, 1)], [(0, 1)] * 5])
def test_a_divergent_integral_is_not_reliable(limits, budget):
    integral = tq.integrate(lambda x: np.prod(1 / x, axis=1), limits, budget, seed=0, vectorized=True)
    assert not integral.reliable


@pytest.mark.parametrize(
    ("function", "ndim", "value"),
    [
        (lambda x: np.prod(x**-0.9, axis=1), 3, 1000),
        (lambda x: np.prod((1 - x) ** -0.5, axis=1), 3, 8),
        (lambda x: 1 / np.hypot(*x.T), 2, 2 * math.asinh(1)),
    ],
)
def test_integrable_singularities_at_the_limits(function, ndim, value):
    integral = tq.integrate(function, [(0, 1)] * ndim, 10_000, seed=0, vectorized=True)
    assert_right(integral, value, 1e-3 * value)
    assert integral.error < 1e-3 * value


@pytest.mark.parametrize("limits", [(1, 2), (1000, math.inf)])
def test_a_singularity_that_floats_cut_short_is_summed_on_one_axis_and_flagged_on_two(limits):
    def steep(x):
        return (x[:, 0] - limits[0]) ** -0.9 * np.exp(limits[0] - x[:, 0])

    exact = special.gamma(0.1) * special.gammainc(0.1, limits[1] - limits[0])
    assert_right(tq.integrate(steep, [limits], 5000, seed=0, vectorized=True), exact, 1e-5)
    # The cause is named only where the charts get as far as the edge; otherwise they are seen not to settle.
    runs = [tq.integrate(steep, [limits, (0, 1)], 5000, seed=seed, vectorized=True) for seed in range(3)]
    assert not any(run.reliable for run in runs)
    assert sum(any("farthest values" in warning for warning in run.warnings) for run in runs) >= 2


@pytest.mark.parametrize(
    ("function", "limits", "options", "message"),
    [
        (lambda x: math.nan, [(0, 1)], {}, "finite"),
        (lambda x: math.nan, [(0, 1)] * 2, {}, "finite"),
        (lambda x: math.sqrt(x[0]), [(-1, 1)], {}, "beside its mass"),
        (lambda x: x[0] ** 199 * np.exp(-x[0]), [(0, math.inf)], {}, "beside its mass"),
        (lambda x: "1", [(0, 1)], {}, "numbers"),
        (lambda x: np.eye(2), [(0, 1)], {}, "shape"),
        (lambda x: 1.0, [(0, 1)], {"vectorized": True}, "shape"),
        (lambda x: x[1], [(0, 1)], {}, "(?s)integrand raised.*IndexError"),
        (lambda x: 1.0, (0, 1), {}, "limits must"),
        (lambda x: 1.0, [], {}, "limits must"),
        (lambda x: 1.0, [(0, math.nan)], {}, "limits must"),
        (lambda x: 1.0, [(0, 1)], {"points": [2]}, "not within the limits"),
        (lambda x: 1.0, [(0, 1)] * 2, {"points": [0.5]}, "each of 2 numbers"),
        (lambda x: 1.0, [(0, 1)] * 9, {"budget": 3}, "budget"),
        (3, [(0, 1)], {}, "function"),
    ],
)
def test_bad_input_is_explained_in_its_own_terms(function, limits, options, message):
    with pytest.raises(tq.TQError, match=message) as caught:
        tq.integrate(function, limits, **{"budget": 1000, "seed": 0, **options})
    assert not FOREIGN.search(str(caught.value).partition("\n\n")[0])


@pytest.mark.parametrize(
    ("function", "ndim", "told"),
    [
        (lambda x: 0 * x[:, 0], 2, "points="),
        (lambda x: np.random.default_rng().random(len(x)), 1, "integrand is noisy"),
        (lambda x: np.where(x[:, 0] + x[:, 1] < 1.7, 1 + x[:, 0], np.nan), 2, "not finite"),
    ],
)
def test_warnings_speak_in_its_own_terms(function, ndim, told):
    integral = tq.integrate(function, [(0, 1)] * ndim, 2000, seed=0, vectorized=True)
    said = " ".join(integral.warnings)
    assert not integral.reliable and told in said
    assert not FOREIGN.search(" ".join([said, *integral.notes]))
