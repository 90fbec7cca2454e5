import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tqpipe.maths.trees.grow import grow_forest
from tqpipe.plots.outline import cut_segments, triangles


def grown(seed, ndim=2, split="minsse", n=40):
    rng = np.random.default_rng(seed)
    return grow_forest(np.zeros(n, int), rng.random((n, ndim)), rng.random(n), 1, split=split, rng=rng)


def unit_square(side):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
    return grid, triangles(side, side)


def length(segments):
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum()


@given(st.integers(0, 1000), st.integers(2, 12))
def test_a_slice_has_the_exact_length_of_edges_however_coarse_the_mesh(seed, side):
    forest, (plane, mesh) = grown(seed, ndim=3), unit_square(side)
    u = np.column_stack([plane, np.full(len(plane), 0.4)])
    low, high = forest.boxes()
    sliced = (low[:, 2] <= 0.4) & (high[:, 2] > 0.4)
    # Each inner edge is on the perimeter of two leaves; the square's own is 4.
    inner_length = (2 * (high - low)[sliced, :2].sum() - 4) / 2
    assert length(cut_segments(forest, 0, mesh, plane, u, np.ones(len(u)))) == pytest.approx(inner_length)


@pytest.mark.parametrize("split", ["minsse", "oblique"])
def test_curved_edges_part_two_leaves_and_stay_where_the_chart_rules(split):
    forest, (plane, mesh) = grown(1, split=split, n=12), unit_square(100)

    def chart(p):
        return np.column_stack([p[:, 0], p[:, 1] * (0.4 + 0.6 * p[:, 0] ** 2)])

    segments = cut_segments(forest, 0, mesh, plane, chart(plane), 0.8 - plane[:, 0])
    assert segments[..., 0].max() == pytest.approx(0.8)
    segments = segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) > 0.004]
    across = (segments[:, 1] - segments[:, 0])[:, ::-1] * [0.05, -0.05]
    one, other = (
        forest.locate(np.zeros(len(segments), int), chart(segments.mean(axis=1) + step))
        for step in (across, -across)
    )
    assert len(segments) > 100
    assert np.all(one != other)
