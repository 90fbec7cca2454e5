import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tqpipe.maths.explore.ascent import along, climb
from tqpipe.maths.explore.scanning import Scan, crossed
from tqpipe.maths.explore.sweeps import comb, sweep
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.problem.space import Space

SPACE, WIDTHS = Space(np.array([True, False, False])), np.array([0.01, 0.1, 0.1])


def bumps(places, amplitudes):
    """Narrow peaks of one height along the first axis, each with its own best values of the others."""

    def log_target(x):
        shapes = np.exp(-0.5 * ((x[:, :1] - np.array(places)) / 0.02) ** 2)
        return 100 * np.sum(x[:, 1:] * (shapes @ np.array(amplitudes)) - x[:, 1:] ** 2 / 2, axis=1)

    return Terrain(log_target, SPACE), SPACE.to_normal(np.array([[places[0], *amplitudes[0]]]))[0]


def places_of(peaks):
    return sorted(SPACE.from_normal(peak.point[None])[0, 0] for peak in peaks if peak.height > 45)


def test_a_routine_along_some_axes_leaves_the_others_still():
    asked, start = [], np.array([0.5, 3.0, -0.5])

    def log_target(z):
        asked.append(z)
        return -50 * np.sum((z - 1) ** 2, axis=1)

    terrain, axes = Terrain(log_target, Space(np.zeros(3, bool))), np.array([0, 2])
    ascent = climb(start[axes], terrain.heights(start[None])[0], lambda *_: False, 20)
    assert terrain.finish(along(ascent, start, axes), 500).point == pytest.approx([1, 1], abs=0.01)
    assert np.all(np.concatenate(asked)[:, 1] == 3)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.45, 0.9), st.floats(0, 2 * np.pi))
def test_a_comb_finds_a_peak_whatever_its_phase_to_the_base(place, phase):
    terrain, base = bumps([0.3, place], [[1.0, 0.0], [np.cos(phase), np.sin(phase)]])
    peaks = comb(terrain, Scan.even(0, 32, base), WIDTHS, 2000, lambda *_: False)
    assert places_of(peaks) == pytest.approx([0.3, place], abs=0.002)


def test_a_comb_that_cannot_be_afforded_spends_nothing():
    terrain, base = bumps([0.3], [[1.0, 0.0]])
    assert comb(terrain, Scan.even(0, 32, base), WIDTHS, 100, lambda *_: False) == [] and not terrain.spent


@pytest.mark.parametrize("seed", range(3))
def test_one_sweep_finishes_every_peak_that_is_as_high_as_the_first(seed):
    places = [0.2, 0.4, 0.6, 0.8]
    terrain, base = bumps(places, [[1.0, 0.0], [-1.0, 0.0]] * 2)
    peaks = sweep(terrain, Scan.even(0, 40, base), WIDTHS, 4000, np.random.default_rng(seed))
    assert places_of(peaks) == pytest.approx(places, abs=0.002)


def test_two_scans_are_crossed_if_they_are_fine_and_the_calls_could_cover_them():
    def scans(cells):
        return [Scan.even(axis, cells, np.zeros(2)) for axis in range(2)]

    [pair] = crossed(scans(40), 1000)
    assert pair.axes == [0, 1] and pair.n_cells == 1600
    assert not crossed(scans(40), 100) and not crossed(scans(8), 1000)
