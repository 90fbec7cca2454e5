import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tqpipe.maths.explore.switches import MOST_STEPS, find_switches, stepped_axes
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.problem.space import Space

BASES = np.array([[0.3, 0.8], [-0.5, 1.1]])


def switches(log_likelihood, limit=1000):
    terrain = Terrain(lambda z: log_likelihood(z) - 0.5 * np.sum(z**2, axis=1), Space(np.zeros(2, bool)))
    found = find_switches(terrain, BASES, [0, 1], limit)
    assert terrain.spent <= limit
    return found


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sets(st.integers(-350, 350), min_size=1, max_size=MOST_STEPS))
def test_every_step_of_a_staircase_is_placed_exactly(places):
    steps = np.sort(list(places)) / 100 + 0.003
    found = switches(lambda z: np.searchsorted(steps, z[:, 0]) * z[:, 1] ** 2)
    assert list(found) == [0]
    np.testing.assert_allclose(found[0], steps, atol=1e-6)


def test_a_wall_is_a_step():
    found = switches(lambda z: np.where(z[:, 0] < 1.25, z[:, 1], -np.inf))
    np.testing.assert_allclose(found[0], [1.25], atol=1e-6)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda z: 1.0 * (np.sum(z**2, axis=1) < 2),
        lambda z: np.floor(5 * z[:, 0]),
        lambda z: np.maximum(z[:, 0], 0),
        lambda z: 0 * z[:, 0],
    ],
    ids=["a ball's edge", "too many steps", "a kink", "level"],
)
def test_other_shapes_are_no_switches(log_likelihood):
    assert switches(log_likelihood) == {}


def test_a_step_that_the_calls_cannot_place_is_not_guessed():
    assert switches(lambda z: 1.0 * (z[:, 0] > 0.4), limit=30) == {}


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["stairs", "switch", "idle", "smooth"]), max_size=6), st.integers(0, 10**6))
def test_a_probe_tells_stepped_axes_from_smooth_and_idle_ones(kinds, seed):
    shapes = {"stairs": lambda z: np.floor(9 * z), "switch": np.sign, "idle": np.zeros_like, "smooth": np.exp}
    kinds, space = [*kinds, "smooth"], Space(np.zeros(len(kinds) + 1, bool))
    terrain = Terrain(
        lambda z: (
            sum(shapes[kind](own) for kind, own in zip(kinds, z.T, strict=True)) + space.log_reference(z)
        ),
        space,
    )
    found = stepped_axes(terrain, np.zeros(len(kinds), bool), np.random.default_rng(seed))
    assert found == [axis for axis, kind in enumerate(kinds) if kind in ("stairs", "switch")]
    assert terrain.spent <= 7 * len(kinds)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda z: -0.5 * np.sum((z[:, 1:] / np.exp(6 * z[:, :1])) ** 2, axis=1) - z[:, 0],
        lambda z: np.exp(-30 * (z[:, 1:] - 0.2) ** 2).sum(axis=1) + z[:, 0],
    ],
    ids=["a funnel's mouth", "the plain around a peak"],
)
def test_smooth_axes_that_are_nearly_level_in_places_are_not_stepped(log_likelihood):
    space = Space(np.zeros(4, bool))
    terrain = Terrain(lambda z: log_likelihood(z) + space.log_reference(z), space)
    assert not any(stepped_axes(terrain, space.boxed, np.random.default_rng(seed)) for seed in range(100))


def test_a_step_that_moves_is_given_up_before_it_is_placed():
    terrain = Terrain(
        lambda z: (np.sum(z**2, axis=1) < 2) - 0.5 * np.sum(z**2, axis=1), Space(np.zeros(2, bool))
    )
    # Placing its two edges would take twenty halvings each.
    assert find_switches(terrain, BASES, [0], 1000) == {} and terrain.spent < MOST_STEPS + 20
