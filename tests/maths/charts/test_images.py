"""A chart's copy under a symmetry."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.group import image_of
from tqpipe.maths.charts.layers import Linear, Skew, Unbox
from tqpipe.problem.space import Space


def bent(boxed, rng):
    probit = boxed & (rng.random(3) < 0.5)
    frame = Unbox(probit, boxed * (rng.random(3) < 0.5) * rng.random(3))
    linear = Linear(40 * np.eye(3) + rng.standard_normal((3, 3)), rng.uniform(0.4, 0.6, 3), np.tri(3) > 0)
    return Chart((frame, linear, Skew(0.1 * rng.standard_normal((6, 3)))))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.permutations(range(3)), st.booleans(), st.integers(0, 10**6))
def test_the_copy_has_the_charts_density_at_the_images_of_its_draws(order, boxed, seed):
    rng, space = np.random.default_rng(seed), Space(np.full(3, boxed))
    chart, sign = bent(space.boxed, rng), rng.choice([-1.0, 1.0], 3)
    position = chart.from_cube(rng.uniform(0.05, 0.95, (20, 3)))
    images = space.from_normal(space.to_normal(position)[:, order] * sign)
    copy = image_of(chart, (np.array(order), sign), space.boxed)
    np.testing.assert_allclose(copy.log_density(images), chart.log_density(position), atol=1e-8)


def test_a_boxed_axis_is_not_exchanged_with_a_free_one():
    boxed = np.array([True, False, False])
    assert image_of(bent(boxed, np.random.default_rng(0)), (np.array([1, 0, 2]), np.ones(3)), boxed) is None
