"""Patches: their density, and where they are placed."""

import numpy as np
from scipy import stats

from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.patches import PatchChart
from tqpipe.maths.partition.patching import place_patches

FREE, PLAIN = np.zeros(2, dtype=bool), Group.generated(2)
SWAP = Group.generated(2, [(np.array([1, 0]), np.array([1, 1]))], 2)


def test_patches_are_drawn_from_their_own_density_and_survive_storage():
    whitener = np.array([[[2.0, 0], [1, 3]], [[4, 0], [-2, 1.5]]])
    chart = PatchChart(FREE, SWAP, np.array([0.3, 0.7]), np.array([[1.0, -1], [0, 0.5]]), whitener)
    z = chart.scores_from_cube(np.random.default_rng(0).random((40_000, 2)))
    log_density = PatchChart.from_json(chart.to_json()).log_density_of_scores(z)
    ratio = np.exp(stats.multivariate_normal([0.5, 0], 0.04).logpdf(z) - log_density)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / 200 < 0.1


def share_near(narrow_log_height):
    """The patches' density over the prior's, at the one point that met a narrow mode beside a broad one."""
    z = np.random.default_rng(0).standard_normal((1000, 2))
    z[0] = [1.2, 1.2]
    log_prior, log_broad = stats.norm.logpdf(z).sum(axis=1), stats.norm.logpdf(z, -1, 0.25).sum(axis=1)
    height = np.r_[narrow_log_height, log_broad[1:]]
    log_covered = np.logaddexp(log_broad, log_prior - 3)
    patches = place_patches(z, height, height - log_prior, log_covered, FREE, PLAIN, 0.1)
    return np.exp(patches.log_density_of_scores(z[:1]) - log_prior[0])[0]


def test_a_single_uncovered_point_gets_a_patch():
    assert share_near(0.0) > 30


def test_so_does_a_crest_too_low_to_have_any_weight():
    assert share_near(-25.0) > 3 > 0.01 > share_near(-200.0)
