"""Rugged posteriors from nothing, against exact values. The budgets are small, so the bounds are wide."""

import numpy as np
import pytest
from scipy import special, stats

import tqpipe as tq
from recipes.benchmarks.rugged import (
    families,
    field_families,
    laboratory_families,
    last_families,
    life_families,
    material_families,
    more_families,
    paired_families,
    regression_families,
    signal_families,
    unlabelled_families,
)
from recipes.benchmarks.rugged.exact import separable
from recipes.benchmarks.suite import CASES
from tqpipe.datasets.schema import read_proposal


def assert_right(result, log_z, tolerance):
    """The exact values from grids are themselves good to 0.001."""
    assert abs(result.log_z - log_z) < min(tolerance, 4 * result.log_z_err + 1e-3)
    assert result.reliable, result.warnings


def tone(nights, seed=0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.choice(nights, 40) + rng.normal(0, 0.04, 40)) - nights / 2

    def basis(frequency):
        phase = 2 * np.pi * frequency[:, :, None] * t
        return np.concatenate([np.cos(phase), np.sin(phase)], axis=1)

    y = 1.8 * np.cos(2 * np.pi * 0.31 * t + 1) + rng.standard_normal(40)
    return separable(y, basis, [stats.uniform(0.01, 1.19)], 1.0, 5.0, 60 * nights)


@pytest.fixture(scope="module")
def changes():
    model = families.change_points(0, length=40).shuffled(0)
    return model, tq.evidence(model.problem(), 24_000, seed=0)


def test_steps_and_labels_are_covered_by_a_tree(changes):
    model, result = changes
    assert_right(result, model.log_z(), 0.1)
    assert result.diagnostics["leaves"] > 4 and result.diagnostics["copies"] == 6
    times = [axis for axis, prior in enumerate(model.priors) if prior.dist.name == "uniform"]
    assert set(result.dataset.attrs["refinement"]["hard_axes"][:2]) <= set(times)
    # Every order of the three times is drawn about equally often.
    orders = np.unique(np.argsort(result.resample(3000)[:, times]), axis=0, return_counts=True)[1]
    assert len(orders) == 6 and orders.min() > 300


def test_a_tree_is_stored_plotted_and_extended(changes, tmp_path):
    model, result = changes
    result.save(tmp_path / "run.nc")
    loaded = tq.load(tmp_path / "run.nc")
    for parameters in (None, ["x0"]):
        ax = tq.plots.partition(loaded, parameters)
        assert "leaves" in [artist.get_gid() for artist in ax.collections]
    longer = loaded.extend(model.problem(), 20_000)
    assert_right(longer, model.log_z(), 0.1)
    assert longer.diagnostics["effective_points"] > result.diagnostics["effective_points"]


@pytest.mark.parametrize("seed", [0, 3, 10])
def test_a_period_and_its_alias_are_found_and_listed(seed):
    """The alias is a quarter turn out of phase with the main peak, so lines from there do not show it."""
    model = tone(200)
    result = tq.evidence(model.problem(), 16_000, seed=seed)
    assert_right(result, model.log_z(), 0.03)
    found = np.sort(result.modes["x"].values[:2, 0])
    np.testing.assert_allclose(found, [0.31, 0.69], atol=0.002)
    # The four chief aliases' shares, against the weight of the draws that lie at each.
    drawn = result.resample(20_000)[:, 0]
    near = np.abs(drawn - result.modes["x"].values[:4, :1]) < 0.004
    np.testing.assert_allclose(result.modes["share"].values[:4], near.mean(axis=1), atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_starved_period_search_says_so_and_widens_its_error(seed):
    result = tq.evidence(tone(3000).problem(), 5000, seed=seed)
    assert any("too coarse" in warning and "'x0'" in warning for warning in result.warnings)
    assert result.log_z_err > 0.3


def test_a_spike_on_a_broad_peak_is_found():
    model = families.phase_change(0)
    result = tq.evidence(model.problem(), 30_000, seed=0)
    assert_right(result, model.log_z(), 0.005)
    assert result.modes["share"].values[0] == pytest.approx(100 / 101, abs=0.005)


@pytest.mark.parametrize("seed", range(5))
def test_a_small_budget_spends_its_spare_calls_on_finding_a_spike(seed):
    model = families.phase_change(seed)
    assert_right(tq.evidence(model.problem(), 7000, seed=seed), model.log_z(), 0.01)


def test_mass_across_the_seam_of_an_undeclared_angle_is_found():
    problem = tq.Problem(
        lambda x: 400 * (np.cos(x[:, 0] - 0.07) - 1) - 0.5 * np.sum((x[:, 1:] / 0.01) ** 2, axis=1),
        {"angle": (0, 2 * np.pi), **dict.fromkeys("abc", (-1, 1))},
        vectorized=True,
    )
    draws = stats.norm([0.07, 0, 0, 0], [0.05, 0.01, 0.01, 0.01]).rvs((500, 4), random_state=0)
    result = tq.evidence(problem, 8000, seed=0, samples=draws[draws[:, 0] > 0])
    assert_right(result, np.log(special.i0e(400)) + 3 * np.log(0.005 * np.sqrt(2 * np.pi)), 0.01)


def test_calls_search_once_the_error_is_small_enough():
    problem = tq.Problem(
        lambda x: -50 * np.sum(x**2, axis=1), dict.fromkeys("ab", stats.norm()), vectorized=True
    )
    result = tq.evidence(problem, 20_000, seed=0)
    calls = {row["stage"]: row["calls"] for row in result.record["stages"]}
    assert calls["ActiveRefine"] > calls["Integrate"]
    assert_right(result, -np.log(101), 1e-3)


@pytest.mark.parametrize("prior", [(0, 1e20), stats.norm(0, 1e20), stats.halfnorm(0, 1e20)])
def test_a_prior_twenty_decades_wider_than_the_peak(prior):
    problem = tq.Problem(lambda x: stats.norm.logpdf(x[:, 0], 1, 0.1), {"a": prior}, vectorized=True)
    exact = -np.log(1e20) if isinstance(prior, tuple) else prior.logpdf(1)
    assert_right(tq.evidence(problem, 5000, seed=1), exact, 0.02)


def test_switches_are_cut_exactly_and_give_two_decimals():
    model = families.selection(0, p=5).shuffled(0)
    result = tq.evidence(model.problem(), 24_000, seed=0)
    assert_right(result, model.log_z(), 0.03)
    tree = read_proposal(result.dataset).trees[0]
    on_switches = (tree.left >= 0) & tree.boxed[tree.axis]
    assert on_switches.sum() >= 5 and np.abs(tree.threshold[on_switches]).max() < 1e-6


@pytest.mark.slow
def test_many_switches_need_no_leaf_for_each_combination():
    model = regression_families.sparse_effects(0, effects=9).shuffled(0)
    result = tq.evidence(model.problem(), 20_000, seed=0)
    assert_right(result, model.log_z(), 0.05)
    assert result.log_z_err < 0.1  # Over seeds it is 0.06 to 0.08.


@pytest.mark.parametrize("seed", range(4))
def test_unequal_modes_on_a_small_budget_warn_of_those_that_were_missed(seed):
    case = CASES["modes-6d"]
    result = tq.evidence(case.problem(), 12_000, seed=seed)
    assert result.log_z < case.log_z - 0.02 and "visit every mode" in result.warnings[0]


def test_the_error_allows_for_a_mode_that_may_be_hidden_unless_samples_visit_all():
    case = CASES["modes-6d"]
    result = tq.evidence(case.problem(), 12_000, seed=0)
    assert result.log_z_err >= result.diagnostics["hidden_share"] > (case.log_z - result.log_z) / 4 > 0.01
    assert_right(tq.evidence(case.problem(), 12_000, seed=0, samples=case.draws(2000, 0)), case.log_z, 0.01)


@pytest.mark.parametrize("name", ["quad-10d", "labels-3d"])
def test_copies_that_were_all_found_raise_no_doubt(name):
    assert_right(tq.evidence(CASES[name].problem(), 12_000, seed=0), CASES[name].log_z, 0.01)


@pytest.mark.parametrize("seed", [3, 22])
def test_whole_numbers_that_must_change_together_are_found_or_doubted(seed):
    """Metropolis moves stick at a combination that is 13 or more too low."""
    model = last_families.carrier_phase(seed).shuffled(seed)
    assert_right(tq.evidence(model.problem(), 30_000, seed=seed), model.log_z(), 0.05)
    assert "act in steps" in " ".join(tq.evidence(model.problem(), 9000, seed=seed).warnings)


def test_rival_solutions_of_a_sum_are_all_counted():
    """Seven formulas have 8% to 22% of the mass each, and a climb seldom ends at any given one."""
    model = material_families.formula(0).shuffled(0)
    results = [tq.evidence(model.problem(), 25_000, seed=seed) for seed in range(3)]
    assert all(abs(own.log_z - model.log_z()) < min(0.05, 4 * own.log_z_err) for own in results)
    # At this budget, about one run in six meets a heavy point and is flagged, though it is right.
    assert sum(own.reliable for own in results) >= 2


def test_poorly_fitted_pieces_of_a_ridge_are_not_trusted():
    """About one run in ten ends so, and is then some tenths too low."""
    models = ((seed, laboratory_families.two_sites(seed).shuffled(seed)) for seed in range(600, 640))
    results = (tq.evidence(model.problem(), 5000, seed=seed) for seed, model in models)
    assert any("still poor" in " ".join(result.warnings) for result in results)


def test_a_starved_search_leaves_calls_for_the_estimate():
    result = tq.evidence(field_families.microlens(604).shuffled(604).problem(), 3000, seed=604)
    assert result.dataset.attrs["batches"][0]["calls"] > 250


def test_one_dense_sweep_does_not_settle_which_of_several_weak_tones_is_heaviest():
    """The first sweep finds a peak with 6% of the mass."""
    model = signal_families.two_tones(36).shuffled(36)
    assert abs(tq.evidence(model.problem(), 20_000, seed=36).log_z - model.log_z()) < 0.2


def test_a_short_run_whose_only_peak_collapses_on_a_step_ends_with_a_warning():
    model = regression_families.many_changes(604).shuffled(604)
    result = tq.evidence(model.problem(), 3000, seed=604)
    assert np.isfinite(result.log_z) and not result.reliable


@pytest.mark.parametrize("seed", [201, 216, 226])
def test_a_small_run_is_not_trusted_without_its_mirror_image(seed):
    model = last_families.epicentre(seed).shuffled(seed)
    result = tq.evidence(model.problem(), 3000, seed=seed)
    assert not result.reliable or abs(result.log_z - model.log_z()) < 4 * result.log_z_err


@pytest.mark.slow
def test_trees_keep_the_faint_peaks_of_a_rough_axis_though_charts_are_a_little_more_efficient():
    """The charts alone leave out over 3% of the mass."""
    model = families.two_lines(700).shuffled(700)
    assert_right(tq.evidence(model.problem(), 100_000, seed=700), model.log_z(), 0.02)


def test_the_error_allows_for_a_crowd_of_light_aliases():
    """In this data set, aliases too light to be charted hold 2% of the mass."""
    model = families.one_tone(204).shuffled(204)
    assert_right(tq.evidence(model.problem(), seed=204), model.log_z(), 0.05)


def test_charts_that_began_badly_start_afresh_before_trees_take_over():
    """With these draws the first fit spans both shells with one chart."""
    case = CASES["shells-5d"]
    result = tq.evidence(case.problem(), case.budget, seed=3, samples=case.draws(case.n_draws, 3))
    assert_right(result, case.log_z, 0.001)
    assert result.diagnostics["leaves"] == 0


def test_the_error_of_trees_allows_for_how_few_points_they_were_grown_on():
    """With so few calls, this run never meets much of the mass."""
    model = families.broken_stick(301).shuffled(301)
    result = tq.evidence(model.problem(), 6000, seed=301)
    assert result.log_z_err > result.diagnostics["fringe_share"] > 0.05
    assert not result.reliable or abs(result.log_z - model.log_z()) < 4 * result.log_z_err


@pytest.mark.slow
def test_a_target_that_only_better_trees_can_meet_brings_more_refinement():
    model = families.change_points(0, length=40)
    result = tq.evidence(model.problem(), 400_000, seed=0, target_error=0.012)
    assert_right(result, model.log_z(), 0.05)
    assert result.log_z_err <= 0.012 and result.n_calls < 300_000


@pytest.mark.slow
def test_spare_change_points_are_counted_on_either_side_of_the_true_ones():
    """With both spare ones on the same side, every level has another rank. That holds 22% of the mass."""
    model = regression_families.many_changes(707).shuffled(707)
    assert_right(tq.evidence(model.problem(), 100_000, seed=707), model.log_z(), 0.06)


@pytest.mark.parametrize("seed", [800, 813, 817, 818, 849, 858])
def test_copies_whose_amplitudes_trade_places_are_all_found_or_the_run_is_flagged(seed):
    """No line through one of these three modes shows the others, and no symmetry of the axes gives them."""
    model = life_families.grid_cell(seed).shuffled(seed)
    result = tq.evidence(model.problem(), 12_500, seed=seed)
    assert abs(result.log_z - model.log_z()) < 0.05 or not result.reliable


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 8, 21])
def test_a_peak_is_found_that_needs_two_rough_axes_to_move_and_an_amplitude_to_change_sign(seed):
    model = material_families.unit_cell(701).shuffled(701)
    assert_right(tq.evidence(model.problem(), seed=seed), model.log_z(), 0.05)


@pytest.mark.parametrize("seed", [903, 904])
def test_a_starved_run_that_finds_many_modes_allows_for_more(seed):
    model = more_families.scattered_modes(seed).shuffled(seed)
    result = tq.evidence(model.problem(), 3000, seed=seed)
    assert abs(result.log_z - model.log_z()) < 4 * result.log_z_err or not result.reliable


def test_a_mode_that_combines_two_others_aliases_is_found():
    model = paired_families.two_bearings(1100).shuffled(1100)
    assert_right(tq.evidence(model.problem(), 25_000, seed=1100), model.log_z(), 0.05)


def test_modes_that_need_both_rough_parameters_to_move_are_found():
    model = unlabelled_families.two_delays(15).shuffled(15)
    assert_right(tq.evidence(model.problem(), seed=15), model.log_z(), 0.06)


@pytest.mark.slow
def test_a_starved_scan_of_one_axis_does_not_vouch_for_the_copies_along_another():
    model = life_families.grid_cell(1200).shuffled(1200)
    result = tq.evidence(model.problem(), 12_500, seed=1200)
    assert abs(result.log_z - model.log_z()) < 0.05 or not result.reliable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"), [(last_families.epicentre, 1203), (regression_families.two_slopes, 1202)]
)
def test_an_ample_budget_does_not_leave_gaps_between_the_charts(family, seed):
    model = family(seed).shuffled(seed)
    assert_right(tq.evidence(model.problem(), 100_000, seed=seed), model.log_z(), 0.01)
