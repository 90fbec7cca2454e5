import numpy as np
from scipy import stats

from tests.maths.explore.test_scouting import normal
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.quadrature import batch
from tqpipe.maths.quadrature.allocation import volume_shares
from tqpipe.maths.trees.forest import Forest
from tqpipe.problem.space import Space

NDIM, RUNS = 6, 30
SPACE = Space(np.zeros(NDIM, dtype=bool))
PROPOSAL = Proposal.around(Mixture.of([normal(np.zeros(NDIM), 0.15 * np.eye(NDIM))]), SPACE)


def errors(log_integrand, log_z):
    """The true and the stated relative errors of some batches."""
    forest = Forest.stumps(len(PROPOSAL.mixture.charts), NDIM)
    parts = forest, volume_shares(PROPOSAL, forest), lambda x: (log_integrand(x), np.ones((len(x), 1))), SPACE
    done = [
        batch.integrate_batch(PROPOSAL, *parts, 4096, np.random.default_rng(seed)) for seed in range(RUNS)
    ]
    return np.array([np.exp(own.log_scale - log_z) * np.r_[own.value, own.error] - [1, 0] for own in done]).T


def test_shells_halve_the_error_on_a_plateau_and_keep_it_honest(monkeypatch):
    def ball(x):
        return np.where(np.sum(x**2, axis=1) < 1, 0.0, -np.inf)

    true, stated = errors(ball, np.log(np.pi**3 / 6))
    assert abs(true.mean()) < 3 * true.std() / np.sqrt(RUNS)
    assert 0.6 < np.sqrt(np.mean((true / stated) ** 2)) < 1.4
    monkeypatch.setattr(batch, "sums_by_shell", lambda *_: None)
    assert np.median(stated) < 0.6 * np.median(errors(ball, np.log(np.pi**3 / 6))[1])


def test_a_misfit_that_cuts_across_the_shells_is_left_to_the_plain_control(monkeypatch):
    shifted = stats.multivariate_normal(np.r_[0.1, np.zeros(NDIM - 1)], 0.15)
    true, _ = errors(shifted.logpdf, 0.0)
    monkeypatch.setattr(batch, "sums_by_shell", lambda *_: None)
    assert np.array_equal(true, errors(shifted.logpdf, 0.0)[0])
