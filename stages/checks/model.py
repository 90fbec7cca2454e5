"""Checks on the model: whether it has the evidence that was asked for."""

import numpy as np

from tqpipe.arrays import Array, normalised
from tqpipe.maths.charts.proposal import draw
from tqpipe.maths.prior_mass.estimate import estimates
from tqpipe.maths.prior_mass.sampling import ERRORS, Mass
from tqpipe.problem.density_prior import DensityPrior
from tqpipe.problem.problem import LOG_ZERO
from tqpipe.stages.checks.run import MATERIAL, Run
from tqpipe.stages.plan import REPEATED_CALLS

# The edge starts at these shares of the way to the end of an axis, and to the deepest corner.
EDGE, CORNER = 0.85, 0.72
_EDGE_DRAWS = 2000
# A larger change between two calls at one point is more than rounding.
MOST_NOISE = 1e-3
# The estimate of what failed calls cost is rough, so it has to be well short of material.
MOST_FAILED_SHARE = MATERIAL / 4
# Rounding a parameter matters once its posterior's standard deviation spans fewer floats than this.
FEWEST_STEPS = 10
# The check of log_prior takes as many points as the run, or this many; and more where they come in batches.
_FEWEST_PRIOR_ROWS, _BATCH_GAIN, _MOST_PRIOR_ROWS = 20_000, 10, 400_000
# The search for a better estimate of its log integral ends at this error.
_FINE_ERROR = 0.003

MEANINGS = {
    "failed_calls": ("Calls that returned NaN or raised an exception, and were counted as zero.", ""),
    "failed_share": (
        "The share of the evidence that failed calls would add, if they were like the draws nearest to them.",
        f"At most {MOST_FAILED_SHARE:g}.",
    ),
    "single_precision_rounding": (
        "The gap between neighbouring values of log L at the peak, where it is computed in single precision.",
        f"At most {MATERIAL:g}.",
    ),
    "prior_normalised": ("Whether log_prior integrates to one: yes, no, or could not tell.", "Not no."),
    "log_prior_mass": (
        "The log of the integral of log_prior.",
        f"Within {MATERIAL / 2:g} of zero, beyond its error.",
    ),
    "log_prior_mass_err": ("The standard error of log_prior_mass.", ""),
}
# Mass at the last values that can be represented stands for an unknown amount beyond, so less of it counts.
_MATERIAL_AT_EDGE = MATERIAL / 10


def mass_at_the_edge(run: Run) -> str | None:
    prior, weight = run.context.problem.prior, run.dataset["weight"].values
    if "marginal" in run.dataset.sizes:
        # The trees over all the axes had no part in the estimate, and their tails were never tried.
        x, shares = _draws(run)
        drawn = prior.to_position(run.context.rng.choice(x, _EDGE_DRAWS, p=shares))
    else:
        drawn = draw(run.proposal.fitted, _EDGE_DRAWS, prior.ndim, run.context.rng)
    position = np.concatenate([run.dataset["position"].values[weight > 0], drawn])
    scores, cornered = prior.to_normal(position), prior.corner_depth(position) > CORNER * prior.deepest
    inside = np.concatenate([weight[weight > 0], (prior.log_density(drawn) > -np.inf) / len(drawn)]) / 2
    beyond = (scores < -EDGE * prior.reach[0]) | (scores > EDGE * prior.reach[1])
    share = inside @ (beyond | (cornered[:, None] & prior.boxed))
    share = np.maximum(share, _share_cut_short(run))
    if share.max() > _MATERIAL_AT_EDGE:
        return (
            f"The mass reaches the farthest values of {prior.names[np.argmax(share)]!r} that can be "
            "represented, so the integral diverges or is cut short. Check that it is finite, or change that "
            "variable."
        )
    return None


def _share_cut_short(run: Run) -> Array:
    """By axis, the mass that a vague prior holds at its last value, if the likelihood still changes there."""
    prior, evaluator, (x, weight) = run.context.problem.prior, run.context.evaluator, _draws(run)
    share: Array = weight @ (prior.eased(x) != x)
    if share.max() <= _MATERIAL_AT_EDGE:
        return share
    axis, called = np.argmax(share), run.dataset["x"].values
    eased = prior.eased(called)
    rows = np.flatnonzero((eased != called)[:, axis] & (run.dataset["log_target"].values > -np.inf))
    if not (len(rows) and evaluator.remaining):
        return share
    row = rows[np.argmax(run.dataset["log_target"].values[rows])]
    there = evaluator.evaluate(
        run.dataset["position"].values[[row]], eased[[row]], record=False
    ).log_likelihood[0]
    return share if abs(there - run.dataset["log_likelihood"].values[row]) > MOST_NOISE else 0 * share


def unresolved_peak(run: Run) -> str | None:
    prior, dataset = run.context.problem.prior, run.dataset
    best = dataset["position"].values[np.argmax(dataset["log_target"].values)]
    inward = np.where(best > np.where(prior.boxed, 0.5, 0.0), -1.0, 1.0)
    # The least move that changes a parameter: one float of the position, or of a probability near a half.
    least = np.spacing(np.abs(best))
    moves = inward * np.array([0 * least, 4 * least, np.maximum(4 * least, 1e-15)])
    _, fine, coarse = np.abs((x := prior.to_x(best + moves)) - x[0]) / 4
    gap = np.where(prior.discrete, 0.0, np.where(fine > 0, fine, coarse))
    narrow = _spread(run)[1] < FEWEST_STEPS * gap
    if narrow.any():
        axis = np.argmax(narrow)
        return (
            f"The posterior of {prior.names[axis]!r} is too narrow for its prior: floats that span the prior "
            f"are {gap[axis]:.1g} apart there, so log Z may be far off. Narrow the prior, and add to log Z "
            "the log of the share that you kept."
        )
    return None


def _draws(run: Run) -> tuple[Array, Array]:
    weight = normalised(run.dataset["draw_log_weight"].values)
    return run.dataset["draw_x"].values[weight > 0], weight[weight > 0]


def _spread(run: Run) -> tuple[Array, Array]:
    """The posterior's mean and standard deviation."""
    x, weight = _draws(run)
    mean = weight @ x
    return mean, np.hypot.reduce(np.sqrt(weight)[:, None] * (x - mean), axis=0, initial=0.0)


def noisy_likelihood(run: Run) -> str | None:
    dataset, evaluator = run.dataset, run.context.evaluator
    count = min(REPEATED_CALLS, evaluator.remaining)
    rows = np.argsort(-dataset["log_target"].values, kind="stable")[:count]
    before = dataset["log_likelihood"].values[rows]
    again = evaluator.evaluate(dataset["position"].values[rows], dataset["x"].values[rows]).log_likelihood
    change = np.abs(np.maximum(again, -1e300) - np.maximum(before, -1e300))
    if np.any(change > MOST_NOISE + 1e-12 * np.abs(before)):
        return (
            f"The likelihood is noisy: at the same point it changed by {change.max():.2g} from call to call. "
            "Fix its random seed, or make it deterministic."
        )
    return None


def failed_calls(run: Run) -> str | None:
    evaluator = run.context.evaluator
    account = evaluator.account
    counts = {
        "the likelihood was NaN at {:,}": account.nan_calls,
        "the likelihood raised an exception at {:,}": account.raised_calls,
        "log_prior overflowed or was NaN at {:,}": account.prior_failures,
    }
    if not any(counts.values()):
        return None
    run.figures.update(failed_calls=sum(counts.values()), failed_share=account.failed_share)
    failures = ", and ".join(what.format(count) for what, count in counts.items() if count)
    told = f"Among the points tried, {failures} (the first is {account.first_failure}). These count as zero"
    if account.failed_share <= MOST_FAILED_SHARE:
        account.notes.append(f"{told}, and lie clear of the posterior.")
        return None
    return (
        f"{told}, but they border the posterior, so log Z may be too low. Mend the function there; or, if it "
        "really is zero, return -inf."
    )


def single_precision(run: Run) -> str | None:
    dataset = run.dataset
    logs = np.unique(dataset["log_likelihood"].values[dataset["log_likelihood"].values > LOG_ZERO])
    if run.context.problem.signed or not _are_single(logs):
        return None
    best = dataset["log_likelihood"].values[np.argmax(dataset["log_target"].values)]
    rounding = float(np.spacing(np.float32(abs(best))))
    centre, spread = _spread(run)
    with np.errstate(over="ignore", invalid="ignore"):
        steps = spread / np.spacing(np.abs(centre).astype(np.float32))
    steps = np.where(run.context.problem.prior.discrete | np.isnan(steps), np.inf, steps)
    run.figures.update(single_precision_rounding=rounding)
    told = "The likelihood is computed in single precision"
    remedy = "Use float64; in JAX, jax.config.update('jax_enable_x64', True)."
    if rounding > MATERIAL:
        return f"{told}, which rounds log L, and so log Z, by {rounding:.2g} or more. {remedy}"
    if steps.min() < FEWEST_STEPS:
        name = run.context.problem.names[np.argmin(steps)]
        return f"{told}, which can hardly resolve the posterior of {name!r}. {remedy}"
    if rounding > run.error / 2:
        run.context.evaluator.account.notes.append(
            f"{told}, so rounding may shift log Z by some {rounding:.1g}, which its error leaves out. "
            + remedy
        )
    return None


def _are_single(values: Array) -> bool:
    """Whether distinct values are all float32, and use more of its digits than round numbers do."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return bool(np.array_equal(single, values) and np.any(single.view(np.uint32) & 0b111))


def unnormalised_prior(run: Run) -> str | None:
    problem = run.context.problem
    if not isinstance(problem.prior, DensityPrior) or problem.signed:
        return None
    rows = max(run.context.evaluator.n_calls, _FEWEST_PRIOR_ROWS) * (
        _BATCH_GAIN if problem.prior.log_prior.batched else 1
    )
    best, answer = Mass(), "could not tell"
    for mass in estimates(problem.prior, min(rows, _MOST_PRIOR_ROWS), run.context.rng):
        # Mass can be missed but not invented, so the estimate that vouches for the most is the best.
        if mass.least > best.least:
            best, answer = mass, _is_normalised(mass)
        if answer == "yes" and best.error < _FINE_ERROR:
            break
    run.figures.update(prior_normalised=answer)
    if best.complete or answer != "could not tell":
        run.figures.update(log_prior_mass=best.log_mass, log_prior_mass_err=best.error)
    if answer == "no":
        size = f"about {best.log_mass:.3f}" if best.complete else f"at least {best.least:.3g}"
        return (
            "log_prior does not integrate to one within its bounds: its log integral is "
            f"{size}, and log Z is off by as much. Normalise it, allowing for any constraint or "
            "bound that cuts it; an improper prior has no evidence."
        )
    if answer != "yes":
        run.context.evaluator.account.notes.append(
            "The check could not tell whether log_prior integrates to one. "
            "If it lacks a constant, so does log Z."
        )
    return None


def _is_normalised(mass: Mass) -> str:
    if mass.least > MATERIAL / 2 or (mass.complete and mass.log_mass + ERRORS * mass.error < -MATERIAL / 2):
        return "no"
    return (
        "yes"
        if mass.error < MATERIAL and abs(mass.log_mass) < MATERIAL / 2 + 3 * mass.error
        else "could not tell"
    )


def doubted_draws(run: Run) -> str | None:
    """An adapter may know of a symmetry that the posterior must have."""
    doubt, log_weight = (
        getattr(run.context.problem, "doubt_draws", None),
        run.dataset["draw_log_weight"].values,
    )
    usable = np.isfinite(log_weight)
    if doubt is None or not usable.any():
        return None
    warning: str | None = doubt(run.dataset["draw_x"].values[usable], normalised(log_weight[usable]))
    return warning


# Those that apply to every method.
CHECKS = (
    doubted_draws,
    mass_at_the_edge,
    unresolved_peak,
    noisy_likelihood,
    failed_calls,
    single_precision,
    unnormalised_prior,
)
