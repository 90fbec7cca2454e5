"""The slice of position space that the partition plot shows, and its parameter values.

A result holds no prior, so the map from positions to parameters is read off the stored points.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from tqpipe.arrays import Array
from tqpipe.errors import TQError
from tqpipe.plots.source import POINTS_SHOWN, input_points, view
from tqpipe.problem.problem import Problem
from tqpipe.results.result import Result, has_draws

MOST_KNOTS = 2000
INSIDE_BOX = 1e-9


@dataclass(frozen=True)
class Plane:
    """A grid of positions (n, d) with the coordinates to draw them at, and the input points beside it."""

    position: Array
    coordinates: Array
    points: Array
    log_likelihood: Array
    in_parameters: bool


def slice_plane(result: Result, columns: list[int], side: int, problem: Problem | None) -> Plane:
    """The plane through the best point along `columns`, over the input points and the posterior."""
    dataset, shown = result.dataset, input_points(result)
    if shown is None:
        shown = dataset.isel(point=slice(POINTS_SHOWN))
    position, x = dataset["position"].values, dataset["x"].values
    clouds = [shown["position"].values[:, columns]]
    to_x = _interpolated(position, x, columns) if problem is None else _exact(problem, dataset, columns)
    if has_draws(dataset):
        clouds.append(_nearest_positions(position, x, result.resample(POINTS_SHOWN), columns))
    low, high = view(*clouds)
    boxed = ((position[:, columns] >= 0) & (position[:, columns] <= 1)).all(axis=0)
    low = np.where(boxed, np.maximum(low, np.minimum(INSIDE_BOX, high * INSIDE_BOX)), low)
    high = np.where(boxed, np.minimum(high, 1 - INSIDE_BOX * (1 - low)), high)

    best = dataset["log_target"].values.argmax()
    grid = np.tile(position[best], (side ** len(columns), 1))
    grid[:, columns] = np.stack(np.meshgrid(*np.linspace(low, high, side).T), -1).reshape(len(grid), -1)
    return Plane(
        grid,
        grid[:, columns] if to_x is None else to_x(grid),
        shown["position" if to_x is None else "x"].values[:, columns],
        shown.get("log_likelihood", shown["log_target"]).values,
        in_parameters=to_x is not None,
    )


def _exact(problem: Problem, dataset: xr.Dataset, columns: list[int]) -> Callable[[Array], Array]:
    if list(problem.names) != list(dataset["parameter"].values):
        raise TQError("The problem's parameters are not the result's. Give the problem that was run.")
    return lambda position: problem.prior.to_x(position)[:, columns]


def _interpolated(position: Array, x: Array, columns: list[int]) -> Callable[[Array], Array] | None:
    """None unless each parameter is a monotone function of its own position alone."""
    curves = []
    for column in columns:
        knots, rows = np.unique(position[:, column], return_index=True)
        kept = np.unique(np.linspace(0, len(knots) - 1, MOST_KNOTS).astype(int))
        knots, values = knots[kept], x[rows[kept], column]
        steps = np.diff(values)
        slack = 1e-9 * np.ptp(values)
        if len(knots) < 2 or not ((steps >= -slack).all() or (steps <= slack).all()):
            return None
        curves.append(make_interp_spline(knots, values, k=1))
    return lambda grid: np.column_stack([f(grid[:, j]) for f, j in zip(curves, columns, strict=True)])


def _nearest_positions(position: Array, x: Array, draws: Array, columns: list[int]) -> Array:
    """Rough positions of draws, axis by axis: those of stored points with nearly the same value."""
    found = []
    for column in columns:
        order = np.argsort(x[:, column])
        found.append(np.interp(draws[:, column], x[order, column], position[order, column]))
    return np.column_stack(found)
