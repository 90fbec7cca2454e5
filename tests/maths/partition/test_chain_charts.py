import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tqpipe.maths.charts.chain import ChainChart
from tqpipe.maths.charts.group import Group
from tqpipe.maths.partition.adaptive import Sample
from tqpipe.maths.partition.chaining import grow_chain
from tqpipe.maths.partition.growth import grow_tree
from tqpipe.maths.partition.nursery import Nursery
from tqpipe.maths.stats.sobol import sobol_points

TAMED, FOLLOWED = (0.05, 2.5, 5.0), (0.3, 5.0, 100.0)


def grown(z, order=None, tails=TAMED, switches=None, group=None, weight=None):
    ndim, rng = z.shape[1], np.random.default_rng(0)
    order = np.arange(ndim) if order is None else np.array(order)
    weight = np.ones(len(z)) if weight is None else weight
    group = group or Group.generated(ndim)
    return grow_chain(z, weight, np.zeros(ndim, bool), group, rng, order, np.array(tails), switches or {})


def pairs(n, count, rng):
    """Each of the first `count` axes is a switch, which decides whether its partner is narrow."""
    z = rng.standard_normal((n, 2 * count))
    z[:, count:] = np.where(z[:, :count] > 0.4, 1 + 0.1 * z[:, count:], z[:, count:])
    return z


def log_pairs(z):
    switch, effect = np.split(z, 2, axis=1)
    on = switch > 0.4
    return np.sum(stats.norm.logpdf(switch) + stats.norm.logpdf(effect, on, np.where(on, 0.1, 1)), axis=1)


def weights(chart, log_target, ndim):
    drawn = chart.scores_from_cube(sobol_points(2**15, ndim, np.random.default_rng(1)))
    return np.exp(log_target(drawn) - chart.log_density_of_scores(drawn))


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.sampled_from([TAMED, FOLLOWED]), st.booleans(), st.booleans())
def test_a_chain_integrates_a_known_density_in_any_order(order, tails, known_steps, swapped):
    switches = dict.fromkeys((0, 1), np.array([-1.0, 0.4, 4.5])) if known_steps else {}
    group = Group.generated(4, [(np.array([1, 0, 3, 2]), np.ones(4))] * swapped, 2)
    chain = grown(pairs(2000, 2, np.random.default_rng(2)), order, tails, switches, group)
    weight = weights(chain, log_pairs, 4)
    assert weight.mean() == pytest.approx(1, abs=4 * weight.std() / 2**7.5)
    assert weight.std() < 1.5


def test_a_chain_covers_many_switches_where_one_tree_cannot():
    rng, switches = np.random.default_rng(3), dict.fromkeys(range(8), np.array([0.4]))
    z, fresh = pairs(1000, 8, rng), pairs(2000, 8, rng)
    tree = grow_tree(z, np.ones(1000), np.zeros(16, bool), Group.generated(16), rng, None, switches=switches)
    chain = grown(z, switches=switches)
    of_chain, of_tree = (
        np.mean(log_pairs(fresh) - own.log_density_of_scores(fresh)) for own in (chain, tree)
    )
    assert of_chain < of_tree / 4


def test_a_gate_learns_which_mode_an_earlier_axis_favours():
    rng = np.random.default_rng(4)
    z = rng.standard_normal((4000, 2))
    z[:, 1] = np.where(rng.random(4000) < np.where(np.abs(z[:, 0]) < 0.7, 0.9, 0.1), 1, -1) + 0.05 * z[:, 1]
    drawn = grown(z).scores_from_cube(sobol_points(2**13, 2, rng))
    inner = np.abs(drawn[:, 0]) < 0.6
    assert np.mean(drawn[inner, 1] > 0) > 0.75 and np.mean(drawn[np.abs(drawn[:, 0]) > 0.8, 1] > 0) < 0.25


def test_widened_draws_follow_a_thin_ridge_far_past_the_points():
    rng = np.random.default_rng(5)
    z = 0.1 * rng.standard_normal((500, 2))
    z[:, 1] = z[:, 0] + 1e-4 * z[:, 1]
    drawn = grown(z, tails=FOLLOWED).scores_from_cube(sobol_points(2**13, 2, rng))
    far = drawn[np.abs(drawn[:, 0]) > 0.7]
    assert len(far) > 400 and np.mean(np.abs(far[:, 1] - far[:, 0]) < 1e-4) > 0.8


@pytest.mark.parametrize("count", [1, 2, 50])
def test_few_or_repeated_points_still_give_a_density(count):
    weight = np.r_[1.0, np.full(count - 1, 1e-200 if count == 2 else 1.0)]
    chain = grown(np.full((count, 3), 0.5), switches={1: np.array([-1.0, 0.0])}, weight=weight)
    drawn = chain.scores_from_cube(sobol_points(256, 3, np.random.default_rng(6)))
    assert np.isfinite(chain.log_density_of_scores(drawn)).all()


def test_a_chain_survives_storage():
    z = pairs(500, 2, np.random.default_rng(7))
    chain = grown(z, [2, 0, 3, 1])
    np.testing.assert_array_equal(ChainChart.from_json(chain.to_json()).log_density(z), chain.log_density(z))


def exchanges(*orders):
    ndim = len(orders[0])
    return Group.generated(ndim, [(np.array(order), np.ones(ndim)) for order in orders], 120)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_labels_with_one_axis_fold_into_sorted_order_however_their_spreads_differ(seed):
    rng, group = np.random.default_rng(seed), exchanges([1, 0, 2, 3], [0, 2, 1, 3])
    z = rng.normal([-1, 0, 1, 0], [0.01, 2, 0.01, 1], (300, 4))
    start = np.array([-1.0, 0.0, 1.0, 0.0])
    folded = group.folded(group.moved(z, rng.integers(6, size=300)), np.ones(300), start)
    np.testing.assert_array_equal(folded, np.c_[np.sort(z[:, :3]), z[:, 3]])


def test_labels_with_several_axes_are_not_sorted():
    assert not len(exchanges([1, 0, 3, 2]).sortable) and not len(Group.generated(3).sortable)


@pytest.mark.parametrize(("count", "known", "trees"), [(1, True, 3), (6, False, 1), (2, True, 1)])
def test_chains_take_the_lead_among_many_switches_but_not_for_one(count, known, trees):
    rng, ndim = np.random.default_rng(0), 2 * count
    switches = dict.fromkeys(range(count), np.array([0.4])) if known else {}
    sample, z = Sample.empty(np.zeros(ndim, bool), Group.generated(ndim), switches), pairs(800, count, rng)
    sample.hint(z, log_pairs(z), -20.0)
    nursery = Nursery(sample, None, rng)
    for done in range(2):
        nursery.for_round(done)
    nursery.judge(pairs(500, count, rng), np.zeros(500))
    kinds = [isinstance(own, ChainChart) for own in nursery.for_estimate()[0]]
    assert kinds[:trees] == [False] * trees and len(kinds) > trees and all(kinds[trees:])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1, 1), min_size=1, max_size=4, unique=True), st.integers(0, 10**6))
def test_an_axis_follows_the_levels_of_switches_by_slopes_alone(steps, seed):
    rng, steps = np.random.default_rng(seed), np.sort(steps)
    z = rng.standard_normal((2000, 4))
    mean = 0.2 * np.searchsorted(steps, z[:, :3]).sum(axis=1) - 1
    z[:, 3] = mean + 0.01 * z[:, 3]
    chain = grown(z, switches=dict.fromkeys(range(3), steps))
    exact = stats.norm.logpdf(z[:, :3]).sum(axis=1) + stats.norm.logpdf(z[:, 3], mean, 0.01)
    # The strays and the tails cost about 0.08.
    assert 0 < np.mean(exact - chain.log_density_of_scores(z)) < 0.12
