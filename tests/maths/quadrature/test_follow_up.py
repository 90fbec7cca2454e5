"""A lone heavy point is followed up, to tell a whole mode from a lucky hit."""

import numpy as np
import pytest
from scipy import stats

from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.fitting.starts import affine_chart
from tqpipe.maths.quadrature.allocation import volume_shares
from tqpipe.maths.quadrature.batch import integrate_batch
from tqpipe.maths.quadrature.follow_up import followed_up
from tqpipe.maths.trees.forest import Forest
from tqpipe.problem.space import Space

PLANE, WIDTH, CALLS = Space(np.zeros(2, bool)), 0.1, 400
PROPOSAL = Proposal.around(
    Mixture.of([affine_chart(Unbox(PLANE.boxed, np.zeros(2)), np.zeros(2), WIDTH**2 * np.eye(2))]), PLANE
)
FOREST = Forest.stumps(len(PROPOSAL.mixture.charts), 2)


def batch_of(log_f, seed):
    met = []

    def integrand(position):
        met.append(position)
        return log_f(position), np.ones((len(position), 1))

    shares, rng = volume_shares(PROPOSAL, FOREST), np.random.default_rng(seed)
    return integrate_batch(PROPOSAL, FOREST, shares, integrand, PLANE, 8192, rng), np.concatenate(met)


def known_mode(position):
    return stats.norm.logpdf(position, 0, WIDTH).sum(axis=1)


def total(batch):
    return np.exp(batch.log_scale) * batch.value[0], np.exp(batch.log_scale) * batch.error[0]


def met_once(mass, width, offset, seed):
    """A batch before and after, where one of its outer points lies `offset` widths from an unknown mode."""
    position = batch_of(known_mode, seed)[1]
    centre = position[np.argmin(np.abs(np.hypot(*position.T) - 1.5))] + [offset * width, 0]
    spent = []

    def log_f(x):
        spent.append(len(x))
        return np.logaddexp(known_mode(x), np.log(mass) + stats.norm.logpdf(x, centre, width).sum(axis=1))

    before, rng = batch_of(log_f, seed)[0], np.random.default_rng(seed)
    values = log_f(position)
    spent.clear()
    after = followed_up(before, position, values, PROPOSAL, log_f, PLANE, CALLS, rng)
    assert sum(spent) <= CALLS
    return total(before), total(after)


@pytest.mark.parametrize("seed", range(3))
def test_the_foot_of_a_whole_mode_brings_in_its_mass(seed):
    (before, _), (after, error) = met_once(1.0, 0.005, 4.4, seed)
    # The lone point keeps 1.5% of the first estimate, for fringes that stay unseen.
    assert before < 1.5 and after == pytest.approx(2.0, abs=0.06) and error > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_lucky_hit_on_a_light_mode_loses_its_weight(seed):
    (before, _), (after, error) = met_once(0.002, 0.005, 0.0, seed)
    assert before > 1.2 and after == pytest.approx(1.002, abs=0.06) and error > after - 1.002


def test_a_batch_with_no_lone_point_costs_nothing_more():
    batch, position = batch_of(known_mode, 0)
    rng = np.random.default_rng(0)
    assert (
        followed_up(batch, position, known_mode(position), PROPOSAL, pytest.fail, PLANE, CALLS, rng) is batch
    )
