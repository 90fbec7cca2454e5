import numpy as np
import pytest
from scipy import special, stats

from tqpipe.maths.charts.group import Group
from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.explore.scouting import Scout
from tqpipe.maths.explore.terrain import Terrain
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.starts import affine_chart
from tqpipe.maths.partition.rounds import grow_trees
from tqpipe.problem.space import Space

NDIM, LOG_HIDDEN = 10, 200.0
KNOWN = stats.multivariate_normal(np.zeros(NDIM), 0.3**2)
HIDDEN = stats.multivariate_normal(np.full(NDIM, 0.3), 0.03**2)


def log_target(z):
    return np.atleast_1d(special.logsumexp([KNOWN.logpdf(z), HIDDEN.logpdf(z) + LOG_HIDDEN], axis=0))


@pytest.mark.parametrize("seed", range(3))
def test_the_final_trees_hold_a_mode_whose_foot_the_rounds_met(seed):
    rng, space = np.random.default_rng(seed), Space(np.zeros(NDIM, dtype=bool))
    chart = affine_chart(Unbox(space.boxed, np.zeros(NDIM)), KNOWN.mean, KNOWN.cov)
    scout = Scout(Mixture.of([chart]), 0.0, Terrain(log_target, space), rng)
    draws = KNOWN.rvs(500, random_state=rng)
    hints = Cloud(draws, KNOWN.logpdf(draws), KNOWN.logpdf(draws))
    options = {"size": 1500, "rounds": 5, "limit": 9000, "settle": False, "visit": True, "most_leaves": None}
    grown = grow_trees(scout, hints, Group.generated(NDIM, [], 1), {}, **options)
    assert grown.log_mass == pytest.approx(LOG_HIDDEN, abs=0.3)
    typical = HIDDEN.rvs(200, random_state=rng)
    assert np.mean(HIDDEN.logpdf(typical) - Mixture.of(grown.cold).log_density(typical)) < 1.5


def test_trees_give_way_to_charts_that_fit():
    rng, space = np.random.default_rng(0), Space(np.zeros(NDIM, dtype=bool))
    chart = affine_chart(Unbox(space.boxed, np.zeros(NDIM)), KNOWN.mean, KNOWN.cov)
    scout = Scout(Mixture.of([chart]), 0.0, Terrain(KNOWN.logpdf, space), rng)
    draws = KNOWN.rvs(500, random_state=rng)
    hints = Cloud(draws, KNOWN.logpdf(draws), KNOWN.logpdf(draws))
    options = {"size": 1000, "rounds": 8, "limit": 9000, "settle": True, "visit": True, "most_leaves": None}
    grown = grow_trees(scout, hints, Group.generated(NDIM, [], 1), {}, **options)
    # Two rounds, and one look for staircases.
    assert grown.needless and not grown.ahead and grown.rounds == 2
    assert scout.terrain.spent == 2000 + 2 * NDIM + 3
