import numpy as np
import pytest

import tqpipe as tq
from tqpipe.readers.match import check_stored_values, match_parameters

ROWS, STORED = np.arange(3), np.array([-1.0, -4.0, -9.0])


def test_columns_match_by_name_not_by_place():
    chains = tq.read_chains({"Sigma": [1, 2], "theta.1": [3, 4], "other": [5, 6]})
    assert match_parameters(chains, ["theta[1]", "sigma"]).tolist() == [[3, 1], [4, 2]]
    with pytest.raises(tq.TQError, match="Did you mean 'Sigma'"):
        match_parameters(chains, ["sigmas"])


def test_names_that_differ_only_in_case_stay_apart():
    chains = tq.read_chains({"ab": [1, 2], "AB": [3, 4]})
    assert match_parameters(chains, ["AB", "ab"]).tolist() == [[3, 1], [4, 2]]
    with pytest.raises(tq.TQError, match="could mean any"):
        match_parameters(chains, ["Ab"])


def test_unnamed_columns_match_by_place_only_if_their_number_does():
    chains = tq.read_chains(np.array([[1, 2], [3, 4]]))
    assert match_parameters(chains, ["x1", "x0"]).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(tq.TQError, match="2 unnamed columns"):
        match_parameters(chains, ["a"])


def test_stored_likelihoods_are_checked():
    chains = tq.read_chains({"a": [1, 2, 3], "logl": STORED})
    assert check_stored_values(chains, ROWS, STORED + 1e-4) == []
    assert "plus 7" in check_stored_values(chains, ROWS, STORED - 7)[0]
    for fresh in (-STORED, 2 * STORED, np.full(3, -np.inf)):
        with pytest.raises(tq.TQError, match="not the problem's"):
            check_stored_values(chains, ROWS, fresh)


def test_a_stored_density_is_compared_with_likelihood_and_prior():
    chains = tq.read_chains({"a": [1, 2, 3], "log_prob": STORED})
    assert check_stored_values(chains, ROWS, STORED / 2, STORED / 2) == []
    assert "another model" in check_stored_values(chains, ROWS, STORED, STORED)[0]
