import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from tqpipe.maths.explore.levels import search_levels
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.problem.space import Space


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
    found = search_levels(terrain, start, switches, 5000, rng)
    # One sweep settles axes that act alone, so no later climb beats the first, and none is trapped.
    assert found.sound and terrain.spent <= 5000
    assert not found.peaks
    assert not search_levels(terrain, start, switches, terrain.spent + 30, rng).sound


def test_a_trap_that_no_single_change_leaves_is_beaten():
    space, rng = Space(np.zeros(3, dtype=bool)), np.random.default_rng(0)

    def log_target(z):
        return np.array([-15.0, -40.0, -40.0, 0.0])[np.sum(z > 0, axis=1)] + space.log_reference(z)

    switches = dict.fromkeys(range(3), np.zeros(1))
    found = search_levels(Terrain(log_target, space), -np.ones(3), switches, 5000, rng)
    assert found.sound and found.peaks and all(own.point.min() > 0 for own in found.peaks)
