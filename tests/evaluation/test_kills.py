import os

import pytest

from recipes.benchmarks.kills import Kill, resumed, uninterrupted


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.slow
def test_a_run_killed_by_each_signal_ends_as_if_left_alone():
    reference = uninterrupted("emcee")
    kills = [
        Kill("SIGINT", "Sampler", 0.15),
        Kill("SIGTERM", "ActiveRefine", 0.05),
        Kill("SIGKILL", "Integrate", 0.05, workers=2),
    ]
    landed, run = resumed("emcee", kills)
    assert landed[0] is not None
    assert run.digest == reference.digest
    # A kill loses at most 0.2 s of serial calls or four tasks of a pool; starting afresh would lose more.
    assert run.calls - reference.calls < reference.calls / 2
