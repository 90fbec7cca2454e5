import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from tqpipe import Problem
from tqpipe.errors import BudgetError, LikelihoodError
from tqpipe.evaluation import progress
from tqpipe.evaluation.calls import block_edges
from tqpipe.evaluation.evaluator import Evaluator, open_evaluator

PRIOR = {"a": (0, 2), "b": (0, 4)}
POSITION = np.random.default_rng(0).random((100, 2))


def bowl(x):
    return -np.sum(x**2, axis=-1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_points_outside_the_prior_are_free_and_unrecorded(vectorized):
    evaluator = Evaluator(Problem(bowl, PRIOR, vectorized=vectorized), 2)
    points = evaluator.evaluate([[0.5, 0.5], [1.5, 0.5], [np.nan, 0.5], [0.25, 0.25]])
    assert points.log_target.tolist() == [-5, -np.inf, -np.inf, -1.25]
    assert points.values[:, 0].tolist() == [-5, 0, 0, -1.25]
    assert evaluator([[2, 2]]).tolist() == [-np.inf]
    assert (evaluator.n_calls, evaluator.remaining) == (2, 0)
    assert evaluator.take_record().x.tolist() == [[1, 2], [0.5, 1]]
    assert len(evaluator.take_record()) == 0


def test_a_batch_beyond_the_budget_makes_no_call():
    evaluator = Evaluator(Problem(lambda x: pytest.fail("called"), PRIOR), 99)
    with pytest.raises(BudgetError, match="Raise budget"):
        evaluator(POSITION)


def test_given_parameters_are_used_exactly():
    points = Evaluator(Problem(lambda x: x[0], PRIOR), 1).evaluate([[0.5, 0.5]], x=[[1 + 1e-9, 2]])
    assert points.log_likelihood.tolist() == [1 + 1e-9]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_likelihood_that_alters_its_argument_and_reuses_its_output_corrupts_nothing(vectorized):
    buffer = np.empty(100)

    def careless(x):
        out = buffer[: x.size // 2]
        out[:] = bowl(x)
        x[:] = 0
        return out

    evaluator = Evaluator(Problem(careless, PRIOR, vectorized=vectorized), 100)
    evaluator(POSITION)[:] = 0
    record = evaluator.take_record()
    np.testing.assert_allclose(record.x, POSITION * [2, 4])
    assert np.array_equal(record.log_target, bowl(record.x))


def test_numbers_and_arrays_of_one_number_may_be_mixed():
    problem = Problem(lambda x: np.array([1.0]) if x[0] > 1 else -np.inf, PRIOR)
    assert Evaluator(problem, 2)([[0.9, 0.5], [0.1, 0.5]]).tolist() == [1, -np.inf]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "NaN at a=1.0"),
        (np.inf, r"\+inf at a=1.0"),
        (np.ma.masked, "NaN"),
        (None, "None"),
        ([1, 2], "shape"),
    ],
)
def test_bad_returns_are_named(value, message):
    with pytest.raises(LikelihoodError, match=message):
        Evaluator(Problem(lambda x: value, PRIOR), 1)([[0.5, 0.5]])


def test_an_exception_comes_with_its_point_and_traceback():
    def fragile(x):
        return 1 / int(x[0] < 1)

    with pytest.raises(
        LikelihoodError, match=r"(?s)at a=1.5, b=2.0.*in fragile.*ZeroDivisionError"
    ) as caught:
        Evaluator(Problem(fragile, PRIOR), 2)([[0.25, 0.5], [0.75, 0.5]])
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_remembered_values_stand_in_once():
    counter = iter(range(10))
    evaluator = Evaluator(Problem(lambda x: next(counter), PRIOR), 3)
    x = np.array([[1.0, 2.0]])
    evaluator.remember(x, evaluator.call(x))
    assert evaluator.n_calls == 0
    assert evaluator([[0.5, 0.25], [0.5, 0.5], [0.5, 0.5]]).tolist() == [1, 0, 2]


def test_witnesses_are_the_best_of_the_first_batch_and_of_the_stage():
    evaluator = Evaluator(Problem(lambda x: x[0], PRIOR), 10)
    with evaluator.stage("Sampler", 0):
        evaluator([[0.125, 0.5], [0.5, 0.5], [0.25, 0.5], [0.375, 0.5]])
        evaluator([[0.75, 0.5], [0.625, 0.5]])
    assert evaluator.witnesses[1][:, 0].tolist() == [1, 0.75, 0.5, 1.5]


@given(st.integers(1, 3_000_000))
def test_blocks_cover_the_batch_evenly(n):
    edges = block_edges(n, vectorized=True)
    sizes = np.diff(edges)
    assert (edges[0], edges[-1]) == (0, n)
    assert np.ptp(sizes) <= 1 <= sizes.min()


def test_a_stage_runs_on_one_blas_thread_and_restores_the_setting():
    import scipy.linalg  # noqa: F401

    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with Evaluator(Problem(bowl, PRIOR), 1).stage("Sampler", 0):
            assert threads() <= {1}
        assert threads() == before


def test_a_log_gets_plain_lines_with_calls_rate_and_time_left(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    with (
        open_evaluator(Problem(bowl, PRIOR), 1000, progress=True) as evaluator,
        evaluator.stage("Integrate", 400),
    ):
        evaluator(POSITION)
        evaluator.status("round 2")
    log = capsys.readouterr().err
    assert "\r" not in log and "\x1b" not in log
    assert all(text in log for text in ("Integrate: 500/1,000 calls", "calls/s", "left, round 2", "done"))


def test_a_terminal_gets_a_bar_and_silence_is_the_default(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_BAR_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    for shown in (False, True):
        evaluator = Evaluator(Problem(bowl, PRIOR), 200, progress=shown)
        with evaluator.stage("Sampler", 0):
            evaluator(POSITION)
        output = capsys.readouterr().err
        assert ("\rSampler |" in output and "50%, 100/200 calls" in output) if shown else output == ""
