import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.explore.extents import Extents
from tqpipe.maths.explore.scouting import Scout, _Leads
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.fitting.starts import affine_chart
from tqpipe.problem.space import Space


def normal(mean, covariance):
    return affine_chart(Unbox(np.zeros(len(mean), dtype=bool), np.zeros(len(mean))), mean, covariance)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 16), st.integers(0, 10**6))
def test_a_box_holds_its_charts_typical_set_and_no_far_point(ndim, seed):
    rng, space = np.random.default_rng(seed), Space(np.zeros(ndim, dtype=bool))
    root, typical = 0.01 * (rng.standard_normal((ndim, ndim)) + 3 * np.eye(ndim)), stats.chi2(ndim).isf(1e-3)
    covariance = root @ root.T
    charts, extents = (
        (normal(np.ones(ndim), covariance), normal(-np.ones(ndim), covariance)),
        Extents(space, typical),
    )
    # These are the set's farthest points along each axis, which a box nearly reaches in many dimensions.
    for reach in (1.0 if ndim <= 8 else 0.7) * np.sqrt(typical / np.diag(covariance))[:, None] * covariance:
        assert extents.near(charts, 1 + reach).tolist() == [0]
        assert extents.near(charts, -1 - reach).tolist() == [1]


def test_a_high_unexplained_point_is_not_crowded_out_by_deep_surprises():
    space, rng = Space(np.zeros(2, dtype=bool)), np.random.default_rng(0)
    fitted = Mixture.of([normal(np.zeros(2), 1e-4 * np.eye(2))])
    scout = Scout(fitted, 0.0, Terrain(pytest.fail, space), rng)
    position = np.vstack([[0.05, 0.0], rng.uniform(2, 3, (5000, 2))])
    leads = _Leads(scout, position, np.r_[5.0, np.full(5000, -30.0)])
    assert len(leads.position) < 5000 and 5.0 in leads.log_target
