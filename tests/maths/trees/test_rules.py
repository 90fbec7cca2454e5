import numpy as np
import pytest
from scipy import integrate, stats

from tqpipe.arrays import log_of, log_sum
from tqpipe.errors import BudgetError, SettingError, TQError
from tqpipe.maths.trees.cells import Cut
from tqpipe.maths.trees.forest import Forest
from tqpipe.maths.trees.gaussian_process import kernel_means
from tqpipe.maths.trees.grow import grow_forest
from tqpipe.maths.trees.rules import RULES, integrate_leaves

PEAK = stats.norm(0.4, 0.2)
LOG_Z = 2 * np.log(PEAK.cdf(1) - PEAK.cdf(0))


def log_peak(root, u):
    return -12.5 * ((u - 0.4) ** 2).sum(axis=1) - np.log(2 * np.pi * 0.04)


def grown(split="minsse", n=30):
    rng = np.random.default_rng(0)
    root, u = np.zeros(n, int), rng.random((n, 2))
    return grow_forest(root, u, log_peak(root, u), 1, split=split, log=True, rng=rng), root, u


def run(rule, tree=None, function=log_peak, calls=600, seed=0, **options):
    forest, root, u = tree or grown()
    rng = np.random.default_rng(seed)
    return integrate_leaves(
        rule, forest, root, u, function(root, u), function, calls=calls, rng=rng, **options
    )


def monte_carlo(f, ndim, calls, rng):
    y = f(rng.random((calls, ndim)))
    return y.mean(), y.std(ddof=1) / np.sqrt(calls)


@pytest.mark.parametrize(
    ("rule", "heights"),
    [("mean", [0.1, 0.4, 0.9]), ("median", [0.1, 0.35, 0.9]), ("midpoint", [0.1, 0.5, 0.9])],
)
def test_rules_without_an_error_by_hand(rule, heights):
    forest = Forest.stumps(1, 1).extended({0: Cut(0, 0.2), 2: Cut(0, 0.8)})
    u = np.array([0.05, 0.15, 0.25, 0.3, 0.4, 0.65])[:, None]  # the last leaf is empty
    leaves = run(rule, (forest, np.zeros(6, int), u), lambda root, u: np.log(u[:, 0]), calls=3)
    assert np.exp(leaves.log_integral) == pytest.approx(np.multiply([0.2, 0.6, 0.2], heights))
    assert np.isnan(leaves.log_error).all() and np.isnan(leaves.total()[1])


@pytest.mark.parametrize("split", ["minsse", "oblique"])
def test_the_midpoint_rule_is_exact_for_a_plane(split):
    leaves = run("midpoint", grown(split), lambda root, u: np.log(u @ [1, 3]))
    assert leaves.total()[0] == pytest.approx(np.log(2), abs=1e-10)


@pytest.mark.parametrize("rule", ["random", monte_carlo])
@pytest.mark.parametrize("split", ["minsse", "oblique"])
def test_sampling_rules_are_unbiased_with_errors_that_hold(rule, split):
    tree = grown(split)
    log_z, error = np.transpose([run(rule, tree, seed=seed).total() for seed in range(100)])
    scores = (log_z - LOG_Z) / error
    # Three standard errors of the mean, and of the deviation, of 100 normal scores.
    assert abs(scores.mean()) < 0.3 and 0.79 < scores.std() < 1.21


def test_the_gp_rule_beats_the_random_rule_and_is_not_overconfident():
    tree = grown()
    gp, random = (
        np.transpose([run(rule, tree, seed=k).total() for k in range(40)]) for rule in ("gp", "random")
    )
    assert np.std(gp[0]) < np.std(random[0]) / 20
    assert np.mean(np.abs(gp[0] - LOG_Z) < 2 * gp[1]) >= 0.85


@pytest.mark.parametrize("length", [0.05, 0.4, 6.0])
def test_the_kernel_integrals_match_quadrature(length):
    def kernel(a, b):
        return np.exp(-0.5 * ((a - b) / length) ** 2)

    once, twice = kernel_means(np.array([[0.1, 0.7]]), length)
    assert once[0] == pytest.approx(np.prod([integrate.quad(kernel, 0, 1, (a,))[0] for a in (0.1, 0.7)]))
    assert twice == pytest.approx(integrate.dblquad(kernel, 0, 1, 0, 1)[0] ** 2)


def test_scipys_cubature_serves_as_a_rule():
    def cubature(f, ndim, calls, rng):
        answer = integrate.cubature(f, np.zeros(ndim), np.ones(ndim))
        return answer.estimate, answer.error

    assert run(cubature, grown(n=5), calls=10**5).total()[0] == pytest.approx(LOG_Z, abs=1e-9)


@pytest.mark.parametrize("rule", [*RULES, monte_carlo])
def test_shifts_zeros_and_weights(rule):
    def walled(shift):
        return lambda root, u: log_peak(root, u) + log_of(1.0 * (u[:, 0] < 0.5)) + shift

    plain = run(rule, function=walled(0))
    assert np.isneginf(plain.log_integral).any() and not np.isnan(plain.log_weight).any()
    assert log_sum(plain.log_weight) == pytest.approx(plain.total()[0], abs=1e-12)
    for shift in (-1e7, 1e7):
        assert run(rule, function=walled(shift)).total()[0] - shift == pytest.approx(
            plain.total()[0], abs=1e-6
        )
    assert run(rule, function=walled(-np.inf)).total()[0] == -np.inf


def test_calls_are_shared_out_and_never_exceeded():
    assert len(run("random", calls=77).u) == 77
    assert len(run("random", points_per_leaf=3).u) == 90
    assert len(run("gp", grown(n=1), calls=601).u) == 600
    assert np.isnan(run("random", calls=45).total()[1])


@pytest.mark.parametrize(
    ("rule", "options"),
    [("random", {}), ("midpoint", {}), ("gp", {}), (monte_carlo, {}), ("random", {"points_per_leaf": 9})],
)
def test_too_few_calls_for_the_leaves_is_an_error(rule, options):
    with pytest.raises(BudgetError, match="each of 30 leaves.*only 29 are left"):
        run(rule, calls=29, **options)


@pytest.mark.parametrize(
    ("rule", "error", "message"),
    [
        ("midpiont", SettingError, "Did you mean 'midpoint'"),
        (lambda f, ndim, calls, rng: -1.0, SettingError, "not negative"),
        (lambda f, ndim, calls, rng: None, SettingError, "returned None"),
        (lambda f, ndim, calls, rng: f(np.full(ndim, 0.5)), SettingError, r"shape \(n, 2\)"),
        (lambda f, ndim, calls, rng: f(np.full((1, ndim), 2.0)), SettingError, "unit cube"),
        (lambda f, ndim, calls, rng: f(rng.random((2 * calls, ndim))).mean(), BudgetError, "used up its 600"),
    ],
)
def test_a_faulty_rule_is_named(rule, error, message):
    with pytest.raises(error, match=message):
        run(rule)


def test_a_rule_is_stopped_before_its_values_overflow():
    with pytest.raises(TQError, match="missed the mass"):
        run(monte_carlo, function=lambda root, u: np.full(len(u), 0.0 if len(u) == 30 else 800.0))


def test_the_gp_rule_refuses_what_it_cannot_fit():
    with pytest.raises(SettingError, match="not boxes"):
        run("gp", grown("oblique"))
    with pytest.raises(SettingError, match="at least 4"):
        run("gp", points_per_leaf=3)
