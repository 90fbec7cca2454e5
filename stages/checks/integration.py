"""Checks on the integration: whether its error bar can be believed."""

import numpy as np

from tqpipe.arrays import normalised
from tqpipe.datasets.estimates import unfound_share
from tqpipe.maths.fitting.polish import MANY_CHARTS
from tqpipe.maths.stats.tails import tail_shape
from tqpipe.maths.stats.weights import effective_size
from tqpipe.stages.checks.run import MATERIAL, Run

# With fewer effective points, or a larger error, the error is itself too uncertain.
FEWEST_EFFECTIVE_POINTS, MOST_ERROR = 50, 0.15
# A heavier Pareto tail has no usable variance, which matters once a weight is this many times the mean.
MOST_TAIL_SHAPE, HEAVY_WEIGHT = 0.6, 30
# A longer run meets such weights more often, though each matters less. So one must also carry this share.
_LEAST_HEAVY = MATERIAL / 10
# On a rugged posterior a long run meets light peaks and fringes that nothing was fitted to, and the error
# allows for them. So it is judged by the largest point's share of the estimate; and trees need more
# effective points to show their tail.
HEAVY_SHARE, FEWEST_IF_RUGGED = 0.04, 250
# Many pieces leave small gaps between them, so there a point must also carry this share.
_HEAVY_AMONG_PIECES = 0.01
# With this many effective points and no larger an error, a flagged estimate is seldom off by more than a
# few tenths.
_ROUGHLY_RIGHT, _ROUGH_ERROR = 30, 0.5
# A draw is out of reach if one integration point there would by itself move the estimate by this share.
REACH = 0.1
# The first charts may understate the mass that the draws cover by this much, in log.
_SAMPLED_SLACK = 1.0
# The removal curve may drift by this many standard errors.
MOST_DRIFT = 3
# The paper's boxes are unbiased in practice up to this dimension, or below this error.
MOST_BOX_AXES, MOST_BOX_ERROR = 2, 0.01

MEANINGS = {
    "effective_points": (
        "How many equally weighted points the integration's weights are worth.",
        f"At least {FEWEST_EFFECTIVE_POINTS}, or {FEWEST_IF_RUGGED} on a rugged posterior.",
    ),
    "tail_shape": (
        "The Pareto shape of the largest weights. Above 0.5 their variance is infinite.",
        f"At most {MOST_TAIL_SHAPE}, unless no weight is both {HEAVY_WEIGHT} times the mean and "
        f"{_LEAST_HEAVY:.1%} of the total (on a rugged posterior, {HEAVY_SHARE:.0%}; among many charts, "
        f"{_HEAVY_AMONG_PIECES:.0%}).",
    ),
    "unreached_share": (
        "The share of the sampler's draws that lie where the integration barely reaches.",
        f"At most {MATERIAL / 2}, or the error if that is larger.",
    ),
    "removal_drift": (
        "How far the inner half of the sampler's draws alone would move log Z.",
        f"Without refinement, within {MOST_DRIFT} standard errors and {MATERIAL}.",
    ),
}


def no_error_bar(run: Run) -> str | None:
    if np.isnan(run.error):
        return "This rule gives no error estimate. Use Integrate(rule='sobol'), or 'random' with more calls."
    return None


def dominant_points(run: Run) -> str | None:
    """An error bar made from a few heavy points is itself too uncertain to trust."""
    weight = normalised(run.dataset["draw_log_weight"].values)
    size = run.figures["effective_points"] = effective_size(weight)
    shape = run.figures["tail_shape"] = tail_shape(weight)
    heaviest = HEAVY_SHARE if run.search.get("rough") else max(HEAVY_WEIGHT / len(weight), _LEAST_HEAVY)
    if run.search.get("charts", 0) >= MANY_CHARTS:
        heaviest = max(heaviest, _HEAVY_AMONG_PIECES)
    heavy = shape > MOST_TAIL_SHAPE and weight.max() > heaviest
    fewest = FEWEST_IF_RUGGED if run.search.get("leaves") else FEWEST_EFFECTIVE_POINTS
    scatter = np.sqrt(max(run.error**2 - unfound_share(run.dataset) ** 2, 0.0))
    if size < fewest or scatter > MOST_ERROR or heavy:
        outlook = (
            "is roughly right, but its error is understated"
            if size >= _ROUGHLY_RIGHT and run.error <= _ROUGH_ERROR
            else "may be far too low"
        )
        return (
            f"A few points dominate the estimate (they count as {size:.0f} of {len(weight):,}), so log Z "
            f"{outlook}.{run.trouble} {run.raise_budget()}, or reparameterise to a simpler shape."
        )
    return None


def unreached_draws(run: Run) -> str | None:
    """Posterior draws where the integration points were too sparse to find the mass."""
    dataset = run.dataset
    if not dataset.attrs.get("posterior") or "marginal" in dataset.sizes:
        return None
    drawn = dataset["weight"].values > 0
    position, log_target = dataset["position"].values[drawn], dataset["log_target"].values[drawn]
    log_ratio = log_target - run.log_z - run.proposal.mixture.log_density(position)
    calls = sum(batch["calls"] for batch in dataset.attrs["batches"])
    share = float(dataset["weight"].values[drawn] @ (log_ratio > np.log(REACH * calls)))
    if any(map(run.search.get, ("scans", "linear_axes", "peaks_found"))):
        # A sampler that was caught in a light mode speaks only for the little mass that is there. Where
        # no search has shown as much, low draws are as often the foot of a mode that matters.
        log_part = run.search.get("sampled_log_mass", np.inf) - run.log_z
        share *= float(np.exp(min(log_part + _SAMPLED_SLACK, 0.0)))
    run.figures["unreached_share"] = share
    if share > max(MATERIAL / 2, run.error):
        return (
            f"{share:.0%} of the sampler's draws lie where the integration barely reaches, so log Z is "
            "probably too low. Raise budget, and keep ActiveRefine in the recipe."
        )
    return None


def sloping_removal_curve(run: Run) -> str | None:
    """Refined charts overrule the draws, whose mode weights may be wrong; an unrefined tree cannot."""
    dataset = run.dataset
    if "removal_log_z" not in dataset:
        return None
    middle = int(np.argmin(np.abs(dataset["removal_share"].values - 0.5)))
    drift = run.figures["removal_drift"] = float(dataset["removal_log_z"].values[middle] - run.log_z)
    noise = np.hypot(np.nan_to_num(run.error), effective_size(dataset["weight"].values) ** -0.5)
    if "refinement" not in dataset.attrs and abs(drift) > MOST_DRIFT * noise + MATERIAL:
        return (
            f"The removal curve is not flat: the inner half of the draws gives a log Z {drift:+.2f} away. "
            "Either the outer containers are misjudged or the draws are not posterior draws. Use the default "
            "recipe."
        )
    return None


def boxes_in_many_dimensions(run: Run) -> str | None:
    problem = run.context.problem
    if not problem.signed and run.error > MOST_BOX_ERROR and problem.ndim > MOST_BOX_AXES:
        return (
            "Boxes in the prior's own coordinates run low at this error and dimension, by more than the "
            "error shows. Use TreeBuild(charts='fitted')."
        )
    return None


# Those that apply to every method.
CHECKS = (no_error_bar, dominant_points, sloping_removal_curve)
