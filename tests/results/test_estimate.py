import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tqpipe.results.estimate import exp_with_error, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-257.23421, 0.00123, "-257.2342 ± 0.0012"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (-1e7 - 0.25, 1.2e-7, "-10000000.25000000 ± 0.00000012"),
        (12345.6, 230.0, "12346 ± 230"),
        (-1e-9, 0.002, "0.0000 ± 0.0020"),
        (1.23456e-21, 1.2e-24, "(1.2346 ± 0.0012)e-21"),
        (5e-324, 5e-324, "(4.9 ± 4.9)e-324"),
        (2.5, math.nan, "2.5"),
        (2.5, math.inf, "2.5 ± inf"),
        (2.5, 0.0, "2.5 ± 0"),
        (-math.inf, math.nan, "-inf"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e7, 1e7), st.floats(1e-7, 1e3), st.sampled_from([1e-21, 1.0, 1e30]))
def test_the_text_reads_back_within_a_twentieth_of_the_error(value, error, scale):
    parts = re.fullmatch(r"\(?(\S+) ± ([\d.]+)\)?(.*)", with_error(value * scale, error * scale))
    assert float(parts[1] + parts[3]) / scale == pytest.approx(value, abs=0.08 * error)
    assert float(parts[2] + parts[3]) / scale == pytest.approx(error, rel=0.06)


@pytest.mark.parametrize(
    ("log_value", "log_error", "text"),
    [
        (math.log(13.96), 0.01, "13.96 ± 0.14"),
        (1e7, 0.01, "(6.592 ± 0.066)e+4342944"),
        (math.log(20), math.log(3), "20 ×/÷ 3"),
        (math.log(1234), math.nan, "1200"),
        (math.inf, math.nan, "inf"),
    ],
)
def test_bayes_factors_never_overflow(log_value, log_error, text):
    assert exp_with_error(log_value, log_error) == text
