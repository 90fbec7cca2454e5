"""What every backend must do."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from tqpipe import Problem
from tqpipe.errors import LikelihoodError
from tqpipe.evaluation.evaluator import open_evaluator
from tqpipe.samplers.dynesty import Dynesty
from tqpipe.samplers.emcee import Emcee
from tqpipe.samplers.given import Given
from tqpipe.samplers.tempered import Tempered
from tqpipe.samplers.uniform import Uniform

# A normal likelihood of width 0.5 about (1, 0) gives this posterior.
MEAN, SD = np.array([0.8, 0.0]), np.array([0.2**0.5, 0.5])
BACKENDS = {
    "tempered": Tempered(),
    "given": Given(samples=np.random.default_rng(0).normal(MEAN, SD, (1000, 2))),
    "emcee": Emcee(),
    "dynesty": Dynesty(nlive=40),
    "dynesty-dynamic": Dynesty(nlive=40, dynamic=True, method="rwalk"),
    "sobol": Uniform(),
    "random": Uniform(method="random"),
}
PRIORS = {
    "marginals": {"prior": {"a": stats.norm(0, 1), "b": (-3, 3)}},
    "transform": {
        "prior_transform": lambda u: np.stack([stats.norm.ppf(u[..., 0]), 6 * u[..., 1] - 3], axis=-1),
        "names": ["a", "b"],
    },
    "density": {
        "log_prior": lambda x: -0.5 * x[..., 0] ** 2 - math.log(6 * math.sqrt(2 * math.pi)),
        "bounds": [(-math.inf, math.inf), (-3, 3)],
    },
}


def bell(x):
    return -2 * ((x[..., 0] - 1) ** 2 + x[..., 1] ** 2)


@pytest.fixture(params=BACKENDS)
def backend(request):
    return BACKENDS[request.param]


def sample(backend, function=bell, calls=400, prior="marginals", seed=0, **parallel):
    problem = Problem(function, vectorized=True, **PRIORS[prior])
    with open_evaluator(problem, 100_000, **parallel) as evaluator:
        return backend.sample(evaluator, calls, np.random.default_rng(seed)), evaluator


@pytest.mark.parametrize("prior", PRIORS)
def test_weighted_draws_have_the_posteriors_moments(backend, prior):
    draws, evaluator = sample(backend, calls=4000, prior=prior)
    x = evaluator.problem.prior.to_x(draws.position)
    mean = np.average(x, axis=0, weights=draws.weight)
    sd = np.average((x - mean) ** 2, axis=0, weights=draws.weight) ** 0.5
    # Every backend has about 100 independent draws or more, so these are over 3 standard errors.
    assert np.all(np.abs(mean - MEAN) < 0.35 * SD)
    assert sd == pytest.approx(SD, rel=0.25)
    assert draws.posterior != isinstance(backend, Uniform)
    assert not draws.warnings


@pytest.mark.parametrize("calls", [60, 333])
def test_calls_are_a_hard_cap_and_every_draw_was_evaluated(backend, calls, capsys):
    sizes = []

    def walled(x):
        sizes.append(len(x))
        return np.where(x[:, 1] > 0, 10 * bell(x), -np.inf)

    draws, evaluator = sample(backend, walled, calls)
    record = evaluator.take_record()
    assert sum(sizes) == evaluator.n_calls <= calls
    possible = {row.tobytes() for row in record.position[record.log_target > -np.inf]}
    assert len(draws.position) > 2 and all(row.tobytes() in possible for row in draws.position)
    assert np.all(draws.weight > 0)
    assert capsys.readouterr() == ("", "")


def test_the_seed_alone_decides_the_draws(backend):
    before = np.random.get_state()[1:3]  # noqa: NPY002
    with ThreadPoolExecutor(3) as threads:
        pooled = sample(backend, executor=threads)[0]
    assert np.array_equal(sample(backend)[0].position, pooled.position)
    assert not np.array_equal(sample(backend, seed=1)[0].position, pooled.position)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@pytest.mark.parametrize("shift", [-1e7, 1e7])
def test_a_constant_in_the_likelihood_changes_nothing(backend, shift):
    plain, shifted = sample(backend)[0], sample(backend, lambda x: bell(x) + shift)[0]
    means = [np.average(draws.position, axis=0, weights=draws.weight) for draws in (plain, shifted)]
    assert means[0] == pytest.approx(means[1], abs=1e-4)


def test_a_late_nan_stops_the_run(backend):
    seen = []

    def tiring(x):
        seen.extend(x)
        return bell(x) * (np.nan if len(seen) > 200 else 1)

    with pytest.raises(LikelihoodError, match="NaN at a="):
        sample(backend, tiring)


def test_a_likelihood_of_zero_gives_no_draws_and_a_flat_one_many(backend):
    assert len(sample(backend, lambda x: np.full(len(x), -1e300))[0].position) == 0
    assert len(sample(backend, lambda x: np.zeros(len(x)))[0].position) >= 40


def test_one_dimension_works(backend):
    if isinstance(backend, Given):
        backend = Given(samples=np.random.default_rng(0).normal(0, 0.1, 200))
    with open_evaluator(Problem(lambda x: -50 * x[0] ** 2, {"a": (-1, 1)}), 1500) as evaluator:
        draws = backend.sample(evaluator, 1500, np.random.default_rng(0))
    x = evaluator.problem.prior.to_x(draws.position)[:, 0]
    assert np.average(x**2, weights=draws.weight) ** 0.5 == pytest.approx(0.1, rel=0.35)
