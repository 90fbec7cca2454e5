import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from tqpipe.maths.explore.combinations import Switches, Tally
from tqpipe.maths.explore.levels import _climb, search_levels
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.problem.space import Space


def searched(terrain, top, switches, calls, rng, drawn=None, usual=0):
    """The sampler has drawn its `top` alone, unless others are given."""
    drawn = top[None] if drawn is None else drawn
    tally = Tally(Switches(switches), drawn, np.full(len(drawn), 1 / len(drawn)), -np.inf)
    return search_levels(terrain, top, tally, terrain.spent + usual, terrain.spent + calls, rng)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 4), st.integers(0, 2), st.integers(2, 6), st.booleans(), st.integers(0, 10**6))
def test_axes_that_act_alone_need_few_climbs_even_beside_walls(count, smooth, levels, wall, seed):
    rng, space = np.random.default_rng(seed), Space(np.zeros(count + smooth, dtype=bool))
    best = rng.integers(1, levels, count)

    def log_target(z):
        level = np.floor(levels * ndtr(z[:, :count]))
        logs = -20 * np.abs(level - best).sum(axis=1) - 50 * np.sum((z[:, count:] - 0.5) ** 2, axis=1)
        return np.where(wall & (level[:, 0] == 0), -np.inf, logs) + space.log_reference(z)

    switches = dict.fromkeys(range(count), ndtri(np.arange(1, levels) / levels))
    terrain, start = Terrain(log_target, space), np.full(count + smooth, -3.0)
    found = searched(terrain, start, switches, 5000, rng)
    # One sweep settles axes that act alone, so every climb ends at one top, and none is trapped.
    assert found.sound and terrain.spent <= 5000
    assert [np.floor(levels * ndtr(own.point[:count])).tolist() for own in found.peaks] == [best.tolist()]
    assert not searched(terrain, found.peaks[0].point, switches, 5000, rng).peaks
    assert not searched(terrain, start, switches, 30, rng).sound


def test_a_trap_that_no_single_change_leaves_is_beaten():
    space, rng = Space(np.zeros(3, dtype=bool)), np.random.default_rng(0)

    def log_target(z):
        return np.array([-15.0, -40.0, -40.0, 0.0])[np.sum(z > 0, axis=1)] + space.log_reference(z)

    switches = dict.fromkeys(range(3), np.zeros(1))
    found = searched(Terrain(log_target, space), -np.ones(3), switches, 5000, rng)
    assert found.sound and found.peaks and all(own.point.min() > 0 for own in found.peaks)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_every_solution_of_a_sum_is_found_from_a_few(seed):
    """Of 12 ** 4 combinations, nine on a lattice solve two sums. No climb is led to them."""
    space, rng = Space(np.zeros(4, dtype=bool)), np.random.default_rng(seed)
    steps = np.array([[2, -1, 3, 0], [1, 3, -1, 2]])
    lattice = np.array([[2, 3, 3, 4] + np.array(own) @ steps for own in np.ndindex(3, 3)])

    def log_target(z):
        level = np.floor(12 * ndtr(z))
        solved = (level[:, None] == lattice).all(axis=2).any(axis=1)
        return np.where(solved, 0.0, -40.0 - level.sum(axis=1)) + space.log_reference(z)

    switches, drawn = dict.fromkeys(range(4), ndtri(np.arange(1, 12) / 12)), ndtri((lattice + 0.5) / 12)
    found = searched(Terrain(log_target, space), drawn[0], switches, 20_000, rng, drawn[[0, 1, 3]])
    levels = sorted(np.floor(12 * ndtr(own.point)).tolist() for own in found.peaks)
    assert found.sound and levels == sorted(np.delete(lattice, [0, 1, 3], axis=0).tolist())


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_search_finds_a_top_that_single_moves_seldom_reach(seed):
    """Each of eight pairs is best on, but must pass a worse level: one greedy climb in 256 gets them all."""
    space, rng = Space(np.zeros(16, dtype=bool)), np.random.default_rng(seed)

    def log_target(z):
        on = np.sum(z.reshape(-1, 8, 2) > 0, axis=2)
        return np.array([0.0, -3.0, 1.0])[on].sum(axis=1) + space.log_reference(z)

    terrain, switches = Terrain(log_target, space), dict.fromkeys(range(16), np.zeros(1))
    found = searched(terrain, -np.ones(16), switches, 20_000, rng, usual=6000)
    assert found.peaks[0].point.min() > 0


def test_a_climb_leaves_a_trap_of_pairs_only_if_it_may_move_them_together():
    space, switches = Space(np.zeros(10, dtype=bool)), Switches(dict.fromkeys(range(10), np.zeros(1)))

    def log_target(z):
        on = np.sum(z.reshape(-1, 5, 2) > 0, axis=2)
        return np.array([0.0, -3.0, 1.0])[on].sum(axis=1) + space.log_reference(z)

    for paired in (False, True):
        climb = _climb(-np.ones(10), switches, paired, np.random.default_rng(0))
        [top] = Terrain(log_target, space).run([climb], 1000)
        assert np.all((top.peak.point > 0) == paired)
