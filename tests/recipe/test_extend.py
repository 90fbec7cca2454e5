import numpy as np
import pytest

import tqpipe as tq
from tests.recipe.toy import cached, same

LOG_Z = np.log(2 * np.pi / 16**2)


def normal(shift=0.0, edge=8):
    prior = {"a": (-edge, edge), "b": (-8, 8)}
    return tq.Problem(lambda x: shift - 0.5 * np.sum(x**2, axis=1), prior, vectorized=True)


@pytest.fixture(scope="module")
def result():
    return tq.preset("default").run(normal(), seed=1, budget=2000)


def test_more_calls_are_pooled_with_the_earlier_ones(result, tmp_path):
    result.save(tmp_path / "result.nc")
    once = tq.load(tmp_path / "result.nc").extend(normal(), 4000, cache=tmp_path)
    twice = once.extend(normal(), 20_000)
    assert result.log_z_err > once.log_z_err > twice.log_z_err
    assert abs(twice.log_z - LOG_Z) < 4 * twice.log_z_err
    assert result.n_calls < once.n_calls <= result.n_calls + 4000
    assert sum(row["calls"] for row in twice.record["stages"]) == twice.n_calls
    assert twice.datasets["Sampler"].identical(result.datasets["Sampler"])
    again = result.extend(normal(), 4000, cache=tmp_path)
    assert cached(again)[-2:] == [True, True]
    assert same(again, once)


@pytest.mark.parametrize("other", [normal(shift=0.01), normal(edge=9), tq.Problem(abs, {"c": (0, 1)})])
def test_another_problem_is_refused(result, other):
    with pytest.raises(tq.TQError, match="problem that it came from"):
        result.extend(other, 1000)


def test_a_rule_without_fresh_points_is_refused(result):
    stages = [tq.Sampler("uniform"), tq.TreeBuild(charts="prior"), tq.Integrate(rule="mean")]
    with pytest.raises(tq.TQError, match="can be extended"):
        tq.Recipe(*stages).run(normal(), seed=1, budget=500).extend(normal(), 1000)
