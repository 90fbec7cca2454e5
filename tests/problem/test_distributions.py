"""SciPy's distributions as priors, against their own densities and exact evidences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete

import tqpipe as tq
from tqpipe.evaluation.evaluator import Evaluator
from tqpipe.problem.distribution import read_distributions
from tqpipe.problem.marginal_prior import MarginalPrior

# Their densities or quantiles take milliseconds a point.
SLOW = {"dpareto_lognorm", "gausshyper", "genhyperbolic", "geninvgauss", "irwinhall", "ksone", "kstwo"}
SLOW |= {"levy_stable", "norminvgauss", "studentized_range"}
CONTINUOUS = {
    name: getattr(stats, name)(*shapes) for name, shapes in distcont if name not in SLOW | {"vonmises"}
}


class Parabola(stats.rv_continuous):
    def _pdf(self, x):
        return 0.75 * (1 - x**2)


CONTINUOUS |= {
    "half of a normal": stats.truncnorm(0, np.inf, loc=2, scale=3),
    "far tail of a normal": stats.truncnorm(-np.inf, -3),
    "wide log-uniform": stats.loguniform(1e-30, 1e30),
    "own density": Parabola(a=-1, b=1),
    "histogram": stats.rv_histogram(([1, 0, 5, 2], [0, 1, 2, 4, 8]), density=False),
    "new truncated": stats.truncate(stats.Normal(), 0),
    "new transformed": 3 * stats.exp(stats.Normal()) + 1,
    "new from old": stats.make_distribution(stats.gamma)(a=2.5),
    "new mixture": stats.Mixture([stats.Normal(mu=-2, sigma=0.5), stats.Normal(mu=2)], weights=[0.3, 0.7]),
}


def normal_at(centre, width):
    return lambda x: np.sum(-0.5 * ((x - centre) / width) ** 2 - np.log(width * np.sqrt(2 * np.pi)), axis=1)


def assert_right(result, exact, within=0.01):
    assert result.reliable, result.warnings
    assert abs(result.log_z - exact) < within


def assert_follows_its_density(distribution):
    prior, step = MarginalPrior({"a": distribution}, ()), 1e-4
    score = np.linspace(-min(prior.reach[0, 0], 15), min(prior.reach[1, 0], 15), 41)[1:-1, None] + 0.003
    behind, x, ahead = np.split(prior.to_x(np.concatenate([score - step, score, score + step])), 3)
    assert prior.reach.min() > 8 and np.all(np.diff(x[:, 0]) >= 0)
    resolved = (ahead - behind > 1e6 * np.spacing(np.abs(x))) & (np.abs(x) > 1e-90) & (np.abs(x) < 1e90)
    density = np.log((ahead - behind)[resolved] / (2 * step)) + distribution.logpdf(x[resolved])
    np.testing.assert_allclose(density, stats.norm.logpdf(score[resolved]), atol=2e-3)
    np.testing.assert_allclose(prior.to_position(x[resolved][:, None])[:, 0], score[resolved], atol=1e-5)


@pytest.mark.parametrize("name", [name for name in CONTINUOUS if name != "uniform"])
def test_every_distribution_is_followed_far_into_both_tails(name):
    assert_follows_its_density(CONTINUOUS[name])


@settings(max_examples=20)
@given(
    st.sampled_from(["gamma", "invgamma", "t", "lognorm", "weibull_min", "skewnorm", "rice"]),
    st.floats(-1.5, 1.5),
    st.floats(-25, 25),
)
def test_any_shape_and_scale_is_followed(family, log_shape, log_scale):
    assert_follows_its_density(getattr(stats, family)(10**log_shape, scale=10**log_scale))


@pytest.mark.parametrize(
    "distribution",
    [getattr(stats, name)(*shapes) for name, shapes in distdiscrete if isinstance(name, str)]
    + [
        stats.randint(0, 10**9),
        stats.poisson(4, loc=-2),
        stats.rv_discrete(values=([-1, 0.5, 7], [0.2, 0.3, 0.5])),
    ],
)
def test_every_discrete_value_has_its_share_of_the_axis(distribution):
    prior = MarginalPrior({"k": distribution}, ())
    assert prior.discrete.tolist() == prior.boxed.tolist() == [True]
    unit = np.c_[[1e-6, 0.0113, 0.3141, 0.5213, 0.9317, 0.9991]]
    x = prior.to_x(unit)
    assert np.array_equal(x, distribution.ppf(unit))
    assert np.array_equal(prior.to_x(prior.to_position(x)), x)
    assert np.isnan(prior.to_position(x + 0.25)).all()


@pytest.mark.parametrize(
    ("distribution", "value"),
    [(stats.poisson(3), 120), (stats.binom(100, 0.5), 100), (stats.binom(100, 0.5), 0)],
)
def test_a_discrete_value_far_in_a_tail_has_its_own_probability(distribution, value):
    steps = MarginalPrior({"k": distribution}, ())._stepped[0][0]
    start, middle, end = steps.to_unit(np.full(3, float(value)), np.array([0.25, 0.5, 0.75]))
    found = np.log(2 * (end - start)) + steps.log_density(np.array([middle]))[0]
    assert found == pytest.approx(distribution.logpmf(value), abs=1e-6)


def test_a_long_discrete_tail_keeps_its_mass():
    ((value,),) = MarginalPrior({"k": stats.zipf(1.5)}, ()).to_x(np.array([[1 - 1e-5]]))
    assert special.zeta(1.5, value) / special.zeta(1.5) == pytest.approx(1e-5, rel=1e-3)


def test_a_density_that_is_not_normalised_is_refused():
    class Doubled(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * np.exp(-x)

    with pytest.raises(tq.TQError, match="integrates to one"):
        MarginalPrior({"a": Doubled(a=0)}, ())


@pytest.mark.parametrize(
    "distribution",
    [
        stats.dirichlet([0.7, 2, 5]),
        stats.multivariate_normal([1, -2, 0], [[2, 1, 0], [1, 3, -1], [0, -1, 1]]),
        stats.multivariate_t([1, -2, 0], [[2, 1, 0], [1, 3, -1], [0, -1, 1]], df=3),
    ],
)
def test_multivariate_priors_have_their_own_density_and_slopes(distribution):
    weights = np.array([1.0, -2.0, 0.5, 3.0])
    problem = tq.Problem(lambda x: x @ weights, {"c": 4.0, "v": distribution}, gradient=lambda x: weights)
    prior, evaluator = problem.prior, Evaluator(problem, 100)
    position = np.random.default_rng(0).normal(size=(5, prior.ndim))
    x = prior.to_x(position)
    expected = [distribution.logpdf(row[1:]) for row in prior.layout.expand(x)]
    np.testing.assert_allclose(prior.log_density_of_x(position), expected, atol=1e-8)
    np.testing.assert_allclose(prior.to_position(x), position, atol=1e-7)
    slopes = [
        (evaluator(position + step) - evaluator(position - step)) / 2e-6 for step in 1e-6 * np.eye(prior.ndim)
    ]
    np.testing.assert_allclose(evaluator.with_gradient(position)[1], np.transpose(slopes), atol=1e-5)


def test_evidence_nine_deviations_into_a_truncated_normal():
    problem = tq.Problem(normal_at(9, 0.1), {"a": stats.truncnorm(0, np.inf)}, vectorized=True)
    assert_right(tq.evidence(problem, 3000, seed=1), np.log(2) + stats.norm.logpdf(9, 0, np.hypot(1, 0.1)))


def test_evidence_under_a_dirichlet_from_nothing_and_from_whole_samples():
    counts, alpha = np.array([80, 15, 0, 5]), np.array([1, 2, 0.5, 1])
    problem = tq.Problem(lambda x: np.log(x) @ counts, {"p": stats.dirichlet(alpha)}, vectorized=True)
    exact = (
        np.sum(special.gammaln(alpha + counts) - special.gammaln(alpha))
        + special.gammaln(4.5)
        - special.gammaln(104.5)
    )
    result = tq.evidence(problem, 4000, seed=1)
    assert_right(result, exact)
    np.testing.assert_allclose(result.summary()["mean"], (alpha + counts) / 104.5, atol=1e-3)
    assert result.posterior()["p"].shape[1] == 4
    assert_right(tq.evidence(problem, 3000, seed=2, samples=result.resample(300)), exact)


@pytest.mark.parametrize(("count", "family"), [(0, "gamma"), (12, "invgamma")])
def test_evidence_under_a_vague_gamma(count, family):
    def log_likelihood(x):
        rate = x[:, 0] if family == "gamma" else 1 / x[:, 0]
        return count * np.log(rate) - 3 * rate

    prior = stats.gamma(0.001, scale=1000) if family == "gamma" else stats.invgamma(0.001, scale=0.001)
    exact = (
        special.gammaln(count + 0.001)
        - special.gammaln(0.001)
        + 0.001 * np.log(0.001)
        - (count + 0.001) * np.log(3.001)
    )
    assert_right(tq.evidence(tq.Problem(log_likelihood, {"a": prior}, vectorized=True), 4000, seed=1), exact)


def test_a_von_mises_angle_is_periodic_and_its_samples_wrap():
    problem = tq.Problem(lambda x: -30 * np.cos(x[:, 0]), {"phi": stats.vonmises(2)}, vectorized=True)
    draws = np.random.default_rng(0).normal(np.pi, 0.2, (300, 1))
    for result in (tq.evidence(problem, 2000, seed=1), tq.evidence(problem, 2000, seed=1, samples=draws)):
        assert_right(result, np.log(special.i0(28) / special.i0(2)))
        summary = result.summary().isel(parameter=0)
        assert abs(summary["mean"]) == pytest.approx(np.pi, abs=0.01)
        assert summary["sd"] == pytest.approx(28**-0.5, rel=0.04)


def test_evidence_with_discrete_and_fixed_parameters():
    prior = {"k": stats.poisson(3), "fixed": 1.2, "b": stats.Normal(mu=0, sigma=3)}
    problem = tq.Problem(normal_at(1, 0.8), prior, vectorized=True)
    terms = stats.poisson.pmf(np.arange(40), 3) * stats.norm.pdf(np.arange(40), 1, 0.8)
    exact = np.log(terms.sum()) + stats.norm.logpdf(1.2, 1, 0.8) + stats.norm.logpdf(1, 0, np.hypot(3, 0.8))
    result = tq.evidence(problem, 4000, seed=1)
    assert_right(result, exact)
    assert result.expectation(lambda x: x[0] == 1).value == pytest.approx(terms[1] / terms.sum(), abs=0.02)
    assert_right(tq.evidence(problem, 4000, seed=2, samples=result.resample(400)), exact)
    assert problem.prior.describe() == {"k": "poisson(3)", "fixed": "fixed at 1.2", "b": str(prior["b"])}


def test_modes_are_listed_in_the_model_s_own_variables():
    def humps(x):
        return np.logaddexp(
            normal_at(-2, 0.1)(x[:, 1:]) + np.log(0.3), normal_at(3, 0.1)(x[:, 1:]) + np.log(0.7)
        )

    result = tq.evidence(tq.Problem(humps, {"held": 7, "a": (-5, 5)}, vectorized=True), 2000, seed=1)
    modes = result.modes.sortby("share")
    np.testing.assert_allclose(modes["share"], [0.3, 0.7], atol=0.02)
    np.testing.assert_allclose(modes["x"].sel(parameter=["held", "a"]), [[7, -2], [7, 3]], atol=0.05)
    assert "modes    2, with" in repr(result)


def test_samples_of_a_single_discrete_parameter_are_enough():
    problem = tq.Problem(normal_at(1, 0.5), {"k": stats.randint(0, 4)}, vectorized=True)
    terms = stats.norm.pdf(np.arange(4), 1, 0.5)
    draws = np.random.default_rng(0).choice(4, 300, p=terms / terms.sum())
    assert_right(tq.evidence(problem, 2000, seed=1, samples=draws), np.log(terms.mean()))


@settings(max_examples=10)
@given(
    st.integers(5, 14),
    st.sampled_from([1, -1]),
    st.sampled_from([1, 2]),
    st.sampled_from([(0, 1), (0, None), (None, 0), (None, None)]),
)
def test_ordered_parameters_are_drawn_in_order(size, direction, stride, bounds):
    chain = np.arange(0, size * stride, stride)[::direction]

    def log_prior(x):
        return np.where((np.diff(x[:, chain], axis=1) > 0).all(axis=1), -0.5 * np.sum(x**2, axis=1), -np.inf)

    prior = tq.Problem(np.sum, log_prior=log_prior, bounds=[bounds] * size * stride, vectorized=True).prior
    position = prior.from_unit(np.random.default_rng(0).random((50, prior.ndim)))
    assert np.isfinite(prior.log_density(position)).all()
    np.testing.assert_allclose(prior.to_position(prior.to_x(position)), position, atol=1e-6)


def test_evidence_of_eight_ordered_parameters():
    def log_prior(x):
        return np.where((np.diff(x, axis=1) > 0).all(axis=1), special.gammaln(9), -np.inf)

    problem = tq.Problem(
        normal_at(np.linspace(0.1, 0.9, 8), 0.01), log_prior=log_prior, bounds=[(0, 1)] * 8, vectorized=True
    )
    assert_right(tq.evidence(problem, 8000, seed=1), special.gammaln(9), 0.02)


def test_a_transform_may_return_the_same_array_each_time():
    out = np.empty(2)

    def transform(u):
        out[:] = 10 * u - 5
        return out

    prior = tq.Problem(np.sum, prior_transform=transform, names=["a", "b"]).prior
    assert prior.to_x(np.array([[0.1, 0.2], [0.5, 1.0]])).tolist() == [[-4, -3], [0, 5]]


@pytest.mark.parametrize("prior", [stats.gamma(2.5), stats.beta(2, 3), stats.norm(), stats.truncnorm(-1, 2)])
def test_quantiles_without_scipys_checks_are_scipys(prior):
    chance, own = np.array([[1e-12, 0.01], [0.3, 0.5]]), read_distributions("x", prior).item()
    np.testing.assert_allclose(own.quantile(chance, upper=False), prior.ppf(chance), rtol=1e-12)
    np.testing.assert_allclose(own.quantile(chance, upper=True), prior.isf(chance), rtol=1e-12)
