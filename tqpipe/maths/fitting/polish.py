"""Improving a mixture against the known values: damped Gauss-Newton steps, and new terms."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from tqpipe.arrays import Array, normalised
from tqpipe.maths.charts.chart import Chart
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.triangular import Triangular, candidate_features, last_axis, shapes
from tqpipe.maths.fitting.cloud import FAR, Cloud
from tqpipe.maths.fitting.selection import select_forward
from tqpipe.maths.fitting.starts import MOST_HUBS

# A divergence this small leaves an error far below any other.
EXACT = 1e-7


def polish(mixture: Mixture, cloud: Cloud, steps: int) -> Mixture:
    """Lower the divergence plus a share of the negative log likelihood."""
    shares, log_density = mixture.shares(cloud.position)
    divergence, surprise = cloud.misfit(log_density)
    damping, slow = 0.01, 0
    for _ in range(steps):
        if not EXACT < divergence < np.inf or slow == 2:
            break
        share = cloud.likelihood_share(divergence)
        pull, stiffness = _pull(cloud, log_density, share)
        slopes = _slopes(mixture, cloud.position, shares)
        gradient = (slopes @ pull.astype(np.float32)).astype(float)
        curvature = _curvature(slopes, stiffness, share)
        scale = np.diag(np.diag(curvature) + 0.02 * np.median(np.diag(curvature)) + 1e-12)
        for _ in range(6):
            try:
                step = cho_solve(cho_factor(curvature + damping * scale, check_finite=False), gradient)
                trial = mixture.stepped(step / max(1.0, np.abs(step).max() / 2))
            except (LinAlgError, ValueError):
                damping *= 10
                continue
            trial_shares, trial_density = trial.shares(cloud.position)
            trial_divergence, trial_surprise = cloud.misfit(trial_density)
            gain = divergence - trial_divergence + share * (surprise - trial_surprise)
            if gain > 0:
                break
            damping *= 8
        else:
            break
        damping = max(damping / 5, 1e-6)
        slow = slow + 1 if gain < 0.02 * divergence else 0
        mixture, shares, log_density = trial, trial_shares, trial_density
        divergence, surprise = trial_divergence, trial_surprise
    return mixture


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
    rows = reach > 1e-4 * reach.max()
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
    terms = np.concatenate(offered)[np.argsort(-np.concatenate(scores))[: 60 + 3 * most]]
    columns = by_output[terms[:, 0]] * table[terms[:, 1]] * table[terms[:, 2]]
    design = np.concatenate([_tamed(root[None, rows]), _tamed(present) * _tamed(reach), _tamed(columns)])
    gram, pull = (design @ design.T).astype(float), design @ response
    chosen = select_forward(gram, pull, len(present) + 1, 1e-3, 12 / cloud.effective_size, most)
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
        rows = np.flatnonzero(own > 1e-4) if len(shares) > 1 else slice(None)
        slopes[start : start + chart.size, rows] = _tamed(chart.slopes(position[rows])[0]) * _tamed(own[rows])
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
    return np.asarray(np.fmax(np.fmin(values, 1e5), -1e5), dtype=np.float32)
