"""A climb down a funnel's neck goes back to its bulk."""

import numpy as np
import pytest
from scipy import stats

import tqpipe as tq
from tests.maths.emulation.test_emulation import surface
from tqpipe.maths.emulation.climbing import climb
from tqpipe.maths.emulation.peak import Peak
from tqpipe.maths.emulation.trails import Trail

PRIOR = {"v": stats.norm(0, 3)} | dict.fromkeys("abcdefgh", stats.norm(0, 30))


def funnel(x):
    """Neal's funnel over its prior, so that Z is one. Its top is at v = -36."""
    members = stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1] / 2)) - stats.norm.logpdf(x[:, 1:], 0, 30)
    return members.sum(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_a_wary_climb_goes_back_from_the_neck_to_the_bulk(seed):
    own, start = surface(funnel, PRIOR), np.random.default_rng(seed).standard_normal((1, 9))
    start, trail = Peak.at(start[0], own(start)[0], own.prior), Trail(wary=True)
    [end] = own.run([climb(own, start, trail)])
    assert trail.in_funnel and end.height < trail.steps[-1].height
    # Laplace's rule at v gives log Z = -(v / 3)² / 2, so this is within three deviations.
    assert abs(end.log_mass) < 4.5


def test_a_short_run_on_a_funnel_is_flagged():
    assert not tq.evidence(tq.Problem(funnel, PRIOR, vectorized=True), 1500, seed=0).reliable
