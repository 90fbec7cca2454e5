"""An unbiased integral from an emulator and a few fresh values, by two-phase sampling.

The emulator is integrated over a large pool of draws, at no call. The target is called at a subsample of
the pool, chosen with known chances, and the difference estimator (Särndal, Swensson and Wretman 1992,
chapters 6 and 9) adds what the emulator got wrong. A poor emulator costs precision, not bias.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, stdtrit

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.emulation.emulator import Emulator
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.quadrature.batch import Batch
from tqpipe.maths.stats.sobol import sobol_blocks, sobol_counts
from tqpipe.maths.stats.weights import effective_size, systematic_rows

# The pool is made of this many independent scrambles, and has at least this many draws, and this many a call.
_SCRAMBLES, _LEAST_POOL, _POOL_A_CALL = 8, 16_384, 16
# One batch takes at most this many calls, which bounds the pool's memory.
MOST_CALLS = 4096
# The shares of the calls that follow the emulator's mass (for posterior draws), its doubt (for precision),
# and the pool itself (in case both are wrong).
_SHARES = np.array([0.35, 0.35, 0.3])
# The emulated weights are truncated until they are worth this share of the pool.
_LEAST_WORTH = 0.15
# The emulator's doubt counts up to this many log units.
_MOST_DOUBT = 3.0
# A tail that no point has seen may hold about one point's share of the mass. That is allowed for in full
# once the emulator's mean error is one over this, since a shape that it matches has no such surprises.
_UNSEEN = 20.0


def corrected_batch(
    emulator: Emulator,
    log_target: Callable[[Array], Array],
    calls: int,
    rng: np.random.Generator,
) -> Batch:
    """One estimate from at most `calls`. Each chart of the emulator's proposal is one leaf."""
    space, mixture = emulator.space, emulator.proposal().mixture
    counts = sobol_counts(np.exp(mixture.log_weights), max(_LEAST_POOL, _POOL_A_CALL * calls) // _SCRAMBLES)
    chart = np.tile(np.repeat(np.arange(len(counts)), counts), _SCRAMBLES)
    scramble = np.repeat(np.arange(_SCRAMBLES), counts.sum())
    position = mixture.from_cube(
        chart, np.concatenate([sobol_blocks(counts, space.ndim, rng) for _ in range(_SCRAMBLES)])
    )
    # The density is that of the counts as rounded, so that every point stands for one over it.
    log_source = log_sum(mixture.log_chart_densities(position) + np.log(_SCRAMBLES * counts)[:, None], axis=0)
    usable = space.contains(position) & (log_source > -np.inf)
    control = _over_source(emulator, position, log_source)
    excess = np.bincount(scramble, control) - 1 / _SCRAMBLES
    chart, scramble, position, log_source = (own[usable] for own in (chart, scramble, position, log_source))
    mean, deviation = emulator.predict(position)
    # The charts follow the emulator, so mass at a few draws of the pool is likely invented, and is cut off.
    mean = (
        mean + log_source - Cloud(position, mean, log_source).flattened(_LEAST_WORTH * len(mean)).log_source
    )
    log_scale = float(log_sum(mean - log_source))
    emulated = np.exp(mean - log_source - log_scale)
    # The charts' own density integrates to one, and so is a control variate for the pool.
    slope = np.clip(np.cov(emulated, control[usable])[0, 1] / (control[usable].var() + 1e-300), 0.0, 1.0)
    pool = np.bincount(scramble, emulated, _SCRAMBLES) - slope * excess
    doubt = emulated * np.expm1(np.minimum(deviation, _MOST_DOUBT))
    chance = _SHARES @ [emulated, doubt / doubt.sum(), np.full(len(doubt), 1 / len(doubt))]

    # In order of mass, systematic sampling spreads the calls evenly over the contours.
    order = np.argsort(mean - log_source, kind="stable")
    rows, copies = np.unique(order[systematic_rows(chance[order], calls, rng)], return_counts=True)
    values, sampled = log_target(position[rows]), np.log(calls * chance[rows] / copies)
    log_weight = values - log_source[rows] - sampled
    # The unit is the larger of the two estimates, so that nothing overflows however wrong the emulator is.
    log_unit = max(float(log_sum(log_weight)), log_scale)
    true, scale = np.exp(log_weight - log_unit), np.exp(log_scale - log_unit)
    terms, value = true - scale * emulated[rows] * np.exp(-sampled), float(true.sum())
    missed = 0.0
    if terms.std() < true.std() and scale * pool.sum() + terms.sum() > value / 2:
        value = scale * float(pool.sum()) + float(terms.sum())
    else:  # The emulator is no guide, and plain importance sampling does better.
        log_unit, value, scale = float(log_sum(log_weight)), 1.0, 1.0
        terms = true = normalised(log_weight) if log_unit > -np.inf else true
        # Fresh points that all miss the mass cannot tell by how much; the emulator can.
        missed = max(log_scale - log_unit, 0.0) / effective_size(true) if true.any() else 0.0
    pool_error = scale * np.sqrt(_SCRAMBLES) * pool.std(ddof=1)
    misfit = float(true @ np.minimum(np.abs(np.maximum(values, -1e300) - mean[rows]), 1.0) / value)
    error = np.linalg.norm(
        [_scatter(terms), pool_error, value * min(_UNSEEN * misfit, 1.0) / len(rows), missed]
    )
    return Batch(
        log_unit,
        np.array([value]),
        np.array([error]),
        np.array([[value]]),
        chart[rows],
        None,
        log_weight,
        emulator.fitted.log_density(position[rows]),
    )


def _over_source(emulator: Emulator, position: Array, log_source: Array) -> Array:
    """The fitted density over the pool's, also at draws that left the prior. One that overflowed has none."""
    held = log_source > -np.inf
    log_fitted = np.where(held, emulator.fitted.log_density(position), -np.inf)
    return np.asarray(np.exp(log_fitted - np.where(held, log_source, 0.0)))


def _scatter(terms: Array) -> float:
    """The error of a sum, widened by Student's factor for Satterthwaite's degrees of freedom.

    When a few terms make up the variance, it is known only as well as those few can tell.
    """
    squares = (terms - terms.mean()) ** 2
    if len(terms) < 2 or not squares.any():
        return float(np.abs(terms).sum())
    freedom = min(2 * effective_size(squares), len(terms) - 1)
    return float(np.sqrt(squares.sum() * len(terms) / (len(terms) - 1)) * stdtrit(freedom, ndtr(2.0)) / 2)
