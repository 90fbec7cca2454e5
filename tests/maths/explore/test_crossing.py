"""Peaks that need several axes to move at once: maps of two rough axes, and recombined modes."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.explore.ascent import Peak
from tqpipe.maths.explore.crossing import recombined
from tqpipe.maths.explore.scanner import Scanner
from tqpipe.maths.explore.scanning import Scan
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.problem.space import Space


def scanner_at(tops, log_target, space, width):
    """A scanner that knows these peaks, given in normal scores."""
    terrain, z = Terrain(log_target, space), np.array(tops, dtype=float)
    peaks = [Peak(*own, width * np.eye(space.ndim)) for own in zip(z, terrain.heights(z), strict=True)]
    fitted = Mixture.of([peak.chart(space) for peak in peaks])
    scanner = Scanner(fitted, peaks[0].log_mass + np.log(len(peaks)), terrain, np.random.default_rng(0))
    scanner._top = peaks[0]
    return scanner


def gaps(scanner, places):
    return np.abs(scanner.centres()[:, None] - np.array(places)).max(axis=2).min(axis=0)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 8), st.integers(0, 10**6))
def test_changes_to_separate_axes_are_combined(ndim, seed):
    rng = np.random.default_rng(seed)
    common, other = rng.standard_normal((2, ndim))
    first = rng.permutation(ndim) < rng.integers(1, ndim)
    parents = np.array([common, np.where(first, other, common), np.where(first, common, other)])
    assert any(np.array_equal(child, other) for child in recombined(rng.permutation(parents)))


def test_fewer_than_three_modes_have_nothing_to_combine():
    assert recombined(np.eye(2)).shape == (0, 2)


def test_every_combination_of_independent_signs_is_found_from_the_single_flips():
    def log_target(x):
        return -200 * np.sum((np.abs(x) - 1) ** 2, axis=1)

    scanner = scanner_at([np.ones(3), *(1 - 2 * np.eye(3))], log_target, Space(np.zeros(3, bool)), 0.05)
    known = scanner.log_mass
    scanner.recombine(1000)
    assert gaps(scanner, list(product([-1, 1], repeat=3))).max() < 0.01
    assert scanner.log_mass - known == pytest.approx(np.log(2), abs=0.01)


PLACES, SIZES = np.array([[0.2, 0.7], [0.83, 0.11], [0.55, 0.36]]), np.array([1.0, -1.0, -1.0])


def spots(x):
    """Peaks in no line with each other, for which the third axis must change its sign."""
    shape = np.exp(-0.5 * np.sum((x[:, None, :2] - PLACES) ** 2, axis=2) / 0.02**2) @ SIZES
    return 60 * x[:, 2] * shape - 30 * x[:, 2] ** 2


def scanning_spots(log_target=spots):
    space = Space(np.array([True, True, False]))
    scanner = scanner_at(space.to_normal(np.array([[*PLACES[0], 1.0]])), log_target, space, 0.01)
    scanner.scans = [Scan.even(axis, 40, scanner._top.point) for axis in (0, 1)]
    return scanner


def test_a_map_finds_peaks_off_every_line_and_of_the_opposite_sign():
    scanner = scanning_spots()
    assert scanner.map_plane(8000) and scanner.terrain.spent <= 8001
    assert gaps(scanner, np.column_stack([PLACES, SIZES])).max() < 0.02


def test_no_map_is_begun_without_the_calls_for_it_or_without_a_linear_axis():
    starved, curved = scanning_spots(), scanning_spots(lambda x: spots(np.tanh(x) / np.tanh(1)))
    assert not starved.map_plane(1000) and not curved.map_plane(8000)
    assert max(starved.terrain.spent, curved.terrain.spent) < 50


def test_a_peak_is_met_by_the_scans_if_they_climbed_to_it_or_its_copy_on_every_rough_axis():
    scanner = scanning_spots()
    z = scanner.space.to_normal(np.array([[0.21, 0.8, 1.0], [0.8, 0.2, -1.0], [0.2, 0.5, 1.0]]))
    assert not scanner.met_by_scans(z).any() and not len(scanner.met_by_scans(z[:0]))
    summit = scanner.space.to_normal(np.array([[0.2, 0.8, 3.0]]))[0]
    scanner.scans[1].summits.append(Peak(summit, 0.0, np.eye(3)))
    assert scanner.met_by_scans(z).tolist() == [True, False, False]
    scanner.symmetries = [(np.array([1, 0, 2]), np.ones(3))]
    assert scanner.met_by_scans(z).tolist() == [True, True, False]
