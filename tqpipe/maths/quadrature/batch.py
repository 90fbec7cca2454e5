"""The default rule: fresh Sobol points in every leaf, with the fitted density as a control variate.

Points are weighted by the density of the whole mixture, which is the balance heuristic (Veach and Guibas
1995). Owen and Zhou (2000) join that to a defensive mixture and control variates, as here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from tqpipe.arrays import Array, log_of, log_sum
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.quadrature.necks import hidden_share, stretch_at
from tqpipe.maths.quadrature.polynomials import polynomial_parts
from tqpipe.maths.quadrature.shells import sums_by_shell
from tqpipe.maths.stats.sobol import equal_sets, sobol_blocks, sobol_counts
from tqpipe.maths.stats.tails import tail_shape
from tqpipe.maths.stats.weights import effective_size
from tqpipe.maths.trees.forest import Forest
from tqpipe.problem.space import Space

# Independent scrambles give the error. More would steady it, but shorten the nets and so enlarge it.
SCRAMBLES = 8
# A correction of this share of the integral means that the surrogate is no guide at all.
_MOST_CORRECTION = 0.5
# Polynomials count only if they cut the scatter to this: the smaller of two like errors is biased low.
_CLEAR_GAIN = 0.6
# Past the first Pareto shape the variance is infinite. The mean is too at 1, so shapes stop at the second.
_HEAVY_SHAPE, _HEAVIEST_SHAPE = 0.5, 0.9
# Starved runs with trees came out low by up to twice the mass of this many effective points. Their hot trees
# and strays end a tail sooner than charts do.
_FRINGE_POINTS, _HEAVIEST_TREE_SHAPE = 60, 0.8

# Positions to the log magnitude (n,) of the integrand, and its values (n, outputs) over that magnitude.
Integrand = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Batch:
    """One unbiased estimate. `value` and `error`, one for each output, are in units of exp(log_scale).

    `unresolved` is a relative error on top of that scatter, which more points do not reduce.
    """

    log_scale: float
    value: Array
    error: Array
    by_scramble: Array
    leaf: Array
    scramble: Array | None
    log_weight: Array
    log_fitted: Array
    unresolved: float = 0.0


def integrate_batch(
    proposal: Proposal,
    forest: Forest,
    leaf_share: Array,
    integrand: Integrand,
    space: Space,
    calls: int,
    rng: np.random.Generator,
    scrambled: bool = True,
    log_peak: float = np.inf,
    each: int | None = None,
) -> Batch:
    """Needs at least two calls a leaf. `log_weight` is each point's part in the integral of the magnitude.

    `log_peak` is the highest log magnitude plus `stretch_at` met so far; it limits what points can miss.
    With `each`, every leaf gets that many points, whatever its share.
    """
    if each:
        scrambles, size = equal_sets(each, SCRAMBLES)
        counts = np.full(len(leaf_share), size)
    else:
        scrambles = min(SCRAMBLES, calls // len(leaf_share))
        counts = sobol_counts(leaf_share, calls // scrambles)
    leaf = np.repeat(np.arange(len(counts)), counts)
    chart, starts = forest.leaf_roots[leaf], np.cumsum(counts) - counts
    log_part = (forest.log_volumes() + proposal.mixture.log_weights[forest.leaf_roots] - np.log(counts))[leaf]
    whole_box = len(counts) == 1 and scrambled
    units, log_weights, directions, controls, log_fitted = [], [], [], [], []
    log_values, stretches = [], []
    for _ in range(scrambles):
        unit = sobol_blocks(counts, forest.ndim, rng) if scrambled else rng.random((len(leaf), forest.ndim))
        position = proposal.mixture.from_cube(chart, forest.place(leaf, unit, rng))
        log_density, control = _densities(proposal, chart, position)
        log_magnitude, direction = integrand(position)
        log_weights.append(log_magnitude - log_density + log_part)
        log_values.append(log_magnitude)
        if proposal.defensive:
            stretches.append(stretch_at(space, position))
        directions.append(direction)
        if whole_box:
            units.append(unit)
        log_fitted.append(log_of(control) + np.minimum(log_density, 1e300))
        controls.append(control * np.exp(log_part))
    log_weight = np.array(log_weights)
    log_scale = float(log_sum(log_weight) - np.log(scrambles))
    scale = log_scale if log_scale > -np.inf else 0.0
    terms = [
        np.exp(own - scale) * direction.T for own, direction in zip(log_weights, directions, strict=True)
    ]
    sums = np.array([np.add.reduceat(own, starts, axis=1) for own in terms])
    if proposal.defensive:
        control_sums = np.add.reduceat(controls, starts, axis=1)
        centred = np.array(controls) - np.repeat(control_sums / counts, counts, axis=1)
        # The control integrates to one; for the error's sake, leaves share that one as they do on average.
        excess = control_sums - control_sums.mean(axis=0) / max(control_sums.mean(axis=0).sum(), 1e-300)
        correction = _held_out_slopes(terms, centred)[:, :, None] * excess[:, None, :]
        if np.abs(correction.sum(axis=2).mean(axis=0)).max() < _MOST_CORRECTION:
            sums = sums - correction
            if len(terms[0]) == 1 and not proposal.trees and np.min(terms) >= 0:
                points = np.array(terms)[:, 0], np.array(controls), np.array(log_fitted)
                scatter = float(sums.var(axis=0, ddof=1).sum())
                by_shell = sums_by_shell(proposal.fitted, *points, starts, scatter, forest.ndim, rng)
                sums = sums if by_shell is None else by_shell[:, None]
    if whole_box:
        smoothed = sums - polynomial_parts(units, terms)[:, :, None]
        sums = np.where(smoothed.std(axis=0) < _CLEAR_GAIN * sums.std(axis=0), smoothed, sums)
    value, error = mean_with_error(sums)
    if not whole_box:
        weight = np.exp(log_weight.ravel() - scale) / scrambles
        error = np.hypot(error, unseen_tail(weight, bool(proposal.trees)))
    fitted, unresolved = np.concatenate(log_fitted), 0.0
    if proposal.defensive and log_scale > -np.inf:
        stretch = np.concatenate(stretches)
        unresolved = hidden_share(
            np.concatenate(log_values) + stretch - scale,
            fitted + stretch,
            log_weight.ravel() - np.log(scrambles) - scale,
            np.tile(np.exp(log_part), scrambles) / scrambles,
            log_peak - scale,
        )
    return Batch(
        log_scale,
        value,
        error,
        sums.sum(axis=2),
        np.tile(leaf, scrambles),
        np.repeat(np.arange(scrambles), len(leaf)),
        log_weight.ravel() - np.log(scrambles),
        fitted,
        unresolved,
    )


def _densities(proposal: Proposal, chart: Array, position: Array) -> tuple[Array, Array]:
    """The log density of the whole proposal, and the fitted density over it."""
    logs = proposal.mixture.log_chart_densities(position)
    # A draw so far out that its own chart overflows belongs to that chart alone, and counts for nothing.
    lost = np.flatnonzero(~(logs[chart, np.arange(len(chart))] > -np.inf))
    logs[:, lost] = -np.inf
    logs[chart[lost], lost] = 0.0
    total = log_sum(logs + proposal.mixture.log_weights[:, None], axis=0)
    control = np.exp(proposal.fitted.log_weights) @ np.exp(logs[: len(proposal.fitted.charts)] - total)
    total[lost] = np.inf
    return total, control


def unseen_tail(weight: Array, trees: bool, followed: bool = False) -> float:
    """The part of the error that the scatter of these weights, which sum to one, cannot show.

    Once the heaviest points have been `followed` up, a tail ends as soon as it does with trees.
    """
    if trees:
        return _thinly_covered(weight)
    return _beyond_largest(weight, _HEAVIEST_TREE_SHAPE if followed else _HEAVIEST_SHAPE)


def _beyond_largest(weight: Array, heaviest_shape: float) -> float:
    """The mass expected past the largest weight seen, where the tail is too heavy for scatter to show it."""
    shape = min(tail_shape(weight), heaviest_shape)
    return float((weight.max() - weight.mean()) * shape / (1 - shape)) if shape > _HEAVY_SHAPE else 0.0


def fringe_share(effective_points: float) -> float:
    """The mass that trees may have left out: with fewer effective points, more fringes go unvisited."""
    return _FRINGE_POINTS / max(effective_points, _FRINGE_POINTS)


def _thinly_covered(weight: Array) -> float:
    size = max(effective_size(weight), 1.0)
    fringes = fringe_share(size) * (1 - size / len(weight)) ** 2
    return float(np.hypot(fringes, _beyond_largest(weight, _HEAVIEST_TREE_SHAPE)))


def _held_out_slopes(terms: list[Array], centred: Array) -> Array:
    """For each scramble, the regression of the terms on the control in the others, which adds no bias."""
    squares = np.sum(centred**2, axis=1)
    pulls = np.array([term @ control for term, control in zip(terms, centred, strict=True)])
    return np.asarray((pulls.sum(axis=0) - pulls) / (squares.sum() - squares + 1e-300)[:, None])


def mean_with_error(sums: Array) -> tuple[Array, Array]:
    """From (scramble, output, leaf) sums. The error is widened so that two of them cover as for a normal."""
    scrambles = len(sums)
    variances = sums.var(axis=0, ddof=1) / scrambles
    variance = variances.sum(axis=1)
    shares = variances / np.maximum(variance, 1e-300)[:, None]
    # The Welch-Satterthwaite degrees of freedom of a sum of variances.
    freedom = (scrambles - 1) / np.clip(np.sum(shares**2, axis=1), 1e-3, 1)
    return sums.mean(axis=0).sum(axis=1), np.sqrt(variance) * stdtrit(freedom, ndtr(2.0)) / 2
