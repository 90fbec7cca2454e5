import math

import numpy as np
import pytest
from scipy import stats

from tqpipe.maths.trees.cells import Cut, Polytope
from tqpipe.maths.trees.forest import LEAF, Forest
from tqpipe.maths.trees.grow import grow_forest


def grown(split, ndim, n=24):
    rng = np.random.default_rng(ndim)
    u = rng.random((n, ndim))
    return grow_forest(np.arange(n) % 2, u, np.sin(5 * u.sum(axis=1)), 2, split=split, rng=rng)


SHAPES = [("minsse", 3), ("kd", 2), ("oblique", 1), ("oblique", 2), ("oblique", 4)]


@pytest.mark.parametrize(("split", "ndim"), SHAPES)
def test_volumes_are_the_shares_of_uniform_points(split, ndim):
    forest, rng = grown(split, ndim), np.random.default_rng(1)
    leaf = forest.locate(np.arange(100_000) % 2, rng.random((100_000, ndim)))
    expected = 50_000 * np.exp(forest.log_volumes())
    assert stats.chisquare(np.bincount(leaf, minlength=len(expected)), expected).pvalue > 1e-3


@pytest.mark.parametrize(("split", "ndim"), SHAPES)
def test_draws_stay_in_their_leaves_and_together_fill_the_cube_evenly(split, ndim):
    forest, rng = grown(split, ndim), np.random.default_rng(2)
    leaf = rng.choice(len(forest.leaves), 40_000, p=np.exp(forest.log_volumes()) / 2)
    u = forest.place(leaf, rng.random((len(leaf), ndim)), rng)
    np.testing.assert_array_equal(forest.locate(forest.leaf_roots[leaf], u), leaf)
    low, high = forest.boxes()
    assert np.all((low[leaf] <= u) & (u <= high[leaf]))
    assert stats.chisquare(np.histogramdd(u, 4, [(0, 1)] * ndim)[0].ravel()).pvalue > 1e-3


def test_corners_of_the_unit_cube_land_strictly_inside_their_leaves():
    forest = grown("minsse", 3)
    leaf = np.arange(len(forest.leaves))
    for corner in (0.0, 1.0):
        u = forest.place(leaf, np.full((len(leaf), 3), corner), None)
        assert np.all((u > 0) & (u < 1))
        np.testing.assert_array_equal(forest.locate(forest.leaf_roots, u), leaf)


@pytest.mark.parametrize("ndim", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("level", [1e-3, 1.0, 1.7])
def test_a_cut_corner_has_the_irwin_hall_volume(ndim, level):
    corner, rest = Polytope.cube(ndim).divided(Cut(np.ones(ndim), level))
    terms = ((-1) ** k * math.comb(ndim, k) * (level - k) ** ndim for k in range(int(level) + 1))
    exact = sum(terms) / math.factorial(ndim)
    assert np.exp([corner.log_volume, rest.log_volume]) == pytest.approx([exact, 1 - exact], rel=1e-8, abs=0)
    if level <= 1:
        assert corner.centroid == pytest.approx(level / (ndim + 1))


def test_a_plane_that_misses_a_polytope_leaves_it_whole():
    whole, nothing = Polytope.cube(3).divided(Cut(np.ones(3), 3.0))
    assert (whole.log_volume, nothing.log_volume) == (pytest.approx(0), -np.inf)


def test_oblique_leaves_around_a_needle_still_add_up():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((150, 3))
    u = 0.3 + z * [1e-3, 1e-6, 1e-8]
    forest = grow_forest(np.zeros(150, int), u, -(z**2).sum(axis=1), 1, split="oblique", log=True, rng=rng)
    assert np.exp(forest.log_volumes()).sum() == pytest.approx(1, rel=1e-8)
    assert np.isfinite(forest.log_volumes()).all()


@pytest.mark.parametrize("split", ["minsse", "oblique"])
def test_arrays_and_pruning_keep_the_partition(split):
    forest, rng = grown(split, 2), np.random.default_rng(3)
    root, u = np.arange(500) % 2, rng.random((500, 2))
    leaf = forest.locate(root, u)
    np.testing.assert_array_equal(Forest.from_arrays(forest.to_arrays(), 2).locate(root, u), leaf)

    keep = np.ones(len(forest.left), bool)
    keep[[1, forest.left[0]]] = False
    pruned = forest.pruned(keep)
    coarse = pruned.locate(root, u)
    assert pruned.left[1] == pruned.left[pruned.left[0]] == LEAF
    assert len(set(zip(leaf, coarse, strict=True))) == len(set(leaf)) > len(set(coarse))
    assert np.exp(pruned.log_volumes()).sum() == pytest.approx(2)
    assert "normal" not in forest.pruned(np.zeros_like(keep)).to_arrays()


def test_groups_are_the_leaves_of_a_tree_that_stopped_earlier():
    u = np.random.default_rng(0).random((200, 2))
    root, y = np.zeros(200, int), np.sin(5 * u.sum(axis=1))
    fine, coarse = (grow_forest(root, u, y, 1, max_points=most, rng=None) for most in (1, 20))
    group = fine.grouped(np.ones(200), 20)
    np.testing.assert_array_equal(group[fine.locate(root, u)], coarse.locate(root, u))
