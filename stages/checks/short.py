"""Checks on a short run, whose search is slight: it is trusted only on a smooth function with one peak."""

from tqpipe.datasets.schema import read_origin
from tqpipe.maths.emulation.survey import ENOUGH_CLIMBS, Survey
from tqpipe.stages import plan
from tqpipe.stages.checks.run import Run

# A warning names this many signs of roughness.
_SIGNS_NAMED = 3

MEANINGS = {
    "signs_of_roughness": (
        "Signs that a short run met of several peaks, valleys, steps or a spike.",
        "None.",
    ),
    "search_complete": (
        "Whether a short run could afford its whole search: climbs from separate starts, a line across the "
        "prior along each parameter, and a look for spikes at the top.",
        f"Yes, with at least {ENOUGH_CLIMBS} climbs.",
    ),
}


def slight_search(run: Run) -> str | None:
    attrs, prior = run.dataset.attrs, run.context.problem.prior
    if read_origin(run.dataset) != "climbed":
        return None
    survey = Survey.from_json(attrs["survey"]["search"], prior.boxed)
    signs = survey.roughness
    run.figures.update(climbs=survey.climbs, modes=len(survey.modes))
    run.figures.update(search_complete=survey.complete)
    position, log_target = run.dataset["position"].values, run.dataset["log_target"].values
    if survey.confirmed and survey.is_overtopped(position, log_target):
        signs = [*signs, "a rise where the climbs had found the top"]
    run.figures["signs_of_roughness"] = len(signs)
    if not survey.modes[0].arrived:
        return (
            "The calls ran out before the climb reached the top, so log Z may be far too low. "
            f"Raise budget to {plan.searched_budget(prior.ndim):,} or more, or give samples=."
        )
    if signs:
        signs = list(dict.fromkeys(signs))
        return (
            f"The function is rough ({', '.join(signs[:_SIGNS_NAMED])}), and a run this short cannot search "
            f"it, so log Z may be far too low. Raise budget to {plan.ample_budget(prior.ndim):,} or more."
        )
    if not survey.complete:
        needed = max(plan.searched_budget(prior.ndim), 2 * run.context.evaluator.budget)
        lacking = (
            f"{survey.climbs} of the {ENOUGH_CLIMBS} climbs needed were made"
            if survey.climbs < ENOUGH_CLIMBS
            else "the climbs left none for the last test of roughness"
        )
        return (
            f"There were too few calls to search for other modes: {lacking}. log Z and its error hold if "
            f"the posterior has one smooth peak. Raise budget to {needed:,} to check."
        )
    return None
