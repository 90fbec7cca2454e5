import numpy as np
import pytest

from tqpipe.arrays import normalised
from tqpipe.maths.charts.group import Group
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.partition.adaptive import Sample
from tqpipe.maths.partition.hops import hop
from tqpipe.problem.space import Space

WIDTH, SPACE = 0.02, Space(np.zeros(5, dtype=bool))


def log_target(z):
    """Two staircases. The sign of the first sets three narrow levels, so each side holds half the mass."""
    stairs = 0.01 * np.floor(5 * z[:, :2]).sum(axis=1)
    return (
        stairs - 0.5 * np.sum(((z[:, 2:] - np.sign(z[:, :1])) / WIDTH) ** 2, axis=1) + SPACE.log_reference(z)
    )


def one_side(terrain, switches, rng):
    """A sample after one round, which knows only the positive side."""
    sample = Sample.empty(SPACE.boxed, Group.generated(5), switches)
    z = np.column_stack(
        [np.abs(rng.standard_normal(2000)), rng.normal([0, 1, 1, 1], [1, *[WIDTH] * 3], (2000, 4))]
    )
    sample.hint(z, terrain.heights(z), -20.0)
    tree = sample.tree(rng, None, 1.0, True)
    z = tree.scores_from_cube(rng.random((2000, 5)))
    sample.add([(tree, 2000)], z, terrain.heights(z))
    return sample


@pytest.mark.parametrize("seed", range(3))
def test_hops_reach_a_side_whose_levels_all_differ(seed):
    terrain, rng = Terrain(log_target, SPACE), np.random.default_rng(seed)
    sample = one_side(terrain, {}, rng)
    before = terrain.spent
    assert normalised(sample.log_weight) @ (sample.z[:, 0] < 0) < 0.001
    # Half the hops move the first axis, and half of those cross: a quarter of some 70, or 0.25 ± 0.05.
    assert 0.1 < hop(terrain, sample, 1000, rng) < 0.45 and terrain.spent <= before + 1000
    assert normalised(sample.log_weight) @ (sample.z[:, 0] < 0) > 0.02


def test_a_single_staircase_costs_only_the_look():
    terrain, rng = Terrain(log_target, SPACE), np.random.default_rng(0)
    sample = one_side(terrain, {1: np.zeros(1)}, rng)
    before = terrain.spent
    assert hop(terrain, sample, 1000, rng) == 0 and terrain.spent - before == 13
