"""Storing batches of integration points in a dataset, and pooling their estimates."""

from typing import Any

import numpy as np
import xarray as xr

from tqpipe.arrays import Array, log_of
from tqpipe.datasets.schema import read_origin
from tqpipe.errors import ProblemError
from tqpipe.maths.quadrature.batch import Batch
from tqpipe.problem.problem import Problem


def pooled(batches: list[dict[str, Any]]) -> tuple[float, Array, Array]:
    """A log scale, and the value and error in its units. Weights follow the calls, so they add no bias."""
    log_scale = max(batch["log_scale"] for batch in batches)
    share = np.array([batch["calls"] for batch in batches], dtype=float)
    factor = share / share.sum()
    if log_scale > -np.inf:
        factor *= np.exp([batch["log_scale"] - log_scale for batch in batches])
    values, errors = (np.array([batch[key] for batch in batches], dtype=float) for key in ("value", "error"))
    value = factor @ values
    return log_scale, value, np.hypot(np.sqrt(factor**2 @ errors**2), value * unresolved_share(batches))


def samples_are_trusted(dataset: xr.Dataset) -> bool:
    """Given samples are taken to visit every separate mode, until the search finds one that they lack."""
    return read_origin(dataset) == "supplied" and not dataset.attrs.get("refinement", {}).get("peaks_found")


def unfound_share(dataset: xr.Dataset) -> float:
    """What scans, climbs and probes may have missed."""
    search = dataset.attrs.get("refinement", {})
    hidden = 0.0 if samples_are_trusted(dataset) else search.get("hidden_share", 0.0)
    return float(np.hypot(search.get("unseen_share", 0.0), hidden))


def unsearched_share(dataset: xr.Dataset) -> float:
    """The part of the error that only more refinement reduces: what its search and trees may have missed."""
    return float(
        np.hypot(unfound_share(dataset), dataset.attrs.get("refinement", {}).get("fringe_share", 0.0))
    )


def unresolved_share(batches: list[dict[str, Any]]) -> float:
    """The part of the relative error that all batches share, and that pooling them cannot reduce."""
    return float(np.average([b["unresolved"] for b in batches], weights=[b["calls"] for b in batches]))


def with_batch(
    dataset: xr.Dataset, batch: Batch, x: Array, n_calls: int, problem: Problem, calls: int | None = None
) -> xr.Dataset:
    """The dataset with one more batch: its draws, and the estimate pooled with any earlier ones.

    `calls` is what the batch cost, if that is not one for each of its points.
    """
    size, earlier = calls or len(batch.leaf), dataset.attrs.get("batches", [])
    own = {
        "log_scale": batch.log_scale,
        "value": batch.value.tolist(),
        "error": batch.error.tolist(),
        "unresolved": batch.unresolved,
        "calls": size,
    }
    batches = [*earlier, own]
    total = sum(entry["calls"] for entry in batches)
    log_z, log_z_err = problem.log_estimate(*pooled(batches), total)
    if log_z == -np.inf:
        raise ProblemError(
            "The likelihood was zero at every point of the Integrate stage, though not at all earlier ones: "
            "its mass lies in too small a region. Raise budget, narrow the prior, or use fitted charts."
        )

    kept = batch.log_weight > -np.inf
    draws = {
        "draw_x": x if kept.all() else x[kept],
        "draw_log_weight": batch.log_weight[kept] + np.log(size / total),
        "draw_leaf": batch.leaf[kept].astype(np.int32),
        "draw_log_surrogate": batch.log_fitted[kept],
    }
    if batch.scramble is not None:
        draws["draw_group"] = batch.scramble[kept].astype(np.int32)
    trace: dict[str, list[Any]]
    if earlier:
        trace = {"trace_calls": [n_calls], "trace_log_z": [log_z], "trace_log_z_err": [log_z_err]}
        trace = {name: [*dataset[name].values, *more] for name, more in trace.items()}
        old = {name: dataset[name].values for name in draws if name in dataset}
        old["draw_log_weight"] = old["draw_log_weight"] + np.log1p(-size / total)
        if "draw_group" in old:
            old["draw_group"] = old["draw_group"] + draws["draw_group"].max(initial=0) + 1
        draws = {name: np.concatenate([values, draws[name]]) for name, values in old.items()}
    else:
        trace = _trace(batch, size, n_calls, log_z, log_z_err, problem)
    scale = draws["draw_log_weight"].max(initial=-1e300)
    by_leaf = np.bincount(draws["draw_leaf"], np.exp(draws["draw_log_weight"] - scale), dataset.sizes["leaf"])
    return (
        dataset.drop_dims(("draw", "trace"), errors="ignore")
        .assign({name: (("draw", "parameter")[: values.ndim], values) for name, values in draws.items()})
        .assign({name: ("trace", np.array(values)) for name, values in trace.items()})
        .assign(leaf_log_integral=("leaf", log_of(by_leaf) + scale))
        .assign_attrs(log_z=log_z, log_z_err=log_z_err, batches=batches)
    )


def _trace(
    batch: Batch, size: int, n_calls: int, log_z: float, log_z_err: float, problem: Problem
) -> dict[str, list[Any]]:
    """The estimate as it stood after each scramble from the second on."""
    count, rows = len(batch.by_scramble), []
    for done in range(2, count):
        value = batch.by_scramble[:done].mean(axis=0)
        error = np.hypot(batch.error * np.sqrt(count / done), value * batch.unresolved)
        calls = n_calls - size * (count - done) // count
        estimate = problem.log_estimate(batch.log_scale, value, error, size * done / count)
        rows.append((max(calls, 0), *estimate))
    columns = zip(*rows, (n_calls, log_z, log_z_err), strict=True)
    return dict(zip(("trace_calls", "trace_log_z", "trace_log_z_err"), map(list, columns), strict=True))
