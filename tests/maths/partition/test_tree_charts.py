import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.tree import TreeChart
from tqpipe.maths.partition.growth import grow_tree
from tqpipe.maths.stats.sobol import sobol_points

SWAP = (np.array([1, 0, 2]), np.ones(3))
FLIP = (np.arange(3), np.array([1, 1, -1]))


def grown(z, group=None, most_leaves=None):
    ndim = z.shape[1]
    group = group or Group.generated(ndim)
    return grow_tree(z, np.ones(len(z)), np.zeros(ndim, bool), group, np.random.default_rng(0), most_leaves)


def switched(n, rng):
    """A switch on axis 0 decides whether axis 1 is narrow; axis 2 follows axis 1."""
    z = rng.standard_normal((n, 3))
    z[:, 1] = np.where(z[:, 0] > 0.4, 1 + 0.1 * z[:, 1], z[:, 1])
    z[:, 2] = 0.5 * z[:, 1] + 0.2 * z[:, 2]
    return z


def log_switched(z):
    on = z[:, 0] > 0.4
    middle = stats.norm.logpdf(z[:, 1], np.where(on, 1, 0), np.where(on, 0.1, 1))
    return stats.norm.logpdf(z[:, 0]) + middle + stats.norm.logpdf(z[:, 2], 0.5 * z[:, 1], 0.2)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([(), (SWAP,), (SWAP, FLIP)]))
def test_draws_follow_the_density(seed, generators):
    rng = np.random.default_rng(seed)
    z = switched(1500, rng)
    z[:, 2] += 0.3 * z[:, 0] ** 2
    tree = grown(z, Group.generated(3, generators, 4))
    drawn = tree.scores_from_cube(sobol_points(2**15, 3, rng))
    log_density = tree.log_density_of_scores(drawn)
    # The bridge identity between two trees holds only if each one's draws follow its stated density.
    other = grown(z[:300], tree.group)
    weight = 2 / (1 + np.exp(log_density - other.log_density_of_scores(drawn)))
    theirs = other.scores_from_cube(sobol_points(2**15, 3, rng))
    back = 2 / (1 + np.exp(other.log_density_of_scores(theirs) - tree.log_density_of_scores(theirs)))
    assert weight.mean() == pytest.approx(back.mean(), abs=4 * np.hypot(weight.std(), back.std()) / 2**7.5)


def test_a_tree_integrates_a_known_density():
    rng = np.random.default_rng(1)
    tree = grown(switched(3000, rng))
    drawn = tree.scores_from_cube(sobol_points(2**16, 3, rng))
    weight = np.exp(log_switched(drawn) - tree.log_density_of_scores(drawn))
    assert weight.mean() == pytest.approx(1, abs=4 * weight.std() / 2**8)
    assert weight.std() < 0.7


def test_the_first_cut_is_at_the_step_and_names_the_hard_axis():
    tree = grown(switched(3000, np.random.default_rng(2)))
    assert tree.axis[0] == 0 and tree.threshold[0] == pytest.approx(0.4, abs=0.01)
    assert tree.hard_axes()[0] == 0 and 2 not in tree.hard_axes()


def test_a_normal_needs_no_cut():
    z = np.random.default_rng(3).standard_normal((3000, 4)) @ np.tril(np.full((4, 4), 0.1))
    assert len(grown(z).log_mass) == 1


@pytest.mark.parametrize("most", [1, 2, 4])
def test_a_limit_on_leaves_holds(most):
    z = np.random.default_rng(4).standard_normal((3000, 2))
    z[:, 1] = np.sin(3 * z[:, 0]) + 0.02 * z[:, 1]
    assert len(grown(z, most_leaves=most).log_mass) <= most < len(grown(z).log_mass)


def test_a_tree_survives_storage():
    z = switched(1000, np.random.default_rng(5))
    tree = grown(z, Group.generated(3, [SWAP], 2))
    np.testing.assert_array_equal(TreeChart.from_json(tree.to_json()).log_density(z), tree.log_density(z))


def test_a_large_group_counts_the_nearest_images_and_loses_the_draws_beyond_them():
    rng, centre = np.random.default_rng(7), np.linspace(-1, 1, 5)
    group = Group.generated(
        5, [(np.array(order), np.ones(5)) for order in ([1, 0, 2, 3, 4], [1, 2, 3, 4, 0])], 120
    )
    z = centre + 0.25 * rng.standard_normal((2000, 5))
    tree = grown(z, group.anchored(z, np.ones(2000)))
    drawn = tree.scores_from_cube(sobol_points(2**12, 5, rng))
    kept = drawn[~np.isnan(drawn).any(axis=1)]
    assert tree.group.candidates(kept).shape == (4, len(kept)) and 0.9 < len(kept) / 2**12 < 1
    copies = [stats.norm.logpdf(kept[:, order], centre, 0.25).sum(axis=1) for order in group.order]
    weight = np.exp(special.logsumexp(copies, axis=0) - tree.log_density_of_scores(kept)) / 120
    assert weight.sum() / 2**12 == pytest.approx(1, abs=4 * weight.std() / 2**6)


def test_groups_close_and_respect_their_limit():
    swaps = [(np.array(order), np.ones(4)) for order in ([1, 0, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2])]
    assert [len(Group.generated(4, swaps, most)) for most in (1, 5, 23, 24)] == [1, 4, 6, 24]
    group = Group.generated(3, [SWAP, (np.arange(3), np.array([-1, 1, 1]))], 100)
    assert len(group) == 8 and group.holds((np.arange(3), np.array([1, -1, 1]))) and not group.holds(FLIP)


def test_folding_gathers_the_copies():
    rng = np.random.default_rng(6)
    group, z = Group.generated(3, [SWAP, FLIP], 4), [1, -1, 2] + 0.1 * rng.standard_normal((200, 3))
    scattered = group.moved(z, rng.integers(4, size=200))
    np.testing.assert_allclose(group.folded(scattered, np.ones(200), z[0]), z)


@pytest.mark.parametrize("steps", [[0.4], [0.4, 4.5], [-5.0, -1.0, 0.4]])
def test_a_switch_is_cut_only_at_its_steps_and_keeps_its_prior_between_them(steps):
    rng = np.random.default_rng(4)
    z, switches = switched(2000, rng), {0: np.array(steps)}
    tree = grow_tree(z, np.ones(2000), np.zeros(3, bool), Group.generated(3), rng, None, switches=switches)
    assert 0.4 in (cuts := set(tree.threshold[(tree.left >= 0) & (tree.axis == 0)])) and cuts <= set(steps)
    on = tree.locate(np.array([[1.0, 1.0, 0.5]]))[0]
    assert (tree.leaves.offset[on, 0], tree.leaves.scale[on, 0]) == (0, 1)
    drawn = tree.scores_from_cube(sobol_points(2**16, 3, rng))
    weight = np.exp(log_switched(drawn) - tree.log_density_of_scores(drawn))
    assert weight.mean() == pytest.approx(1, abs=4 * weight.std() / 2**8)
    assert weight.std() < 0.5


def test_the_side_of_a_step_where_no_point_fell_is_still_drawn_from():
    rng = np.random.default_rng(5)
    z = rng.standard_normal((2000, 2))
    z = z[z[:, 0] > 0]
    switches = {0: np.zeros(1)}
    tree = grow_tree(z, np.ones(len(z)), np.zeros(2, bool), Group.generated(2), rng, None, switches=switches)
    drawn = tree.scores_from_cube(sobol_points(2**16, 2, rng))
    assert 0.001 < np.mean(drawn[:, 0] < 0) < 0.03
    weight = np.exp(stats.norm.logpdf(drawn).sum(axis=1) - tree.log_density_of_scores(drawn))
    assert weight.mean() == pytest.approx(1, abs=4 * weight.std() / 2**8)
