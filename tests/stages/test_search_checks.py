"""Each check on the search, on either side of its threshold."""

from types import SimpleNamespace

import pytest
import xarray as xr

from tqpipe.stages.checks import search
from tqpipe.stages.checks.run import Run

SOUND = {"climbs": 12, "modes": 3, "peaks_found": 2, "hard_axes": [1], "misfit": 0.1}
TRUSTED = {"origin": "supplied", "peaks_found": 0}
MATCHED = {"still_rising": True, "misfit": 0.01}
SCAN = {"axes": [1], "cells": 2000.0, "points": 10_000}


def warnings_of(origin="annealed", calls=100, **refinement):
    attrs = {"refinement": SOUND | refinement, "origin": origin, "sampler": {"calls": calls}, "log_z": 0.0}
    attrs["log_z_err"] = 0.001
    dataset = xr.Dataset({"log_likelihood": ("point", [0.0, 1.0, 5.0])}, attrs=attrs)
    context = SimpleNamespace(
        problem=SimpleNamespace(ndim=2, names=("amplitude", "period"), signed=False),
        evaluator=SimpleNamespace(budget=10_000, n_calls=9_990),
    )
    return [warning for check in search.CHECKS if (warning := check(Run(dataset, context, {})))]


@pytest.mark.parametrize(
    ("raised", "near", "words"),
    [
        ({"still_finding": True}, {"still_finding": False}, "before it could rule out more"),
        ({"found_by_luck": True}, {"found_by_luck": False}, "hardly shows"),
        ({"levels_searched": False}, {"levels_searched": True}, "act in steps"),
        ({"still_rising": True}, {"still_rising": False}, "still finding more mass"),
        ({"hidden_twins": 0.52}, {"hidden_twins": 0.48}, "differ so much in width"),
        ({"hidden_share": 0.11}, {"hidden_share": 0.09}, "differ so much in width"),
        ({"hidden_twins": 1}, {"hidden_twins": 1} | TRUSTED, "differ so much in width"),
        ({"hidden_twins": 1, "origin": "supplied"}, {"hidden_twins": 1} | TRUSTED, "differ so much in width"),
        ({"unseen_copies": 1, "origin": "supplied"}, {"unseen_copies": 1} | TRUSTED, "the same share"),
        (MATCHED | {"log_mass": -0.04}, MATCHED | {"log_mass": -0.02}, "still finding more mass"),
        (MATCHED | {"log_mass": 0.04}, MATCHED | {"log_mass": 0.02}, "still finding more mass"),
        (MATCHED | {"log_mass": 0, "leaves": 9}, MATCHED | {"log_mass": 0}, "still finding more mass"),
        ({"climbs": 11}, {"climbs": 11, "calls": 180}, "too few calls to search"),
        ({"climbs": 11}, {"climbs": 11, "origin": "supplied"}, "too few calls to search"),
        ({"scans": [SCAN | {"coverage": 4.9}]}, {"scans": [SCAN | {"coverage": 5.0}]}, "too coarse"),
        ({"leaves": 9, "log_mass": 3.1}, {"leaves": 9, "log_mass": 2.9}, "did not reach again"),
        ({"searched": False, "calls": 1499}, {"searched": False, "calls": 1500}, "too few calls to search"),
        ({"searched": False}, {"searched": False, "origin": "supplied"}, "too few calls to search"),
        ({"poorly_mapped": True}, {"poorly_mapped": False}, "still poor"),
        ({"copies_left_out": True}, {"copies_left_out": False}, "more copies"),
        ({"unseen_copies": 0.25}, {"unseen_copies": 0.15}, "the same share"),
    ],
)
def test_each_check_has_its_threshold(raised, near, words):
    [warning] = warnings_of(**raised)
    assert words in warning and "Raise budget to" in warning
    assert warnings_of(**near) == []


def test_a_warning_gives_the_outlook_the_parameter_and_a_budget():
    [warning] = warnings_of(scans=[SCAN | {"coverage": 1.0}])
    assert "may be far too low" in warning and "'period'" in warning and "budget to 50,000" in warning
    [warning] = warnings_of(still_rising=True)
    assert "The trouble is in 'period'" in warning and "budget to 40,000" in warning


def test_cells_that_were_never_counted_are_given_no_number():
    [warning] = warnings_of(scans=[SCAN | {"cells": 8e5**3, "coverage": 0.0}])
    assert "peaks in many separate places" in warning
