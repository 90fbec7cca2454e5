import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from tqpipe.maths.charts.group import Group
from tqpipe.maths.explore.ascent import Peak, climb
from tqpipe.maths.explore.modes import Modes
from tqpipe.maths.explore.neighbours import across_seams, along_ridges
from tqpipe.maths.explore.scanning import _cells, evened, rough_scans, towers
from tqpipe.maths.explore.sweeps import sweep
from tqpipe.maths.explore.symmetries import find_symmetries
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.problem.space import Space

T = np.linspace(0.1, 3, 12)
NIGHTS = np.random.default_rng(0).uniform(-50, 50, 200)


def group_of(log_likelihood, ndim, seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(ndim)

    def heights(z):
        return log_likelihood(z[:, order]) - 0.5 * np.sum(z**2, axis=1)

    return Group.generated(ndim, find_symmetries(heights, rng.standard_normal((20, ndim)), 600, rng), 1000)


def bumps(z, widths=(1, 1, 1)):
    """An offset, then three bumps, each with a height and a place."""
    model = sum(np.exp(z[:, [1 + k]] - widths[k] * (T - z[:, [4 + k]]) ** 2) for k in range(3))
    return -np.sum((z[:, :1] + model - np.sqrt(T)) ** 2, axis=1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_labels_are_found_in_any_order_of_the_parameters(seed):
    assert len(group_of(bumps, 7, seed)) == 6
    assert len(group_of(lambda z: bumps(z, (1, 1, 2)), 7, seed)) == 2
    assert len(group_of(lambda z: bumps(z, (1, 1.5, 2)), 7, seed)) == 1


@pytest.mark.parametrize("seed", range(3))
def test_signs_that_flip_only_together_are_found(seed):
    def factor(z):
        return -((z[:, 0] * z[:, 1] - 1) ** 2) - (z[:, 0] * z[:, 2] - 2) ** 2 - (z[:, 3] - 1) ** 2

    group = group_of(factor, 4, seed)
    assert len(group) == 2 and np.sum(group.sign < 0) == 3


@pytest.mark.parametrize("seed", range(4))
def test_each_unit_of_a_network_can_flip_its_signs(seed):
    def network(z):
        units = [z[:, [k]] * np.tanh(z[:, [k + 1]] * T + z[:, [k + 2]]) for k in (0, 3)]
        return -50 * np.sum((sum(units) - np.sqrt(T)) ** 2, axis=1)

    assert len(group_of(network, 6, seed)) == 8


@pytest.mark.parametrize("seed", range(4))
def test_two_components_swap_as_their_weight_turns_into_its_complement(seed):
    def mixture(z):
        weight, first, second = special.expit(z[:, :1]), z[:, 1:2], z[:, 2:3]
        parts = np.exp(-((T - first) ** 2)), np.exp(-((T - second) ** 2))
        return np.log(weight * parts[0] + (1 - weight) * parts[1]).sum(axis=1) - (z[:, 3] - 1) ** 2

    group = group_of(mixture, 4, seed)
    assert len(group) == 2 and np.sum(group.sign < 0) == 1 and np.sum(group.order[1] != np.arange(4)) == 2


def terrain_of(log_likelihood, ndim):
    space = Space(np.ones(ndim, dtype=bool))
    return Terrain(log_likelihood, space), lambda *u: space.to_normal(np.array([u]))


def periodogram(frequency):
    """It peaks at 0.3, and elsewhere has 2π × rms(NIGHTS) = 181 cells."""
    return np.cos(2 * np.pi * (frequency[:, None] - 0.3) * NIGHTS).sum(axis=1)


def test_cells_follow_rices_formula_and_a_sweep_finds_the_peak():
    terrain, at = terrain_of(lambda u: periodogram(u[:, 1]) - 50 * (u[:, 0] - 0.5) ** 2, 2)
    rng = np.random.default_rng(0)
    [scan], stepped = rough_scans(terrain, at(0.5, 0.8), 1000, rng)
    assert scan.axes == [1] and not stepped
    # A periodogram is the square of a complex normal process, so its slope over its swing gains a root two.
    # One count scatters by 15%.
    counts = [rough_scans(terrain, at(0.5, 0.8), 1000, rng)[0][0].n_cells for _ in range(10)]
    assert np.mean(counts) == pytest.approx(np.sqrt(2) * 2 * np.pi * NIGHTS.std(), rel=0.15)
    top = sweep(terrain, scan, np.full(2, 0.1), terrain.spent + 4000, rng)[0]
    assert terrain.space.from_normal(top.point)[1] == pytest.approx(0.3, abs=1e-3)
    assert scan.coverage == scan.points / scan.n_cells


def test_a_smooth_likelihood_has_no_rough_axis_and_a_switch_has_steps():
    terrain, at = terrain_of(lambda u: -50 * (u[:, 0] - 0.5) ** 2 + np.cos(7 * u[:, 1]), 2)
    assert rough_scans(terrain, at(0.5, 0.9), 1000, np.random.default_rng(0)) == ([], [])
    terrain, at = terrain_of(lambda u: -50 * (u[:, 0] - 0.5) ** 2 + (u[:, 1] > 0.5), 2)
    assert rough_scans(terrain, at(0.5, 0.9), 1000, np.random.default_rng(0)) == ([], [1])


def test_axes_are_scanned_together_only_if_the_peak_needs_both():
    def needle(u):
        return np.cos(2 * np.pi * (u - 0.3) @ [NIGHTS, NIGHTS[::-1]]).sum(axis=1)

    rng = np.random.default_rng(0)
    terrain, at = terrain_of(lambda u: periodogram(u[:, 0]) + periodogram(u[:, 1]), 2)
    assert [scan.axes for scan in rough_scans(terrain, at(0.3, 0.3), 1000, rng)[0]] == [[0], [1]]
    terrain, at = terrain_of(needle, 2)
    [scan], _ = rough_scans(terrain, at(0.3, 0.3), 1000, rng)
    assert sorted(scan.axes) == [0, 1]
    noise = terrain.space.to_normal(rng.random((500, 2)) * 0.5 + 0.45)
    best_of_noise = noise[[np.argmax(needle(terrain.space.from_normal(noise)))]]
    for z, signal in ((at(0.3, 0.3), True), (best_of_noise, False)):
        assert towers(terrain, scan, Peak(z[0], terrain.heights(z)[0], np.eye(2)), rng) == signal


def test_neighbours_lie_across_a_seam_and_along_a_wrapped_ridge():
    rng, space = np.random.default_rng(0), Space(np.ones(2, dtype=bool))
    along = rng.uniform(0.01, 0.2, 200)
    drawn = np.column_stack([along, 0.6 - along])
    carried = np.concatenate(across_seams(drawn, space))
    assert len(carried) and (carried[:, 0] > 0.9).all()
    ridge = along_ridges(drawn, space, rng)[0]
    np.testing.assert_allclose(ridge.sum(axis=1) % 1, 0.6)
    assert ridge[:, 0].max() > 0.8


def test_modes_join_pieces_that_touch_and_tell_a_spike_from_its_base():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((3000, 6))
    z[1000:2000, 0] += 12
    z[2000:] *= 0.02
    piece = np.r_[z[:1000, 1] > 0, np.full(1000, 2), np.full(1000, 3)]
    label = Modes.of(z, np.ones(3000), piece).labels(z)
    assert sorted(np.bincount(label)) == [1000, 1000, 1000] and len(set(label[:1000])) == 1


@pytest.mark.parametrize("start", [1.3, -0.4, 1e-7, -3e-10])
def test_a_climb_reports_the_true_height_after_forty_decades(start):
    terrain = Terrain(lambda z: -0.5 * ((z[:, 0] - 1e-20) / 1e-21) ** 2, Space(np.zeros(1, dtype=bool)))
    point = np.array([start])
    [peak] = terrain.run([climb(point, terrain.heights(point[None])[0], lambda *_: False, 60, 10)], 2000)
    assert peak.height == terrain.heights(peak.point[None])[0] > -0.01


def test_a_count_of_cells_that_is_low_by_chance_is_raised_and_a_real_trend_is_kept():
    assert evened(np.array([300, 350, 100, 320, 280, 400, 330, 310.0]))[2] > 200
    by_period = 2000 / 3.0 ** np.arange(7)
    np.testing.assert_allclose(evened(by_period), by_period)
    assert evened(np.array([1, 1, 1, 600, 1, 1, 1, 1.0]))[3] >= 400


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_labels_are_found_however_rough_the_axes_are(seed):
    def wave(size, frequency, phase, chirp, decay):
        angle = 10 * np.exp(frequency) * NIGHTS + phase + 1e-3 * chirp * NIGHTS**2
        return np.exp(size + decay * NIGHTS / 100) * np.cos(angle + 1)

    def tones(z):
        model = wave(*z.T[:5, :, None]) + wave(*z.T[5:, :, None])
        return -np.sum((model - np.sin(NIGHTS)) ** 2, axis=1)

    assert len(group_of(tones, 10, seed)) == 2


def test_the_cells_of_a_staircase_are_counted():
    """Level on each of 60 pieces, at unrelated heights."""
    heights = np.random.default_rng(0).standard_normal(60)
    terrain, at = terrain_of(lambda u: heights[(60 * u[:, 0]).astype(int)], 1)
    counts = [rough_scans(terrain, at(0.5), 1000, np.random.default_rng(k))[0][0].n_cells for k in range(9)]
    assert 40 < np.median(counts) < 90


@pytest.mark.parametrize("seed", range(5))
def test_ground_of_zero_likelihood_adds_no_cells(seed):
    terrain, at = terrain_of(lambda u: np.where(u[:, 0] < 0.5, periodogram(u[:, 0]), -np.inf), 1)
    cells = _cells(terrain, at(0.3)[0], 0, np.random.default_rng(seed))
    assert cells[-2:].sum() < cells[:2].sum() / 4
