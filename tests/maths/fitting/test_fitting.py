import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.fitting import fit_mixture, islands, search, starts
from tqpipe.maths.fitting.cloud import Cloud, moments, whitener
from tqpipe.maths.fitting.clusters import cluster, normal_log_density
from tqpipe.maths.fitting.polish import grow, polish
from tqpipe.maths.fitting.selection import select_forward
from tqpipe.problem.space import Space

PLANE, OPEN = Space(np.zeros(2, dtype=bool)), Unbox(np.zeros(2, dtype=bool), np.zeros(2))
MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[2.0, 0.9], [0.9, 0.5]])
NORMAL = stats.multivariate_normal(MEAN, COVARIANCE)


def normal_cloud(n=500):
    position = NORMAL.rvs(n, random_state=0)
    return Cloud.of_draws(position, NORMAL.logpdf(position) + 7, np.ones(n))


def banana_cloud(n=1500, seed=0):
    scores = np.random.default_rng(seed).standard_normal((n, 2))
    position = np.column_stack([scores[:, 0], scores[:, 0] ** 2 + scores[:, 1] / 2])
    return Cloud.of_draws(position, stats.norm.logpdf(scores).sum(axis=1) + np.log(2), np.ones(n))


def test_moments_are_numpys_and_a_stack_is_its_members():
    rng = np.random.default_rng(0)
    points, weights = rng.standard_normal((3, 200)), rng.random((4, 200))
    means, covariances = moments(points, weights)
    for weight, mean, covariance, matrix in zip(
        weights, means, covariances, whitener(covariances), strict=True
    ):
        np.testing.assert_allclose(mean, np.average(points, axis=1, weights=weight))
        np.testing.assert_allclose(covariance, np.cov(points, aweights=weight, ddof=0), rtol=1e-9)
        np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(3), atol=1e-12)
        exact = stats.multivariate_normal(mean, covariance).logpdf(points.T) + 1.5 * np.log(2 * np.pi)
        np.testing.assert_allclose(normal_log_density(points, mean, matrix), exact)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 6), st.integers(1, 30), st.integers(0, 6), st.floats(-40, 40))
def test_any_points_have_a_whitener_and_shares_that_sum_to_one(ndim, n, rank, log_scale):
    rng = np.random.default_rng(n)
    points = 3 + np.exp(log_scale) * rng.standard_normal((ndim, rank)) @ rng.standard_normal((rank, n))
    assert np.isfinite(whitener(moments(points, np.ones(n))[1])).all()
    np.testing.assert_allclose(cluster(points, np.ones(n), rng).sum(axis=0), 1)


def test_misfit_is_the_kullback_leibler_divergence_and_exactly_zero_for_a_match():
    cloud = normal_cloud(20_000)
    assert cloud.misfit(NORMAL.logpdf(cloud.position))[0] < 1e-12
    assert cloud.log_mass(NORMAL.logpdf(cloud.position)) == pytest.approx(7)
    narrower = stats.multivariate_normal(MEAN, COVARIANCE / 1.5).logpdf(cloud.position)
    assert cloud.misfit(narrower)[0] == pytest.approx(0.5 - np.log(1.5), abs=0.005)


def test_flattening_reaches_the_size_asked_for_and_thinning_keeps_the_mass():
    rng = np.random.default_rng(0)
    cloud = Cloud(rng.standard_normal((4000, 2)), 6 * rng.standard_normal(4000), np.zeros(4000))
    assert cloud.effective_size < 20 < 100 <= cloud.flattened(100).effective_size
    few = cloud.thinned(200, cloud.weight, rng)
    assert len(few) <= 200
    assert np.exp(few.log_target - few.log_source).sum() == pytest.approx(
        np.exp(cloud.log_target).sum(), 0.01
    )


def test_forward_selection_finds_the_true_columns_and_no_others():
    design = np.random.default_rng(0).standard_normal((12, 300))
    y = 2 * design[0] + 3 * design[4] - design[9]
    y /= np.linalg.norm(y)
    assert select_forward(design @ design.T, design @ y, 1, 1e-6, 0, 5).tolist() == [3, 8]
    assert select_forward(design @ design.T, design @ y, 1, 1e-6, 0, 1).tolist() == [3]


def test_clusters_are_the_components_and_one_normal_stays_whole():
    rng = np.random.default_rng(0)
    label = rng.choice(3, 1500, p=[0.6, 0.3, 0.1])
    noise = rng.standard_normal((4, 1500))
    shares = cluster(noise + 12 * np.eye(4)[:, label], np.ones(1500), rng)
    np.testing.assert_allclose(np.sort(shares.sum(axis=1)), np.sort(np.bincount(label)), atol=0.01)
    assert len(cluster(noise, np.ones(1500), rng)) == 1


def test_a_quadratic_start_is_exact_for_a_normal_where_moments_are_not():
    cloud = normal_cloud(30)
    exact = NORMAL.logpdf(cloud.position)
    np.testing.assert_allclose(
        starts.quadratic_chart(OPEN, cloud).log_density(cloud.position), exact, atol=1e-6
    )
    rough = starts.moment_chart(OPEN, cloud.position, cloud.weight)
    assert np.abs(rough.log_density(cloud.position) - exact).max() > 0.1
    valley = Cloud(cloud.position, -cloud.log_target, -cloud.log_target)
    assert starts.quadratic_chart(OPEN, valley) is None


def test_polishing_takes_a_wrong_normal_to_the_right_one():
    cloud, wrong = normal_cloud(), Mixture.of([starts.affine_chart(OPEN, MEAN + 0.5, np.eye(2))])
    gap = polish(wrong, cloud, 30).log_density(cloud.position) - NORMAL.logpdf(cloud.position)
    # The cross-entropy keeps a share of 1%, and so 1% of the sampling noise.
    assert np.sqrt(np.mean(gap**2)) < 0.003


def test_growing_finds_the_one_term_of_a_parabola():
    cloud = banana_cloud()
    [chart] = starts.triangular_charts(OPEN, cloud, False, False)
    bend = chart.layers[-1]
    assert cloud.misfit(polish(Mixture.of([chart]), cloud, 10).log_density(cloud.position))[0] < 1e-4
    straight = type(bend)(np.eye(2), np.zeros(2), bend.free, bend.terms[:0], bend.coefficients[:0])
    fitted = Mixture.of([type(chart)((*chart.layers[:-1], straight))])
    assert cloud.misfit(polish(fitted, cloud, 10).log_density(cloud.position))[0] > 0.3
    for _ in range(2):
        fitted = polish(grow(fitted, cloud, 6), cloud, 15)
    assert cloud.misfit(fitted.log_density(cloud.position))[0] < 0.01


def test_a_rotated_banana_is_matched_at_fresh_points():
    turn, (cloud, fresh) = (
        stats.special_ortho_group.rvs(2, random_state=3),
        (banana_cloud(), banana_cloud(seed=1)),
    )
    fitted = fit_mixture(
        cloud.position @ turn, cloud.log_target, cloud.weight, PLANE, np.random.default_rng(0)
    )
    assert np.abs(fitted.log_density(fresh.position @ turn) - fresh.log_target).mean() < 0.02


def test_the_seam_goes_opposite_the_points_and_only_touched_walls_open():
    rng, space = np.random.default_rng(0), Space(np.ones(3, dtype=bool), np.array([True, False, False]))
    position = np.column_stack(
        [rng.normal(0, 0.05, 900) % 1, rng.exponential(0.02, 900), rng.normal(0.5, 0.02, 900)]
    )
    frame = starts.frames(position, np.full(900, 1 / 900), space)[0]
    assert frame.shift == pytest.approx([0.5, 0, 0], abs=0.02)
    assert frame.probit.tolist() == [False, True, False]


def test_island_weights_come_from_the_values_and_not_from_the_counts():
    position = np.random.default_rng(0).standard_normal((800, 2)) + 30 * (np.arange(800) % 2)[:, None]
    parts = [stats.norm.logpdf(position, centre).sum(axis=1) for centre in (0, 30)]
    log_target = np.logaddexp(parts[0] + np.log(0.9), parts[1] + np.log(0.1))
    fitted = fit_mixture(position, log_target, np.ones(800), PLANE, np.random.default_rng(0))
    np.testing.assert_allclose(np.sort(np.exp(fitted.log_weights)), [0.1, 0.9], atol=1e-3)
    assert islands.count_modes(fitted, Cloud.of_draws(position, log_target, np.ones(800))) == 2


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, ValueError, FloatingPointError])
@pytest.mark.parametrize("part", [(starts, "triangular_charts"), (search, "grow"), (search, "polish")])
def test_a_failed_fit_is_dropped(monkeypatch, part, error):
    failures = []

    def fail(*arguments):
        failures.append(error)
        raise error

    monkeypatch.setattr(*part, fail)
    cloud = banana_cloud(300)
    cloud = Cloud.of_draws(
        cloud.position, cloud.log_target + 0.3 * np.sin(2 * cloud.position[:, 0]), cloud.weight
    )
    fitted = fit_mixture(cloud.position, cloud.log_target, cloud.weight, PLANE, np.random.default_rng(0))
    assert failures
    assert cloud.misfit(fitted.log_density(cloud.position))[0] < 0.5


def test_only_heavy_tails_get_a_chart_from_their_quartiles():
    assert starts.heavy_tailed_chart(OPEN, normal_cloud()) is None
    position = stats.cauchy.rvs(size=(2000, 2), random_state=0)
    cloud = Cloud.of_draws(position, stats.cauchy.logpdf(position).sum(axis=1), np.ones(2000))
    from_moments = search._skewed(starts.moment_chart(OPEN, position, cloud.weight), PLANE)
    own, rival = (
        cloud.misfit(polish(Mixture.of([chart]), cloud, 3).log_density(position))[0]
        for chart in (starts.heavy_tailed_chart(OPEN, cloud), from_moments)
    )
    assert own < rival / 10
