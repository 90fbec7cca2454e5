import csv
import io
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from tests.results.made import bare_result
from tqpipe.errors import TQError
from tqpipe.results.comparison import compare


@pytest.mark.parametrize("shift", [0, 1e7, -1e7])
def test_two_models_match_the_closed_form(shift):
    comparison = compare({"a": bare_result(shift, 3e-4), "b": bare_result(shift + math.log(3), 4e-4)})
    assert comparison.ranking == ["b", "a"]
    assert comparison.log_bayes_factor("b", "a") == pytest.approx((math.log(3), 5e-4))
    assert comparison.probability("b") == pytest.approx((0.75, 0.75 * 0.25 * 5e-4), rel=1e-3)
    assert "3.0000 ± 0.0015 for b against a" in str(comparison)


def test_priors_move_the_probabilities_and_leave_the_bayes_factor():
    comparison = compare({"a": bare_result(0), "b": bare_result(math.log(3))}, {"b": 1, "a": 9})
    assert comparison.best == "a"
    assert comparison.probability("a").value == pytest.approx(0.75)
    assert comparison.log_bayes_factor("b", "a").value == pytest.approx(math.log(3))


@pytest.mark.parametrize("errors", [[0.02, 0.05, 0.01], [3.0, 1.0, 3.0]])
def test_probability_errors_match_simulation(errors):
    log_z = [0.0, -1.0, -2.5]
    comparison = compare({str(i): bare_result(log_z[i], errors[i]) for i in range(3)})
    simulated = softmax(np.random.default_rng(1).normal(log_z, errors, (50_000, 3)), axis=1)
    scatter = np.sqrt(np.mean((simulated - softmax(log_z)) ** 2, axis=0))
    assert [comparison.probability(name).error for name in "012"] == pytest.approx(scatter, rel=0.05)


@given(st.lists(st.floats(-1e7, 1e7), min_size=2, max_size=6))
def test_probabilities_sum_to_one_and_always_display(values):
    comparison = compare({f"m{i}": bare_result(value, 1e-7) for i, value in enumerate(values)})
    assert sum(comparison.probability(name).value for name in comparison.results) == pytest.approx(1)
    assert max(map(len, str(comparison).splitlines())) < 160


def test_one_unreliable_model_shows_in_every_form():
    comparison = compare({"good": bare_result(), "=bad<i>": bare_result(-9, warnings=["Stuck walkers."])})
    assert not comparison.reliable
    assert comparison.warnings == ["=bad<i>: Stuck walkers."]
    for form in (str(comparison), comparison._repr_html_(), comparison.to_json(), comparison.to_csv()):
        assert "Stuck walkers." in form
    assert "<i>" not in comparison._repr_html_()
    rows = list(csv.DictReader(io.StringIO(comparison.to_csv())))
    assert [(row["name"], row["reliable"]) for row in rows] == [("good", "True"), ("'=bad<i>", "False")]


def test_a_lead_within_the_errors_is_noted():
    assert "not settled" in compare({"a": bare_result(0, 0.1), "b": bare_result(0.2, 0.1)}).notes[0]
    assert not compare({"a": bare_result(0, 0.1), "b": bare_result(0.3, 0.1)}).notes


def test_missing_errors_stay_missing_and_zero_evidence_has_zero_probability():
    comparison = compare({"a": bare_result(0, math.nan), "b": bare_result(-1)})
    assert json.loads(comparison.to_json())["models"][1]["probability_err"] is None
    comparison = compare({"a": bare_result(-math.inf, math.nan), "b": bare_result(-1)})
    assert (comparison.probability("a"), comparison.probability("b")) == ((0, 0), (1, 0))
    assert "inf for b against a" in str(comparison)


@pytest.mark.parametrize(
    ("other", "priors", "message"),
    [
        ({}, None, "two or more"),
        ({"b": -3.0}, None, "not a result"),
        ({2: bare_result()}, None, "must be text"),
        ({"b": bare_result(math.nan)}, None, "no log Z"),
        ({"b": bare_result()}, {"a": 1}, "lacks 'b'"),
        ({"b": bare_result()}, {"a": 1, "B": 1}, "Did you mean 'b'"),
        ({"b": bare_result()}, {"a": 1, "b": -1}, "from 0 up"),
        ({"b": bare_result()}, [1, 1], "must map"),
        ({"b": bare_result(-math.inf)}, {"a": 0, "b": 1}, "zero evidence or zero prior"),
    ],
)
def test_bad_comparisons_name_the_cause(other, priors, message):
    with pytest.raises(TQError, match=message):
        compare({"a": bare_result(), **other}, priors)
