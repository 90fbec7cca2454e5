"""Improving a mixture against the known values: Levenberg-Marquardt steps (Marquardt 1963), and new terms."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.triangular import Triangular, candidate_features, last_axis, shapes
from tqpipe.maths.fitting.cloud import FAR, Cloud
from tqpipe.maths.fitting.selection import select_forward
from tqpipe.maths.fitting.starts import MOST_HUBS

# A divergence this small leaves an error far below any other.
EXACT = 1e-7
# The damping starts light, since first guesses are close. It rises and falls by these factors, to a floor.
_FIRST_DAMPING, _DAMPING_UP, _DAMPING_DOWN, _LEAST_DAMPING = 0.01, 8.0, 5.0, 1e-6
_TRIALS_A_STEP = 6
# Numbers that no point feels are damped by this share of the median curvature, so that they stay put.
_DAMPING_OF_IDLE = 0.02
# No number moves by more than this in a step: most are logarithms, or shifts in deviations.
_LONGEST_MOVE = 2.0
# Polishing ends after this many steps in a row that each gain less than this share of the divergence.
_SLOW_STEPS, _SLOW_GAIN = 2, 0.02
# From this many on, the time of a fit goes on the number of its charts, and a step must gain that share.
MANY_CHARTS, _SLOW_GAIN_IF_MANY = 5, 0.07
# Weights alone take so many steps. This many points' worth of doubt keeps that of a chart with few points.
_WEIGHING_STEPS, _DOUBTED_POINTS = 5, 3
# A chart ignores the points of which it has less than this share.
_LEAST_SHARE = 1e-4
# New terms are chosen from a shortlist of this many, and that many more for each one wanted.
_SHORTLIST, _SHORTLIST_A_TERM = 60, 3
# A term must explain this share of the misfit, and as many points' worth as chance does among hundreds.
_LEAST_TERM_GAIN, _CHANCE_GAIN = 1e-3, 12.0
# Slopes are cut off here, so that sums of their squares fit in single precision.
_STEEPEST = 1e5


def polish(mixture: Mixture, cloud: Cloud, steps: int) -> Mixture:
    """Lower the divergence plus a share of the cross-entropy (the negative log likelihood)."""
    shares, log_density = mixture.shares(cloud.position)
    divergence, entropy = cloud.misfit(log_density)
    damping, slow = _FIRST_DAMPING, 0
    slow_gain = _SLOW_GAIN_IF_MANY if len(mixture.charts) >= MANY_CHARTS else _SLOW_GAIN
    for _ in range(steps):
        if not EXACT < divergence < np.inf or slow == _SLOW_STEPS:
            break
        share = cloud.likelihood_share(divergence)
        pull, stiffness = _pull(cloud, log_density, share)
        slopes = _slopes(mixture, cloud.position, shares)
        gradient = (slopes @ pull.astype(np.float32)).astype(float)
        curvature = _curvature(slopes, stiffness, share)
        scale = np.diag(np.diag(curvature) + _DAMPING_OF_IDLE * np.median(np.diag(curvature)) + 1e-12)
        for _ in range(_TRIALS_A_STEP):
            try:
                step = cho_solve(cho_factor(curvature + damping * scale, check_finite=False), gradient)
                trial = mixture.stepped(step / max(1.0, np.abs(step).max() / _LONGEST_MOVE))
            except (LinAlgError, ValueError):
                damping *= _DAMPING_UP
                continue
            trial_shares, trial_density = trial.shares(cloud.position)
            trial_divergence, trial_entropy = cloud.misfit(trial_density)
            gain = divergence - trial_divergence + share * (entropy - trial_entropy)
            if gain > 0:
                break
            damping *= _DAMPING_UP
        else:
            break
        damping = max(damping / _DAMPING_DOWN, _LEAST_DAMPING)
        slow = slow + 1 if gain < slow_gain * divergence else 0
        mixture, shares, log_density = trial, trial_shares, trial_density
        divergence, entropy = trial_divergence, trial_entropy
    return mixture


def reweighed(mixture: Mixture, cloud: Cloud) -> Mixture:
    """The same charts, each with its weight scaled by the mass that its points show over what it claims."""
    if len(mixture.charts) == 1:
        return mixture
    logs, log_weights = mixture.log_chart_densities(cloud.position), mixture.log_weights
    reached = logs.max(axis=0) > -np.inf
    logs, cloud = logs[:, reached], cloud[reached]
    if not cloud.effective_size:
        return mixture
    doubt = _DOUBTED_POINTS / cloud.effective_size
    for _ in range(_WEIGHING_STEPS):
        log_density = log_sum(logs + log_weights[:, None], axis=0)
        shares = np.exp(logs + log_weights[:, None] - log_density)
        shown, claimed = shares @ cloud.weight, shares @ normalised(log_density - cloud.log_source)
        log_weights = log_weights + np.log((shown + doubt) / (claimed + doubt))
    return Mixture.of(mixture.charts, log_weights)


def grow(mixture: Mixture, cloud: Cloud, most: int) -> Mixture:
    """Give the triangular layers up to `most` more terms, chosen to explain what is still unmatched."""
    shares, log_density = mixture.shares(cloud.position)
    divergence, _ = cloud.misfit(log_density)
    if not EXACT < divergence < np.inf:
        return mixture
    pull, stiffness = _pull(cloud, log_density, 0.0)
    root = np.sqrt(stiffness)
    response = pull / np.maximum(root, 1e-150)
    response /= np.linalg.norm(response)
    charts = [
        _grow_chart(chart, cloud, own * root, root, response, most // len(shares))
        for chart, own in zip(mixture.charts, shares, strict=True)
    ]
    return Mixture(tuple(charts), mixture.log_weights)


def _grow_chart(chart: Chart, cloud: Cloud, reach: Array, root: Array, response: Array, most: int) -> Chart:
    bends = [(index, layer) for index, layer in enumerate(chart.layers) if isinstance(layer, Triangular)]
    rows = reach > _LEAST_SHARE * reach.max()
    if not bends or most < 1 or not rows.any():
        return chart
    index, layer = bends[-1]
    present, flows = chart.slopes(cloud.position[rows])
    (v, slope), reach, response = flows[index], reach[rows], response[rows]
    ndim = len(v)
    with np.errstate(all="ignore"):
        _, linear, log_scale, _, _ = layer.parts(v)
        by_output = _tamed(np.concatenate([slope, slope * linear * np.exp(log_scale) + 1]) * reach)
        table = _tamed(shapes(v))
    offered, scores = [], []
    for kind, pairs in enumerate(candidate_features(ndim, np.arange(min(ndim, MOST_HUBS)))):
        values, outputs = table[pairs[:, 0]] * table[pairs[:, 1]], by_output[kind * ndim : (kind + 1) * ndim]
        score = ((outputs * _tamed(response)) @ values.T) ** 2 / (outputs**2 @ (values**2).T + 1e-30)
        axis, feature = np.nonzero(last_axis(pairs) < np.arange(ndim)[:, None])
        offered.append(np.column_stack([axis + kind * ndim, pairs[feature]]))
        scores.append(np.nan_to_num(score[axis, feature]))
    terms = np.concatenate(offered)[
        np.argsort(-np.concatenate(scores))[: _SHORTLIST + _SHORTLIST_A_TERM * most]
    ]
    columns = by_output[terms[:, 0]] * table[terms[:, 1]] * table[terms[:, 2]]
    design = np.concatenate([_tamed(root[None, rows]), _tamed(present) * _tamed(reach), _tamed(columns)])
    gram, pull = (design @ design.T).astype(float), design @ response
    chosen = select_forward(
        gram, pull, len(present) + 1, _LEAST_TERM_GAIN, _CHANCE_GAIN / cloud.effective_size, most
    )
    return Chart((*chart.layers[:index], layer.with_terms(terms[chosen]), *chart.layers[index + 1 :]))


def _pull(cloud: Cloud, log_density: Array, share: float) -> tuple[Array, Array]:
    """How hard each point pulls the log density up, and its weight in the curvature."""
    held = normalised(log_density - cloud.log_source)
    gap = cloud.log_target - cloud.log_mass(log_density) - np.maximum(log_density, -1e100)
    wanted = cloud.weight * FAR / np.maximum(gap, FAR)
    return (1 + share) * wanted - held, 0.5 * (wanted + held)


def _slopes(mixture: Mixture, position: Array, shares: Array) -> Array:
    slopes = np.zeros((mixture.size, len(position)), dtype=np.float32)
    start = 0
    for chart, own, log_weight in zip(mixture.charts, shares, mixture.log_weights, strict=True):
        rows = np.flatnonzero(own > _LEAST_SHARE) if len(shares) > 1 else slice(None)
        # This is the largest array of a fit, so it is tamed in place.
        block = chart.slopes(position[rows])[0]
        np.fmax(np.fmin(block, _STEEPEST, out=block), -_STEEPEST, out=block)
        if len(shares) > 1 or not own.all():
            block *= own[rows].astype(np.float32)
        slopes[start : start + chart.size, rows] = block
        slopes[start + chart.size] = own - np.exp(log_weight)
        start += chart.size + 1
    return slopes


def _curvature(slopes: Array, stiffness: Array, share: float) -> Array:
    root = np.sqrt(stiffness).astype(np.float32)
    slopes *= root
    mean = (slopes @ root).astype(float)
    return np.asarray((1 + share) * (slopes @ slopes.T).astype(float) - np.outer(mean, mean))


def _tamed(values: Array) -> Array:
    """Single precision, with the overflow from far-off points removed."""
    return np.asarray(np.fmax(np.fmin(values, _STEEPEST), -_STEEPEST), dtype=np.float32)
