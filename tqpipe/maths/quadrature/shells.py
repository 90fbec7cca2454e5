"""A control variate for each shell of the surrogate, between two levels of its density.

Smooth charts blur a plateau or a cliff: they rank the points rightly, but at the wrong heights. A factor for
each shell mends that. The shells' shares come from further draws, which cost no calls: that is double
sampling (Neyman 1938).
"""

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import draw

# Shells of equal share, placed on so many draws. Each needs this many points to fix its factor.
_SHELLS, _PLACING_DRAWS, _POINTS_A_SHELL = 32, 2048, 50
# The free draws for each point. Their noise gives back one part in so many of the gain.
_FREE_DRAWS = 6
# Below this variance of the weights, the free draws are not worth their time.
_ROUGH = 0.005
# Held-out points must show that the variance falls to this share.
_CLEAR_GAIN = 0.85
# Sobol points may gain more from smoothness, which shells break. They lead if their scatter is this far less.
_SOBOL_LEAD = 1.4


def sums_by_shell(
    fitted: Mixture,
    terms: Array,
    controls: Array,
    level: Array,
    starts: Array,
    scatter: float,
    ndim: int,
    rng: np.random.Generator,
) -> Array | None:
    """The (scramble, leaf) sums of the `terms` with that control; None if a single factor does as well.

    `terms`, `controls` and `level`, the surrogate's log density, are (scramble, point). A scramble's terms
    sum to about one, and each leaf's points begin at one of the `starts`. `scatter` is the variance
    of a scramble's sum with the single factor.
    """
    scrambles, size = terms.shape
    plain = np.sum((terms - controls * np.sum(terms * controls) / (np.sum(controls**2) + 1e-300)) ** 2)
    if terms.size < _SHELLS * _POINTS_A_SHELL or not plain * size / scrambles > _ROUGH:
        return None

    def free_levels(count: int) -> Array:
        return np.maximum(fitted.log_density(draw(fitted, count, ndim, rng)), -1e300)

    edges = np.quantile(free_levels(_PLACING_DRAWS), np.arange(1, _SHELLS) / _SHELLS)
    shell = np.searchsorted(edges, level)
    pulls, squares = (
        np.array([np.bincount(*own, _SHELLS) for own in zip(shell, controls * values, strict=True)])
        for values in (terms, controls)
    )
    # Each scramble's factors come from the others, which adds no bias.
    factors = (pulls.sum(axis=0) - pulls) / np.maximum(squares.sum(axis=0) - squares, 1e-300)
    foretold = np.take_along_axis(factors, shell, axis=1) * controls
    if not np.sum((terms - foretold) ** 2) < min(_CLEAR_GAIN * plain, _SOBOL_LEAD * scatter * scrambles):
        return None
    # Each has its own free draws too, so that their noise shows in the error.
    whole = np.array([own[np.searchsorted(edges, free_levels(_FREE_DRAWS * size))].mean() for own in factors])
    by_leaf = np.add.reduceat(foretold.mean(axis=0), starts)
    return np.asarray(
        np.add.reduceat(terms - foretold, starts, axis=1) + whole[:, None] * by_leaf / by_leaf.sum()
    )
