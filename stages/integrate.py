"""The Integrate stage."""

from typing import ClassVar, Self

import numpy as np
import xarray as xr
from pydantic import PositiveInt, model_validator

from tqpipe.arrays import normalised
from tqpipe.datasets.estimates import unresolved_share, unsearched_share
from tqpipe.datasets.schema import EMULATED, POINT_VARIABLES, TREE_VARIABLES, read_method, with_remarks
from tqpipe.errors import SettingError
from tqpipe.maths.stats.weights import effective_size
from tqpipe.stages import plan
from tqpipe.stages.base import Context
from tqpipe.stages.methods import method_of
from tqpipe.stages.settings import IntegrateSettings

# A forecast from a pilot is itself uncertain, so it is overshot by this factor.
_MARGIN = 1.7
# Sobol errors fall faster than the forecast, so one batch has at most this many times the calls so far.
_MOST_GROWTH = 32
# This near to the part of the error that calls cannot reduce, more are of no use.
_NEAR_FLOOR = 1.1
# Effective draws grow in step with the calls, so their forecast needs little margin.
_DRAWS_MARGIN = 1.15
# A pilot is worth its calls if this many times as many are left.
_PILOTS_LEFT = 3
# The notes on a missed target begin so, and go when the run is carried on.
_MISSED = ("The budget ran out before ", "The error did not fall to ")


class Integrate(IntegrateSettings):
    """Estimate the integral and its error from fresh points in the frozen tree.

    Run on a finished estimate, it adds to that estimate.

    Parameters
    ----------
    rule
        "sobol" draws scrambled Sobol points in each leaf. The published rules are "random", "mean",
        "median", "midpoint" and "gp"; a function ``(f, ndim, calls, rng)`` may serve as well.
    calls
        A cap on the stage's calls; by default all that are left.
    points_per_leaf
        The calls to spend in every leaf, in place of sharing them out. "mean", "median" and "midpoint"
        refuse it.
    target_error
        Stop once the error of log Z is this small. The recipe then starts small and grows in rounds, until
        it is that precise and reliable or the budget ends.
    target_draws
        The same for the effective number of posterior draws. With both targets, both must be met.
    """

    needs: ClassVar[tuple[str, ...]] = POINT_VARIABLES + TREE_VARIABLES
    gives: ClassVar[tuple[str, ...]] = ("leaf_log_integral", "draw_x", "draw_log_weight")

    target_draws: PositiveInt | None = None

    @model_validator(mode="after")
    def _refuse_idle_target(self) -> Self:
        if self.target_draws and (self.rule not in ("sobol", "random") or self.points_per_leaf):
            raise SettingError(
                "Integrate: target_draws needs the rule 'sobol' or 'random', without points_per_leaf.",
                "target_draws",
            )
        return self

    def run(self, dataset: xr.Dataset, context: Context) -> xr.Dataset:
        left = context.evaluator.remaining
        plan.checked_calls_left("Integrate", self.calls, left)
        calls = plan.integrate_calls(self.calls, self.points_per_leaf, left)
        if "notes" in dataset.attrs:
            notes = [note for note in dataset.attrs["notes"] if not note.startswith(_MISSED)]
            dataset = dataset.assign_attrs(notes=notes)
        if not has_target(self):
            return method_of(dataset).add_batch(self, dataset, calls, context)
        dataset = self._towards_target(dataset, calls, context)
        remedy, notes = "Raise budget, or extend the result.", []
        if self.target_error and not dataset.attrs["log_z_err"] <= self.target_error:
            stuck = unresolved_share(dataset.attrs["batches"]) >= self.target_error
            notes.append(
                f"{_MISSED[1]}{self.target_error:g}."
                if stuck
                else f"{_MISSED[0]}the error fell to {self.target_error:g}. {remedy}"
            )
        if self.target_draws and _effective_draws(dataset) < self.target_draws:
            notes.append(f"{_MISSED[0]}there were {self.target_draws:,} effective draws. {remedy}")
        return with_remarks(dataset, notes=notes)

    def _towards_target(self, dataset: xr.Dataset, calls: int, context: Context) -> xr.Dataset:
        """A pilot outside the estimate sets the size, since stopping on a lucky run would bias it."""
        add_batch, end = method_of(dataset).add_batch, context.evaluator.n_calls + calls
        emulated = read_method(dataset) == EMULATED
        least = plan.pilot_calls(dataset.sizes["leaf"], context.problem.ndim, emulated)
        if calls < _PILOTS_LEFT * least:
            return add_batch(self, dataset, calls, context)
        guide = dataset if "batches" in dataset.attrs else add_batch(self, dataset, least, context)
        if emulated and guide is not dataset:  # The pilot's points can still teach a later emulator.
            dataset = dataset.drop_dims("point").assign(guide[list(POINT_VARIABLES)])
        while (left := end - context.evaluator.n_calls) >= least:
            context.progress(f"log Z = {guide.attrs['log_z']:.3f} ± {guide.attrs['log_z_err']:.2g}")
            used = sum(batch["calls"] for batch in guide.attrs["batches"])
            wanted = used * self._growth(guide) - (used if guide is dataset else 0)
            size = int(np.clip(np.nan_to_num(wanted, nan=left), least, min(left, _MOST_GROWTH * used)))
            guide = dataset = add_batch(self, dataset, size, context)
            if not falls_short(self, dataset):
                break
        return dataset

    def _growth(self, dataset: xr.Dataset) -> float:
        """The calls that the targets should take, over those of the dataset's estimate."""
        ratio = dataset.attrs["log_z_err"] / (self.target_error or np.inf)
        by_draws = _DRAWS_MARGIN * (self.target_draws or 0) / _effective_draws(dataset)
        return float(np.maximum(_MARGIN * min(ratio, _MOST_GROWTH) ** 2, by_draws))


def has_target(stage: Integrate) -> bool:
    return bool(stage.target_error or stage.target_draws)


def falls_short(stage: Integrate, dataset: xr.Dataset) -> bool:
    """Whether more integration points would bring the estimate nearer to the stage's targets."""
    floor = _NEAR_FLOOR * unresolved_share(dataset.attrs["batches"])
    if stage.target_error and not dataset.attrs["log_z_err"] <= max(stage.target_error, floor):
        return True
    return _effective_draws(dataset) < (stage.target_draws or 0)


def needs_search(stage: Integrate, dataset: xr.Dataset) -> bool:
    """Whether the target is missed for what refinement may have overlooked, which no batch can reduce."""
    target = stage.target_error or np.inf
    return bool(dataset.attrs["log_z_err"] > target and _NEAR_FLOOR * unsearched_share(dataset) > target)


def _effective_draws(dataset: xr.Dataset) -> float:
    return effective_size(normalised(dataset["draw_log_weight"].values))
