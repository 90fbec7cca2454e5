"""The rugged families' exact values, against plain Monte Carlo."""

import numpy as np
import pytest
from scipy import special

from recipes.benchmarks.rugged import (
    curve_families,
    eprv3,
    eprv3_check,
    families,
    field_families,
    held_out,
    laboratory_families,
    last_families,
    life_families,
    material_families,
    measurement_families,
    more_families,
    nature_families,
    regression_families,
    signal_families,
    survey_families,
    unlabelled_families,
)


@pytest.mark.parametrize(
    "model",
    [
        more_families.ion_channels(0, n=3),
        last_families.regimes(0, n=8),
        last_families.outliers(0, n=3),
        laboratory_families.inheritance(0, n=4),
        regression_families.many_changes(0, n=6),
        regression_families.sparse_effects(0, n=3, effects=5),
        regression_families.two_slopes(0, n=3),
        signal_families.polar_tone(0, n=4),
        signal_families.two_neurons(0, n=3),
        material_families.hazard_steps(0, n=3),
        field_families.pooled_tests(0, people=5, pools=3),
        field_families.tree_rings(0, years=9, rings=4),
        life_families.grid_cell(0, places=4),
        life_families.site_counts(0, sites=2, visits=2),
        life_families.late_dose(0, noise=0.5),
        unlabelled_families.bleaching(0, frames=5),
        unlabelled_families.two_delays(0, n=4),
        unlabelled_families.drag_law(0, runs=2),
        measurement_families.backlash(0, n=5),
        measurement_families.mixed_sample(0, loci=2),
        measurement_families.buried_dipole(0, stations=4),
        curve_families.charge_ladder(0, channels=5),
        curve_families.rating_curve(0, gaugings=2),
        curve_families.multiplet(0, channels=5),
        curve_families.yield_curve(0, maturities=3, noise=0.3),
        survey_families.resistance(0, doses=4, insects=3, nodes=(30, 30, 10, 10)),
        survey_families.aftershocks(0, events=5),
        survey_families.borehole(0, depths=3, noise=0.3),
        nature_families.thin_film(0, colours=3, noise=0.1),
        nature_families.headings(0, birds=4, nodes=(30, 8, 8)),
        nature_families.shy_animals(0, nights=3, animals=8, nodes=30),
        held_out.arm_pose(0, noise=0.3, nodes=32),
        held_out.bad_batch(0, parts=8, longest=3),
        held_out.qubit(0, pulses=4, shots=3),
        last_families.carrier_phase(0, satellites=2, precise=0.3),
    ],
    ids=[
        "channels",
        "regimes",
        "outliers",
        "inheritance",
        "changes",
        "effects",
        "slopes",
        "tone",
        "neurons",
        "hazard",
        "pools",
        "rings",
        "grid",
        "birds",
        "dose",
        "dyes",
        "delays",
        "drag",
        "gear",
        "stain",
        "pipe",
        "ladder",
        "river",
        "multiplet",
        "yields",
        "strains",
        "shocks",
        "borehole",
        "film",
        "headings",
        "animals",
        "arm",
        "batch",
        "qubit",
        "phase",
    ],
)
def test_with_little_data_the_priors_draws_give_the_same_value(model):
    rng, n = np.random.default_rng(0), 400_000
    logs = model.log_likelihood(np.column_stack([own.rvs(n, random_state=rng) for own in model.priors]) * 1.0)
    log_z = special.logsumexp(logs, b=1 / n)
    error = np.exp(logs - log_z).std() / np.sqrt(n)
    assert abs(log_z - model.log_z()) < 4 * error < 0.15


def test_a_grid_keeps_the_mass_beside_a_peak_narrower_than_its_cells():
    """The value is from a plain grid of 8,000 by 8,000 cells."""
    assert families.two_lines(17).log_z() == pytest.approx(-301.0751, abs=0.001)


def test_the_independent_eprv3_value_for_one_planet_is_the_known_one(shared):
    log_z, error = eprv3_check.log_evidence(3, 1, 8000)
    assert abs(log_z - eprv3.REFERENCE[3][1]) < 4 * error < 0.6


def test_a_rule_has_converged_where_a_failure_rate_leaps():
    """The value is from 24 nodes in each gap; 3 gave 9.926."""
    assert material_families.hazard_steps(1106, nodes=6).log_z() == pytest.approx(10.0130, abs=0.003)
