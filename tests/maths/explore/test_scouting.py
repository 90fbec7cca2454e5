import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.explore.brief import Brief
from tqpipe.maths.explore.extents import Extents
from tqpipe.maths.explore.leads import Leads
from tqpipe.maths.explore.modes import axes_of_copies, unseen_copies
from tqpipe.maths.explore.scouting import Scout
from tqpipe.maths.explore.searching import search_for_copies
from tqpipe.maths.explore.skirts import Skirts, aimed_probes, hidden_twins
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.fitting.starts import affine_chart
from tqpipe.problem.space import Space


def normal(mean, covariance):
    return affine_chart(Unbox(np.zeros(len(mean), dtype=bool), np.zeros(len(mean))), mean, covariance)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 16), st.integers(0, 10**6))
def test_a_box_holds_its_charts_typical_set_and_no_far_point(ndim, seed):
    rng, space = np.random.default_rng(seed), Space(np.zeros(ndim, dtype=bool))
    root, typical = 0.01 * (rng.standard_normal((ndim, ndim)) + 3 * np.eye(ndim)), stats.chi2(ndim).isf(1e-3)
    covariance = root @ root.T
    charts, extents = (
        (normal(np.ones(ndim), covariance), normal(-np.ones(ndim), covariance)),
        Extents(space, typical),
    )
    # These are the set's farthest points along each axis, which a box nearly reaches in many dimensions.
    for reach in (1.0 if ndim <= 8 else 0.7) * np.sqrt(typical / np.diag(covariance))[:, None] * covariance:
        assert extents.near(charts, 1 + reach).tolist() == [0]
        assert extents.near(charts, -1 - reach).tolist() == [1]


def test_a_high_unexplained_point_is_not_crowded_out_by_deep_surprises():
    space, rng = Space(np.zeros(2, dtype=bool)), np.random.default_rng(0)
    fitted = Mixture.of([normal(np.zeros(2), 1e-4 * np.eye(2))])
    scout = Scout(fitted, 0.0, Terrain(pytest.fail, space), rng)
    position = np.vstack([[0.05, 0.0], rng.uniform(2, 3, (5000, 2))])
    leads = Leads(scout.surprise, pytest.fail, 2, rng)
    leads.add(position, np.r_[5.0, np.full(5000, -30.0)])
    assert len(leads.position) < 5000 and 5.0 in leads.log_target


def boxed_chart(centre, width):
    """A normal over probits, which near its centre has about this width over positions."""
    scores = stats.norm.ppf(centre)
    frame = Unbox(np.ones(len(centre), dtype=bool), np.zeros(len(centre)))
    return affine_chart(frame, scores, np.diag((width / stats.norm.pdf(scores)) ** 2))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(0, 10**6))
def test_a_skirt_follows_a_normal_peak_across_the_whole_box(ndim, seed):
    rng = np.random.default_rng(seed)
    centre, far = rng.uniform(0.1, 0.9, ndim), rng.random((50, ndim))
    skirt = Skirts().of(Mixture.of([boxed_chart(centre, 0.002)]))
    exact = stats.norm.logpdf(far, centre, 0.002).sum(axis=1)
    np.testing.assert_allclose(skirt.log_density(far), exact, rtol=0.01, atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_probes_in_a_small_basin_are_enough_to_find_its_mode(seed):
    """The narrow mode rules about one probe in 300, none of which is high."""
    space, rng = Space(np.ones(5, dtype=bool)), np.random.default_rng(seed)
    wide, narrow = np.full(5, 0.25), np.full(5, 0.7)

    def log_target(position):
        return np.logaddexp(
            stats.norm.logpdf(position, wide, 0.02).sum(axis=1),
            stats.norm.logpdf(position, narrow, 0.0045).sum(axis=1),
        )

    scout = Scout(Mixture.of([boxed_chart(wide, 0.02)]), 0.0, Terrain(log_target, space), rng)
    scout.explore(np.empty((0, 5)), np.empty(0), 0, 0, probe=0.8, afar=2500)
    assert scout.log_mass == pytest.approx(np.log(2), abs=0.05)


def test_twins_hide_from_few_probes_and_beside_wide_modes():
    space, rng = Space(np.ones(6, dtype=bool)), np.random.default_rng(0)
    centres, modes = rng.uniform(0.2, 0.8, (3, 6)), list(np.arange(3)[:, None])

    def hidden(widths, probes):
        skirts = Skirts().of(Mixture.of(list(map(boxed_chart, centres, widths))))
        return hidden_twins(skirts, modes, rng.random((probes, 6)), 0, space, rng)

    assert hidden([0.01] * 3, 300) == 0
    assert hidden([0.02, 0.015, 0.01], 300) > 0.4 and hidden([0.02, 0.015, 0.01], 30_000) < 0.1
    assert hidden([0.02, 0.015, 0.003], 30_000) > 0.4


@pytest.mark.parametrize(("count", "most"), [(700, 1.15), (12_000, 0.6)])
def test_aimed_probes_leave_fewer_places_to_hide_and_a_few_do_no_harm(count, most):
    space, rng = Space(np.ones(6, dtype=bool)), np.random.default_rng(0)
    centres, modes = rng.uniform(0.2, 0.8, (3, 6)), list(np.arange(3)[:, None])
    skirts = Skirts().of(Mixture.of(list(map(boxed_chart, centres, [0.02, 0.015, 0.01]))))
    aimed = aimed_probes(skirts, count, space, rng)
    assert 0.8 * count < len(aimed) == len(np.unique(aimed, axis=0)) <= count

    def hidden(probes):
        return np.mean([hidden_twins(skirts, modes, probes, 0, space, rng) for _ in range(4)])

    assert hidden(aimed) < most * hidden(rng.random((count, 6)))


@pytest.mark.parametrize(("copies", "orbit", "basins"), [(6, 1, 7), (6, 6, 2), (4, 2, 3), (5, 2, 6)])
def test_copies_under_a_known_symmetry_are_missed_only_together(copies, orbit, basins):
    doubt = unseen_copies(np.full(copies, 1 / copies), 20, orbit)
    assert doubt == pytest.approx(basins * (1 - 1 / basins) ** 20)


@pytest.mark.parametrize(("width", "along"), [(0.001, 1.0), (0.001, -1.5), (0.003, 2.0)])
def test_a_climb_that_stalls_on_a_thin_curved_ridge_goes_on_to_its_top(width, along):
    space, rng = Space(np.zeros(2, dtype=bool)), np.random.default_rng(0)
    known = stats.multivariate_normal([0, -3], 0.01)

    def log_target(z):
        ridge = stats.norm.logpdf(z[:, 0], 0, 0.3) + stats.norm.logpdf(z[:, 1], z[:, 0] ** 2, width)
        return np.logaddexp(ridge, known.logpdf(z))

    scout = Scout(Mixture.of([normal(known.mean, known.cov)]), 0.0, Terrain(log_target, space), rng)
    start = np.array([[along, along**2 + width]])
    scout.follow(start[0], log_target(start)[0], 2000)
    assert len(scout.finds) == 1 and abs(scout.finds[0].point[0]) < 3 * 0.3


def scout_of_two_equal_modes(ndim, width):
    space, centres = Space(np.zeros(ndim, dtype=bool)), (-np.ones(ndim), np.ones(ndim))
    fitted = Mixture.of([normal(centre, width**2 * np.eye(ndim)) for centre in centres])
    scout = Scout(fitted, 0.0, Terrain(fitted.log_density, space), np.random.default_rng(0))
    scout.summit(centres[0][None], fitted.log_density(centres[0][None]), 100)
    return scout


def test_equal_shares_at_the_end_bring_climbs_until_a_further_copy_is_ruled_out():
    scout, brief = scout_of_two_equal_modes(3, 0.1), Brief(20_000, 5000)
    assert not search_for_copies(scout, 0.05, brief)
    assert search_for_copies(scout, 1.0, brief)
    assert unseen_copies(np.array([0.5, 0.5]), scout.assigned(), 1) < 0.01


def test_ground_is_well_probed_only_once_a_twin_could_hide_nowhere():
    scout, probes = scout_of_two_equal_modes(2, 0.02), np.random.default_rng(1).standard_normal((30_000, 2))
    assert scout.well_probed(probes) and not scout.well_probed(probes[:5])


def test_a_comb_finds_the_copy_that_lies_further_along_the_axis_of_the_known_ones():
    space, centres = Space(np.zeros(3, dtype=bool)), [np.array([place, 0.5, 0.5]) for place in (-1, 0, 1.0)]
    charts = [normal(centre, 0.03**2 * np.eye(3)) for centre in centres]
    terrain = Terrain(Mixture.of(charts).log_density, space)
    scout = Scout(Mixture.of(charts[:2]), np.log(2 / 3), terrain, np.random.default_rng(0))
    scout.summit(centres[0][None], terrain.evaluate(centres[0][None]), 100)
    scout.arrivals = 100  # So that no climb from the prior is made.
    assert search_for_copies(scout, 1.0, Brief(20_000, 5000), axis=0)
    assert scout.combed == {0} and scout.log_mass == pytest.approx(0, abs=0.02)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(5)), st.integers(1, 3), st.integers(0, 10**6))
def test_copies_lie_apart_on_the_axes_that_they_differ_in(order, count, seed):
    """A third mode, of another share, lies elsewhere on every axis."""
    label = np.repeat([0, 1, 2], [400, 400, 200])
    z = np.random.default_rng(seed).standard_normal((len(label), 5)) + 20 * (label == 2)[:, None]
    z[np.ix_(label == 1, order[:count])] += [40, 20, 10][:count]
    assert axes_of_copies(z, np.ones(len(z)), label, 1).tolist() == order[:count]
    assert not len(axes_of_copies(z, np.ones(len(z)), label, 2))


def test_axes_on_which_the_modes_agree_give_a_twin_no_room_to_hide():
    def hidden(ndim):
        rng, space, shared = np.random.default_rng(0), Space(np.zeros(ndim, dtype=bool)), np.ones(ndim - 2)
        charts = [
            normal(np.r_[centre, shared], np.diag(np.r_[width, width, 0.1 * shared] ** 2))
            for centre, width in (([-1, 0], 0.02), ([1, 1], 0.05), ([0, -1], 0.1))
        ]
        probes = np.random.default_rng(1).standard_normal((ndim, 20)).T
        return hidden_twins(Mixture.of(charts), list(np.arange(3)[:, None]), probes, 0, space, rng)

    # Far out on a shared axis, a probe is as far from the twin as from the rest. 192 twins give ± 0.04.
    assert 0.2 < hidden(2) < 0.9 and hidden(10) == pytest.approx(hidden(2), abs=0.15)
