import numpy as np
import pytest

from tests.maths.explore.test_scouting import normal
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import draw
from tqpipe.maths.explore.history import History
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.polish import reweighed

TARGET = Mixture.of([normal(np.zeros(2), np.eye(2))])


def draws_of(count, rng):
    position = draw(TARGET, count, 2, rng)
    return Cloud.of_draws(position, TARGET.log_density(position), np.ones(count))


def test_a_draw_that_overflowed_in_its_chart_does_not_condemn_a_wider_one():
    rng, proposal = np.random.default_rng(0), Mixture.of([normal(np.zeros(2), 0.8 * np.eye(2))])
    history, position = History(draws_of(200, rng), 0.0), draw(proposal, 500, 2, rng)
    values = TARGET.log_density(position)
    history.add(proposal, np.r_[position, [[200.0, 0.0]]], np.r_[values, -np.inf])
    cloud, _ = history.cloud()
    assert cloud.misfit(TARGET.log_density(cloud.position))[0] < 1e-9


def test_other_draws_leave_the_rounds_as_they_were():
    rng = np.random.default_rng(1)
    history = History(draws_of(50, rng), 0.0)
    for variance, count in ((2.0, 300), (1.2, 500)):
        proposal = Mixture.of([normal(np.zeros(2), variance * np.eye(2))])
        position = draw(proposal, count, 2, rng)
        history.add(proposal, position, TARGET.log_density(position))
    other = history.with_draws(draws_of(80, rng), 0.0)
    assert len(other.cloud()[0]) == 880
    assert other.fresh().log_source == pytest.approx(history.fresh().log_source)


def test_charts_that_are_too_many_to_polish_still_get_their_weights():
    charts = [normal(np.array([place, 0.0]), np.eye(2)) for place in (-2.0, 2.0)]
    target, wrong = (Mixture.of(charts, np.log(shares)) for shares in ([0.2, 0.8], [0.7, 0.3]))
    position = draw(wrong, 2000, 2, np.random.default_rng(2))
    cloud = Cloud(position, target.log_density(position), wrong.log_density(position), probed=True)
    assert np.exp(reweighed(wrong, cloud).log_weights) == pytest.approx([0.2, 0.8], abs=0.002)
