"""A chart: a chain of layers between positions and standard normal scores, and so a density.

It is a transport map, or normalising flow (Marzouk, Moselhy, Parno and Spantini 2016).
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Self, cast

import numpy as np
from scipy.special import ndtr, ndtri

from tqpipe.arrays import Array
from tqpipe.maths.charts.grid import Grid
from tqpipe.maths.charts.layers import Layer, Linear, Radial, Skew, Unbox
from tqpipe.maths.charts.triangular import Triangular
from tqpipe.problem.space import LOG_ROOT_TWO_PI, Space, open_unit

_KINDS = {kind.__name__: kind for kind in (Unbox, Linear, Triangular, Skew, Radial, Grid)}
Shared = dict[tuple[int | bytes, ...], tuple[Array, Array]]


@dataclass(frozen=True)
class Chart:
    layers: tuple[Layer, ...]

    @classmethod
    def of_prior(cls, space: Space) -> Self:
        """The chart whose cube is the prior's own."""
        return cls((Unbox(space.boxed, np.zeros(space.ndim)),))

    @property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers)

    def then(self, *layers: Layer) -> "Chart":
        return Chart((*self.layers, *layers))

    def to_normal(self, position: Array, shared: Shared | None = None) -> tuple[Array, Array]:
        """Normal scores (d, n) and the log density (n,). Far from the chart, overflow means density zero.

        Charts that begin with the same layers can pass one `shared` dict, and compute those just once.
        """
        shared = {} if shared is None else shared
        key: tuple[int | bytes, ...] = ()
        if key not in shared:
            shared[key] = np.ascontiguousarray(position.T), np.zeros(len(position))
        v, log_density = shared[key]
        with np.errstate(all="ignore"):
            for layer in self.layers:
                key += (layer.key if isinstance(layer, Unbox) else id(layer),)
                if key not in shared:
                    v, log_jacobian, _ = layer.forward(v)
                    shared[key] = v, log_density + log_jacobian
                v, log_density = shared[key]
            log_density = log_density - 0.5 * np.einsum("ij,ij->j", v, v) - len(v) * LOG_ROOT_TWO_PI
        return v, np.where(log_density < np.inf, log_density, -np.inf)

    def log_density(self, position: Array, shared: Shared | None = None) -> Array:
        return self.to_normal(position, shared)[1]

    def distance(self, position: Array, shared: Shared | None = None) -> Array:
        """The squared length of the normal scores, which is chi-squared for the chart's own draws."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(np.sum(self.to_normal(position, shared)[0] ** 2, axis=0))

    def from_normal(self, scores: Array) -> Array:
        with np.errstate(all="ignore"):
            for layer in reversed(self.layers):
                scores = layer.inverse(scores)
        return np.ascontiguousarray(scores.T)

    def from_cube(self, u: Array) -> Array:
        return self.from_normal(ndtri(open_unit(np.ascontiguousarray(u.T))))

    def to_cube(self, position: Array) -> Array:
        return np.ascontiguousarray(ndtr(np.nan_to_num(self.to_normal(position)[0].T)))

    def slopes(self, position: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """Slopes (size, n) of the log density; and each layer's input with the slope at its output."""
        v, inputs, pullbacks = np.ascontiguousarray(position.T), [], []
        own: list[Array] = []
        arriving: list[Array] = []
        with np.errstate(all="ignore"):
            for layer in self.layers:
                inputs.append(v)
                v, _, pullback = layer.forward(v)
                pullbacks.append(pullback)
            slope = -v
            for pullback in reversed(pullbacks):
                arriving.insert(0, slope)
                slope, block = pullback(slope)
                own.insert(0, block)
            return np.concatenate(own, dtype=np.float32), list(zip(inputs, arriving, strict=True))

    def stepped(self, step: Array) -> "Chart":
        pieces = np.split(step, np.cumsum([layer.size for layer in self.layers])[:-1])
        return Chart(tuple(layer.stepped(piece) for layer, piece in zip(self.layers, pieces, strict=True)))

    def to_json(self) -> str:
        def plain(array: Array) -> dict[str, object]:
            return {"dtype": array.dtype.name, "shape": array.shape, "data": array.ravel().tolist()}

        def stored(layer: Any) -> dict[str, object]:
            return {own.name: plain(getattr(layer, own.name)) for own in fields(layer)}

        return json.dumps([[type(layer).__name__, stored(layer)] for layer in self.layers])


def charts_from_json(texts: Iterable[str]) -> tuple[Chart, ...]:
    """The inverse of `to_json`. Equal layers become one object again."""

    @cache
    def layer(text: str) -> Layer:
        kind, parts = json.loads(text)
        arrays = {name: np.array(v["data"], v["dtype"]).reshape(v["shape"]) for name, v in parts.items()}
        return cast(Layer, _KINDS[kind](**arrays))

    return tuple(Chart(tuple(layer(json.dumps(entry)) for entry in json.loads(text))) for text in texts)
