"""The benchmark's exact evidences and exact draws, checked by other routes than made them."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import tqpipe as tq
from recipes.benchmarks.bridge import bridge_estimate
from recipes.benchmarks.cases import densities
from recipes.benchmarks.cases.case import rejection
from recipes.benchmarks.cases.traps import SAMPLES, make_samples
from recipes.benchmarks.suite import CASES
from recipes.models import eight_schools, radiata

# One normal cannot bridge to these; the same density is checked in fewer dimensions.
BEYOND_BRIDGE = {"banana-20d", "banana-50d", "banana-100d"}


def product_rule(nodes, weights):
    """Return the points and weights of the tensor product of 1-D rules."""
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(nodes))
    return points, np.prod(np.meshgrid(*weights, indexing="ij"), axis=0).ravel()


def panels(edges, order=12):
    """Return a composite Gauss-Legendre rule."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    low, width = np.asarray(edges)[:-1, None], np.diff(edges)[:, None]
    return (low + width * (nodes + 1) / 2).ravel(), (width * weights / 2).ravel()


@pytest.mark.parametrize("name", [name for name in CASES if name not in BEYOND_BRIDGE])
def test_draws_likelihood_and_evidence_agree(name):
    case = CASES[name]
    log_z, error = bridge_estimate(case.problem(), case.draws(3_000, seed=1), 9_000, seed=1)
    assert abs(log_z - case.log_z) < 4 * error < 1


@pytest.mark.parametrize("name", [name for name in CASES if name != "schools-centred"])
def test_peers_are_given_the_same_prior(name):
    prior = CASES[name].problem().prior
    u = np.random.default_rng(0).random((20, prior.ndim))
    x = CASES[name].from_unit(u)
    np.testing.assert_allclose(x, prior.to_x(prior.from_unit(u)), rtol=1e-8, atol=1e-12)
    np.testing.assert_array_equal(x[0], CASES[name].from_unit(u[0]))


@pytest.mark.parametrize(
    ("name", "edges"),
    [
        ("bod", [np.linspace(0, 1, 31), np.r_[0, np.geomspace(1e-3, 1, 30)]]),
        ("banana-2d", [np.linspace(0.41, 0.59, 41), np.linspace(0.45, 1, 61)]),
        ("eggbox-2d", [np.linspace(0, 1, 91)] * 2),
        ("modes-2d", [np.linspace(0.04, 0.96, 81)] * 2),
    ],
)
def test_two_dimensional_evidences_by_quadrature(name, edges):
    case = CASES[name]
    u, weights = product_rule(*zip(*map(panels, edges), strict=True))
    log_z = special.logsumexp(case.problem().function(case.from_unit(u)), b=weights)
    assert log_z == pytest.approx(case.log_z, abs=1e-7)


def test_label_switching_by_quadrature():
    case = CASES["labels-3d"]
    t, step = np.linspace(-2.8, 2.8, 91, retstep=True)  # a trapezoid rule, stretched towards the tails
    x, weights = product_rule(
        [3 * np.sinh(t)] * 3, [3 * np.cosh(t) * step * stats.norm.pdf(3 * np.sinh(t), 0, 5)] * 3
    )
    assert special.logsumexp(case.problem().function(x), b=weights) == pytest.approx(case.log_z, abs=1e-6)


@pytest.mark.parametrize("name", ["pima-m1", "pima-m2"])
def test_pima_by_gauss_hermite(name):
    case, draws = CASES[name], CASES[name].draws(2_000, seed=0)
    ndim, factor = draws.shape[1], np.linalg.cholesky(np.cov(draws, rowvar=False))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    z, weights = product_rule([nodes] * ndim, [weights] * ndim)
    x = draws.mean(axis=0) + z @ factor.T
    values = case.problem().function(x) + stats.norm(0, 10).logpdf(x).sum(axis=1) + (z * z).sum(axis=1) / 2
    log_z = special.logsumexp(values, b=weights) + np.log(np.diag(factor)).sum()
    assert log_z == pytest.approx(case.log_z, abs=1e-4)  # what five nodes an axis can show


@pytest.mark.skipif(not radiata.DATA.is_file(), reason="the radiata pine data are not distributed")
@pytest.mark.parametrize("model", ["m1", "m2"])
def test_radiata_by_its_closed_form(model):
    design, strength = radiata.read(model)
    shape = 60_000 * (np.eye(len(strength)) + design.T @ np.diag([1 / 0.06, 1 / 6]) @ design)
    log_z = stats.multivariate_t([3000, 185] @ design, shape, df=6).logpdf(strength)
    assert log_z == pytest.approx(CASES[f"radiata-{model}"].log_z, abs=1e-7)


def test_radiata_without_its_data_says_what_to_do(monkeypatch, tmp_path):
    monkeypatch.setattr(radiata, "DATA", tmp_path / "absent.csv")
    with pytest.raises(tq.TQError, match="RADIATA_PINE_CSV"):
        _ = radiata.m1


def test_eight_schools_by_one_integral_over_tau():
    def integrand(tau):
        covariance = np.diag(eight_schools.STANDARD_ERROR**2 + tau**2) + 25
        return stats.multivariate_normal(cov=covariance).pdf(eight_schools.EFFECT) * stats.halfcauchy.pdf(
            tau, 0, 5
        )

    log_z = np.log(integrate.quad(integrand, 0, np.inf, epsabs=0, epsrel=1e-9)[0])
    assert log_z == pytest.approx(CASES["schools-centred"].log_z, abs=1e-7)


def test_shells_by_a_radial_integral():
    one = integrate.quad(lambda r: 8 * np.pi**2 / 3 * r**4 * stats.norm.pdf(r, 2, 0.1), 1, 3)[0]
    assert np.log(2 * one / 12**5) == pytest.approx(CASES["shells-5d"].log_z, abs=1e-7)
    on_shell = np.array([[3.5, 2, 0, 0, 0]])
    assert CASES["shells-5d"].problem().function(on_shell) == pytest.approx(stats.norm.logpdf(0, 0, 0.1))


def test_camel_includes_what_the_box_cuts_off():
    per_axis = integrate.quad(stats.norm(1 / 3, 200**-0.5).pdf, 0, 1, points=[1 / 3], epsabs=1e-13)[0]
    assert np.log(2 * per_axis**10) == pytest.approx(CASES["camel-10d"].log_z, abs=1e-9)


def test_student_cut_off_matches_the_share_of_draws_outside():
    n, rng = 400_000, np.random.default_rng(0)
    x = stats.multivariate_t(shape=np.diag(np.geomspace(0.3, 3, 6) ** 2), df=3).rvs(n, random_state=rng)
    expected = -n * np.expm1(CASES["student-6d"].log_z + 6 * np.log(200))
    assert abs((np.abs(x) > 100).any(axis=1).sum() - expected) < 4 * np.sqrt(expected) < expected


def test_densities_match_scipy():
    x = np.random.default_rng(0).normal(size=(50, 4))
    matrix = densities.rotation(4, seed=3) * [1, 2, 3, 4]
    a, b, v = x[:, ::2], x[:, 1::2], x[:, :1]
    funnel = stats.norm.logpdf(v[:, 0]) + stats.norm.logpdf(x[:, 1:], 0, np.exp(v)).sum(axis=1)
    normal = stats.multivariate_normal(np.ones(4), matrix @ matrix.T)
    for density, expected in [
        (densities.Affine(densities.Normal(4), matrix, 1.0), normal.logpdf(x)),
        (densities.StudentT(4, 3), stats.multivariate_t(shape=np.eye(4), df=3).logpdf(x)),
        (densities.Banana(4), (stats.norm.logpdf(a) + stats.norm.logpdf(b, a**2, 0.5)).sum(axis=1)),
        (densities.Funnel(4), funnel),
    ]:
        np.testing.assert_allclose(density.log_pdf(x), expected, rtol=1e-10)
    assert densities.Ball(4).log_pdf(np.zeros((1, 4))) == pytest.approx(-np.log(np.pi**2 / 2))


def test_rejection_refuses_an_envelope_that_is_too_low():
    draw = rejection(lambda n, rng: rng.random((n, 1)), lambda x: x[:, 0] - 0.9)
    with pytest.raises(ValueError, match="envelope"):
        draw(10, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("kind", "share"), [("draws", 0.5), ("weighted", 0.5), ("wrong-weights", 1 / 21), ("missing-modes", 0)]
)
def test_flawed_draws_put_the_stated_weight_on_the_second_hump(kind, share):
    x, weights = make_samples(CASES["camel-10d"], kind, 4_000, seed=0)
    assert np.average(x.mean(axis=1) > 0.5, weights=weights) == pytest.approx(share, abs=0.02 + 0.06 * share)


@pytest.mark.parametrize("kind", SAMPLES)
def test_flawed_draws_are_repeatable_and_inside_the_prior(kind):
    case = CASES["schools-non-centred"]
    x = make_samples(case, kind, 80, seed=0).x
    assert x.shape == (80, 10) and np.isfinite(case.problem().prior.to_position(x)).all()
    np.testing.assert_array_equal(x, make_samples(case, kind, 80, seed=0).x)


def test_chains_are_autocorrelated_but_follow_the_posterior():
    x = make_samples(CASES["correlated-2d"], "autocorrelated", 8_000, seed=0).x[:, 0]
    assert np.corrcoef(x[1:], x[:-1])[0, 1] > 0.6
    assert x.std() == pytest.approx(1, abs=0.1)
