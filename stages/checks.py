"""The checks behind the verdict. Each notes its figures, and returns a warning or nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from tqpipe.arrays import effective_size, normalised
from tqpipe.maths.cover import Cover, draw
from tqpipe.maths.curves import tail_shape
from tqpipe.maths.prior_mass import log_prior_mass
from tqpipe.problem.density_prior import DensityPrior
from tqpipe.stages.base import Context

# Calls that Integrate leaves over, so that some points can be evaluated a second time.
REPEATED_CALLS = 3
# A shift in log Z smaller than this changes no conclusion.
_MATERIAL = 0.02


@dataclass(frozen=True)
class Run:
    dataset: xr.Dataset
    cover: Cover
    context: Context
    figures: dict[str, Any]

    @property
    def log_z(self) -> float:
        return float(self.dataset.attrs["log_z"])

    @property
    def error(self) -> float:
        return float(self.dataset.attrs["log_z_err"])


def no_error_bar(run: Run) -> str | None:
    if np.isnan(run.error):
        return "This rule gives no error estimate. Use Integrate(rule='sobol'), or 'random' with more calls."
    return None


def dominant_points(run: Run) -> str | None:
    """An error bar made from a few heavy points is itself too uncertain to trust."""
    weight = normalised(run.dataset["draw_log_weight"].values)
    size = run.figures["effective_points"] = effective_size(weight)
    shape = run.figures["tail_shape"] = tail_shape(weight)
    if size < 50 or run.error > 0.15 or (shape > 0.6 and weight.max() * len(weight) > 30):
        return (
            f"A few points dominate the estimate (they count as {size:.0f} of {len(weight):,}), so mass is "
            "probably missed and the error understated. Raise budget, or reparameterise to a simpler shape."
        )
    return None


def unreached_draws(run: Run) -> str | None:
    """Posterior draws where the integration points were too sparse to find the mass."""
    dataset = run.dataset
    if not (run.cover.has_net and dataset.attrs.get("posterior")):
        return None
    drawn = dataset["weight"].values > 0
    position, log_target = dataset["position"].values[drawn], dataset["log_target"].values[drawn]
    log_ratio = log_target - run.log_z - run.cover.mixture.log_density(position)
    calls = sum(batch["calls"] for batch in dataset.attrs["batches"])
    # One integration point at such a draw would by itself have moved the estimate by a tenth.
    share = run.figures["unreached_share"] = float(
        dataset["weight"].values[drawn] @ (log_ratio > np.log(calls / 10))
    )
    if share > max(_MATERIAL / 2, run.error):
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
    if "refinement" not in dataset.attrs and abs(drift) > 3 * noise + _MATERIAL:
        return (
            f"The removal curve is not flat: the inner half of the draws gives a log Z {drift:+.2f} away. "
            "Either the outer containers are misjudged or the draws are not posterior draws. Use the default "
            "recipe."
        )
    return None


def boxes_in_many_dimensions(run: Run) -> str | None:
    problem = run.context.problem
    if not (run.cover.has_net or problem.signed) and run.error > 0.01 and problem.ndim > 2:
        return (
            "Boxes in the prior's own coordinates run low at this error and dimension, by more than the "
            "error shows. Use TreeBuild(charts='fitted')."
        )
    return None


def unfinished_search(run: Run) -> str | None:
    attrs, ndim = run.dataset.attrs, run.context.problem.ndim
    search, sampler = attrs.get("refinement", {}), attrs.get("sampler", {})
    run.figures.update(search)
    if search.get("still_finding"):
        return (
            f"Scouting found {search['peaks_found']} mode(s) that the sampler missed, and ran out of calls "
            "before it could rule out more. Raise budget."
        )
    if search.get("found_by_luck"):
        return (
            "Scouting found a mode that hardly shows from the rest of the prior, so others like it may be "
            "missed. Raise budget, narrow the prior, or give samples= that visit every mode."
        )
    if search.get("still_rising"):
        return "Refinement was still finding more mass when it ended, so log Z may be low. Raise budget."
    own_draws = sampler.get("backend") != "given"
    if own_draws and search.get("climbs", 0) < 12 and sampler.get("calls", np.inf) < 90 * ndim:
        return (
            f"There were too few calls to search {ndim} dimensions for other modes. "
            f"Raise budget to {1000 * (ndim + 2):,} or more, or give samples=."
        )
    return None


def mass_at_the_edge(run: Run) -> str | None:
    prior, weight = run.context.problem.prior, run.dataset["weight"].values
    drawn = draw(run.cover.fitted, 2000, prior.ndim, run.context.rng)
    position = np.concatenate([run.dataset["position"].values[weight > 0], drawn])
    scores, cornered = prior.to_normal(position), prior.corner_depth(position) > 0.72 * prior.deepest
    inside = np.concatenate([weight[weight > 0], (prior.log_density(drawn) > -np.inf) / len(drawn)]) / 2
    beyond = (scores < -0.85 * prior.reach[0]) | (scores > 0.85 * prior.reach[1])
    share = inside @ (beyond | (cornered[:, None] & prior.boxed))
    if share.max() > _MATERIAL / 10:
        return (
            f"The mass reaches the farthest values of {prior.names[np.argmax(share)]!r} that can be "
            "represented, so the integral diverges or is cut short. Check that it is finite, or change that "
            "variable."
        )
    return None


def flat_likelihood(run: Run) -> str | None:
    logs = run.dataset["log_likelihood"].values
    floor = logs.min()
    if floor > -np.inf and np.mean(logs < floor + 1e-9) > 0.5 and logs.max() < floor + 1:
        return (
            "The function was constant nearly everywhere it was tried, so a narrow peak would go unseen. "
            "If there may be one, narrow the prior or give samples= near it."
        )
    return None


def noisy_likelihood(run: Run) -> str | None:
    dataset, evaluator = run.dataset, run.context.evaluator
    count = min(REPEATED_CALLS, evaluator.remaining)
    rows = np.argsort(-dataset["log_target"].values, kind="stable")[:count]
    before = dataset["log_likelihood"].values[rows]
    again = evaluator.evaluate(dataset["position"].values[rows], dataset["x"].values[rows]).log_likelihood
    change = np.abs(np.maximum(again, -1e300) - np.maximum(before, -1e300))
    if np.any(change > 1e-3 + 1e-12 * np.abs(before)):
        return (
            f"The likelihood is noisy: at the same point it changed by {change.max():.2g} from call to call. "
            "Fix its random seed, or make it deterministic."
        )
    return None


def unnormalised_prior(run: Run) -> str | None:
    problem = run.context.problem
    if not isinstance(problem.prior, DensityPrior) or problem.signed:
        return None
    log_mass, error = log_prior_mass(problem.prior, run.context.rng)
    run.figures.update(log_prior_mass=log_mass, log_prior_mass_err=error)
    # A prior that is hard to integrate comes out low, by many times its stated error.
    if abs(log_mass) > min(error, 0.1) * (25 if log_mass < 0 else 5) + _MATERIAL / 2:
        return (
            "log_prior does not integrate to one within its bounds: its log integral is about "
            f"{log_mass:.3f}, and log Z is off by as much. Normalise it; an improper prior has no evidence."
        )
    return None


def disagreement_with_sampler(run: Run) -> str | None:
    sampler = run.dataset.attrs.get("sampler", {})
    if not (sampler.get("converged") and "log_z" in sampler):
        return None
    gap = run.figures["sampler_log_z_gap"] = run.log_z - sampler["log_z"]
    if abs(gap) > 4 * np.hypot(sampler["log_z_err"], np.nan_to_num(run.error)) + 0.1:
        return (
            f"{sampler['backend']}'s own log Z, {sampler['log_z']:.2f} ± {sampler['log_z_err']:.2f}, "
            "disagrees with this one: one of them has missed mass. Raise budget, and compare with another "
            "sampler."
        )
    return None


CHECKS: tuple[Callable[[Run], str | None], ...] = (
    no_error_bar,
    dominant_points,
    unreached_draws,
    sloping_removal_curve,
    boxes_in_many_dimensions,
    unfinished_search,
    mass_at_the_edge,
    flat_likelihood,
    noisy_likelihood,
    unnormalised_prior,
    disagreement_with_sampler,
)
