"""Building, refining and integrating an emulator.

The attribute `survey` holds the search's state and the emulator's charts and kernels. With the dataset's
points, that gives the emulator back, so any stage can carry on from any other.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from tqpipe.arrays import Array
from tqpipe.datasets import schema
from tqpipe.datasets.estimates import with_batch
from tqpipe.datasets.schema import CHARTED, read_proposal, with_points, with_remarks, with_tree
from tqpipe.errors import BudgetError
from tqpipe.maths.emulation.correction import MOST_CALLS, corrected_batch
from tqpipe.maths.emulation.emulator import Emulator
from tqpipe.maths.emulation.learning import late_rise, learn, recharted
from tqpipe.maths.emulation.survey import Survey, carry_on
from tqpipe.maths.quadrature.allocation import volume_shares
from tqpipe.maths.trees.forest import Forest
from tqpipe.samplers.climb import surface_of
from tqpipe.stages import plan
from tqpipe.stages.base import Context
from tqpipe.stages.charted import steps as charted
from tqpipe.stages.published import steps as published
from tqpipe.stages.published.containers import Containers
from tqpipe.stages.settings import IntegrateSettings, RefineSettings, TreeSettings

EMULATED = schema.EMULATED
SHORT_NOTE = (
    "This was a short run, which looks for other modes with about a dozen climbs. It can miss a narrow mode "
    "that few starts lead to. A run with the default budget and no target searches far more widely."
)


def read_survey(dataset: xr.Dataset, context: Context) -> Survey:
    return Survey.from_json(dataset.attrs["survey"]["search"], context.problem.prior.boxed)


def build(tree: TreeSettings, dataset: xr.Dataset, context: Context) -> xr.Dataset:
    context.progress("fitting an emulator")
    guesses = read_survey(dataset, context).guesses
    emulator = Emulator.of_peaks(context.problem.prior, guesses, *_known(dataset))
    return _with_emulator(dataset, recharted(emulator, context.rng)[0], context)


def refine(settings: RefineSettings, dataset: xr.Dataset, context: Context) -> xr.Dataset:
    if settings.priority != "surrogate":
        return published.refine(settings, dataset.assign_attrs(method=CHARTED), context)
    evaluator, ndim, stored = context.evaluator, context.problem.ndim, dataset.attrs["survey"]
    allowed = plan.ShortPlan(settings.calls, evaluator.n_calls, evaluator.remaining, ndim)
    in_rounds = (settings.batch or 0) * (settings.rounds or 1)
    if in_rounds > allowed.learning(0):
        raise BudgetError(
            f"ActiveRefine's batch and rounds ask for {in_rounds:,} calls, and it has "
            f"{allowed.learning(0):,}. Lower them, or raise its calls or the budget."
        )
    surface, survey = surface_of(evaluator, stored["sloped"], *_known(dataset)), read_survey(dataset, context)
    peaks = survey.to_json()["modes"]
    if settings.scout:
        context.progress("searching for other peaks")
        surface.limit, overtime = allowed.search(in_rounds, survey.broad)
        carry_on(survey, surface, overtime, context.rng)
    search = survey.to_json()
    if search["modes"] == peaks:
        emulator = _read_emulator(dataset, context, *surface.known).refitted(*surface.known)
    else:
        emulator = Emulator.of_peaks(context.problem.prior, survey.guesses, *surface.known)
    surface.limit = surface.spent + max(allowed.learning(surface.spent, survey.broad), in_rounds)
    emulator, log_masses = learn(
        emulator,
        surface,
        settings.rounds,
        settings.batch,
        lambda log_z: context.progress(f"log Z ≈ {log_z:.2f} by the emulator"),
        context.rng,
    )
    refinement = {
        "modes": len(survey.modes),
        "rounds": len(log_masses) - 1,
        "emulated_log_masses": log_masses,
        "climbs": survey.climbs,
        "rough": bool(survey.roughness),
    }
    dataset = with_points(dataset, evaluator.take_record())
    dataset = dataset.assign_attrs(survey=stored | {"search": search}, refinement=refinement)
    tops = context.problem.prior.to_x(np.array([peak.position for peak in survey.modes]))
    shares = np.exp(emulator.modes.log_weights).tolist()
    dataset.attrs["modes"] = [
        {"share": share, "x": x.tolist()} for share, x in zip(shares, tops, strict=True)
    ]
    return _with_emulator(dataset, emulator, context)


def add_batch(settings: IntegrateSettings, dataset: xr.Dataset, calls: int, context: Context) -> xr.Dataset:
    if settings.rule == "random":
        return published.add_stratified_batch(settings, dataset, calls, context)
    if settings.rule != "sobol" or settings.points_per_leaf:
        return published.add_batch(settings, dataset, calls, context)
    if calls < plan.FEWEST_FRESH_CALLS:
        raise BudgetError(
            f"Integrate needs {plan.FEWEST_FRESH_CALLS} calls, and has {calls}. Raise budget, or lower the "
            "earlier stages' calls."
        )
    evaluator, problem = context.evaluator, context.problem
    emulator = _read_emulator(dataset, context, *_known(dataset, dataset.attrs["survey"]["points"]))
    survey, drawn = read_survey(dataset, context), list[Array]()
    shortfall = survey.shortfall(*_known(dataset))
    log_masses = dataset.attrs.get("refinement", {}).get("emulated_log_masses", [0.0])

    def log_target(position: Array) -> Array:
        points = evaluator.evaluate(position)
        drawn.append(points.x)
        return points.log_target

    for part in np.array_split(np.arange(calls), -(-calls // MOST_CALLS)):
        batch = corrected_batch(emulator, log_target, len(part), context.rng)
        # Two errors allow for as much again as the emulator was still gaining.
        rise = late_rise(log_masses, batch.log_scale + float(np.log(batch.value[0]))) / 2
        batch = replace(batch, unresolved=float(np.hypot(shortfall, rise)))
        dataset = with_batch(dataset, batch, drawn.pop(), evaluator.n_calls, problem)
    # These points are kept too, for the emulator of a run that is carried on.
    dataset = with_points(dataset, evaluator.take_record())
    return with_remarks(dataset, notes=[SHORT_NOTE] if survey.complete else [])


def containers(dataset: xr.Dataset, context: Context) -> Containers:
    return charted.containers(dataset, context.rng)


def _known(dataset: xr.Dataset, count: int | None = None) -> tuple[Array, Array]:
    return dataset["position"].values[:count], dataset["log_target"].values[:count]


def _read_emulator(dataset: xr.Dataset, context: Context, position: Array, log_target: Array) -> Emulator:
    stored, fitted = dataset.attrs["survey"]["emulator"], read_proposal(dataset).fitted
    return Emulator.from_json(context.problem.prior, stored, fitted, position, log_target)


def _with_emulator(dataset: xr.Dataset, emulator: Emulator, context: Context) -> xr.Dataset:
    proposal = emulator.proposal()
    forest = Forest.stumps(len(proposal.mixture.charts), context.problem.ndim)
    stored = dataset.attrs["survey"] | {"emulator": emulator.to_json(), "points": dataset.sizes["point"]}
    return with_tree(dataset.assign_attrs(survey=stored), proposal, forest, volume_shares(proposal, forest))
