import errno

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tqpipe import Problem
from tqpipe.errors import LikelihoodError
from tqpipe.evaluation.evaluator import Evaluator
from tqpipe.evaluation.journal import Journal, read_journal

BATCHES = np.random.default_rng(0).random((5, 64, 2))


class Counted:
    """Its values depend on the size of the block, as a matrix product's rounding may."""

    def __init__(self, stop_after=np.inf, fault=RuntimeError):
        self.calls, self.stop_after, self.fault = 0, stop_after, fault

    def __call__(self, x):
        if self.calls >= self.stop_after:
            raise self.fault
        self.calls += x.size // 2
        return x.sum(axis=-1) + x.size


def run(function, path, vectorized=False, batches=BATCHES):
    evaluator = Evaluator(Problem(function, {"a": (0, 1), "b": (0, 1)}, vectorized=vectorized), 1000)
    with evaluator.stage("Sampler", 7, path):
        values = np.concatenate([evaluator(batch) for batch in batches])
    assert evaluator.n_calls == 7 + len(values)
    return values


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("fault", "seen"), [(RuntimeError, LikelihoodError), (KeyboardInterrupt,) * 2])
def test_an_interrupted_stage_repeats_no_finished_call(tmp_path, vectorized, fault, seen):
    first, second = Counted(150, fault), Counted()
    with pytest.raises(seen):
        run(first, tmp_path / "journal", vectorized)
    assert np.array_equal(run(second, tmp_path / "journal", vectorized), run(Counted(), None, vectorized))
    assert first.calls + second.calls == 320


def test_a_noisy_likelihood_is_replayed_call_by_call(tmp_path):
    noise = np.random.default_rng(1)
    twice = [BATCHES[0], BATCHES[0]]
    values = run(lambda x: noise.random(), tmp_path / "journal", batches=twice)
    assert len(set(values)) == 128
    assert np.array_equal(run(Counted(0), tmp_path / "journal", batches=twice), values)


def test_calls_at_other_points_are_not_replayed(tmp_path):
    run(Counted(), tmp_path / "journal")
    moved = BATCHES[::-1]
    assert np.array_equal(
        run(Counted(), tmp_path / "journal", batches=moved), run(Counted(), None, batches=moved)
    )
    assert np.array_equal(read_journal(tmp_path / "journal")[0], moved.reshape(-1, 2))


def test_a_nan_is_not_replayed(tmp_path):
    with pytest.raises(LikelihoodError, match="NaN"):
        run(lambda x: np.nan, tmp_path / "journal")
    assert np.isfinite(run(Counted(), tmp_path / "journal")).all()


@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7), cut=st.booleans())
def test_damage_costs_calls_but_never_changes_a_value(tmp_path_factory, place, bit, cut):
    path = tmp_path_factory.mktemp("damaged") / "journal"
    expected = run(Counted(), path, vectorized=True)
    data = bytearray(path.read_bytes())
    at = int(place * len(data))
    data[at] ^= 1 << bit
    path.write_bytes(data[:at] if cut else data)
    again = Counted()
    assert np.array_equal(run(again, path, vectorized=True), expected)
    assert 0 < again.calls <= (320 - 64 * int(5 * at / len(data)) if cut else 64)
    assert np.array_equal(run(Counted(0), path, vectorized=True), expected)


def test_two_writers_can_share_a_journal(tmp_path):
    writers = [Journal(tmp_path / "journal"), Journal(tmp_path / "journal")]
    for number in range(6):
        writers[number % 2].append(np.array([number]), np.full((1, 2), number), np.full((1, 3), -number))
    for writer in writers:
        writer.close()
    assert read_journal(tmp_path / "journal")[1][:, 2].tolist() == [0, -1, -2, -3, -4, -5]


def test_a_full_disk_is_reported_once_and_the_run_goes_on(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Journal, "_write", full)
    with pytest.warns(UserWarning, match="No space left") as caught:
        values = run(Counted(), tmp_path / "journal")
    assert len(caught) == 1
    assert np.array_equal(values, run(Counted(), None))


def test_format_1_is_read(tmp_path):
    record = "54514a31 01000000 01000000 01000000 0000000000000000 000000000000e03f 00000000000000c0 51b8edc9"
    (tmp_path / "journal").write_bytes(bytes.fromhex(record))
    assert [part.tolist() for part in read_journal(tmp_path / "journal")] == [[[0.5]], [[-2.0]]]
