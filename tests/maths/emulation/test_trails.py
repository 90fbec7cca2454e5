"""Climbs on thin ridges: they merge into earlier trails, and never across a valley."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import tqpipe as tq
from tests.maths.emulation.test_emulation import bell, surface
from tqpipe.maths.emulation import trails
from tqpipe.maths.emulation.climbing import climb
from tqpipe.maths.emulation.emulator import Emulator
from tqpipe.maths.emulation.peak import Peak
from tqpipe.maths.emulation.survey import begin, carry_on
from tqpipe.maths.emulation.trails import Trail, valley_depth

TIME = np.linspace(10, 11, 20)
SEEN = 3 + 0.5 * TIME + 0.01 * np.random.default_rng(0).standard_normal(20)
LINE_PRIOR = {"level": (-20, 20), "slope": (-1, 1), "sd": stats.loguniform(1e-3, 10)}


def line(x):
    return stats.norm.logpdf(SEEN, x[:, :1] + x[:, 1:2] * TIME, x[:, 2:]).sum(axis=1)


def searched(function, prior, seed):
    own, rng = surface(function, prior, 10_000), np.random.default_rng(seed)
    survey = begin(own, None, rng)
    carry_on(survey, own, 0, rng)
    return survey, own.spent - survey.probes


@settings(derandomize=True, max_examples=50)
@given(st.lists(st.floats(-50, 50), min_size=2, max_size=8), st.floats(0.5, 9))
def test_a_line_with_one_top_has_no_valley_and_a_dip_has_its_depth(heights, dip):
    rising = np.sort(heights)
    assert valley_depth(np.r_[-np.inf, rising, rising[::-1]]) == 0
    assert valley_depth(np.r_[rising, rising[-1] - dip, 60.0]) == pytest.approx(dip)


@pytest.mark.parametrize(("start", "merges"), [(1.0, True), (-2.0, False)])
def test_a_climb_merges_only_where_no_valley_is_in_the_way(start, merges):
    own = surface(lambda x: np.logaddexp(bell(x, 2, 0.5), bell(x, -2, 0.5) - 3), {"a": stats.norm(0, 1)})
    point = Peak.at(np.array([start]), own(np.array([[start]]))[0], own.prior)
    trail = Trail(earlier=[[1.6, own(np.array([[1.6]]))[0]]])
    ends = [own.run([trail.ending(own, point)])[0] for _ in range(trails.OWN_STEPS)]
    assert not any(ends[:-1])
    assert bool(ends[-1] and ends[-1].merged) == merges


def test_merging_saves_calls_on_a_ridge(monkeypatch):
    merged = [searched(line, LINE_PRIOR, seed) for seed in range(2)]
    monkeypatch.setattr(trails, "OWN_STEPS", 10**6)
    whole = [searched(line, LINE_PRIOR, seed) for seed in range(2)]
    assert all(survey.complete and not survey.roughness for survey, _ in merged)
    assert sum(calls for _, calls in merged) < 0.8 * sum(calls for _, calls in whole)


@pytest.mark.parametrize("seed", range(3))
def test_two_peaks_on_one_ridge_are_both_found(seed):
    def squared(x):
        return line(np.column_stack([x[:, 0], x[:, 1] ** 2, x[:, 2]]))

    modes = searched(squared, LINE_PRIOR, seed)[0].modes
    assert sorted(np.sign(mode.z[1]) for mode in modes) == [-1, 1]


def test_a_thin_straight_ridge_is_reliable_and_exact_at_the_searched_budget():
    design = np.column_stack([np.ones(20), TIME])
    squares = np.linalg.lstsq(design, SEEN, rcond=None)[1][0]
    # The level and slope are normal and far from their bounds, which leaves a gamma integral.
    exact = special.gammaln(9) - 9 * np.log(np.pi * squares) - 0.5 * np.linalg.slogdet(design.T @ design)[1]
    exact -= np.log(2 * 80 * np.log(1e4))
    result = tq.evidence(tq.Problem(line, LINE_PRIOR, vectorized=True), 1500, seed=0)
    assert result.reliable
    assert abs(result.log_z - exact) < 4 * result.log_z_err < 0.02


def test_a_climb_learns_unequal_scales_in_its_first_step():
    width = np.geomspace(1e-4, 1, 6)
    own = surface(lambda x: bell(x, 0.5, width), dict.fromkeys("abcdef", stats.norm()))
    [end] = own.run([climb(own, Peak.at(np.zeros(6), own(np.zeros((1, 6)))[0], own.prior), Trail(), False)])
    np.testing.assert_allclose((end.z - 0.5 / (1 + width**2)) / width, 0, atol=0.1)
    assert own.spent < 40


def test_the_emulator_invents_no_likelihood_in_the_priors_tails():
    own = surface(lambda x: np.zeros(len(x)), {"a": stats.norm()})
    own(np.array([[0.0], [0.1]]))
    wide = Peak(Peak.at(np.zeros(1), 0.0, own.prior).frame, np.zeros(1), 0.0, np.array([[30.0]]))
    grid = np.linspace(-200, 200, 4001)
    density = np.exp(Emulator.of_peaks(own.prior, [wide], *own.known).predict(grid[:, None])[0])
    assert integrate.trapezoid(density, grid) <= np.e * 1.001
