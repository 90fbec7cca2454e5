"""A chart: a chain of layers between positions and standard normal scores, and so a density."""

import json
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from tqpipe.arrays import Array
from tqpipe.maths.charts.layers import Layer, Linear, Radial, Skew, Unbox
from tqpipe.maths.charts.triangular import Triangular
from tqpipe.problem.space import LOG_ROOT_TWO_PI, Space, open_unit

_KINDS = {kind.__name__: kind for kind in (Unbox, Linear, Triangular, Skew, Radial)}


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

    def to_normal(self, position: Array) -> tuple[Array, Array]:
        """Normal scores (d, n) and the log density (n,). Far from the chart, overflow means density zero."""
        v, log_density = np.ascontiguousarray(position.T), np.zeros(len(position))
        with np.errstate(all="ignore"):
            for layer in self.layers:
                v, log_jacobian, _ = layer.forward(v)
                log_density += log_jacobian
            log_density -= 0.5 * np.sum(v**2, axis=0) + len(v) * LOG_ROOT_TWO_PI
        return v, np.where(log_density < np.inf, log_density, -np.inf)

    def log_density(self, position: Array) -> Array:
        return self.to_normal(position)[1]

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

        return json.dumps(
            [[type(layer).__name__, {k: plain(v) for k, v in vars(layer).items()}] for layer in self.layers]
        )

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(
            tuple(
                _KINDS[kind](**{k: np.array(v["data"], v["dtype"]).reshape(v["shape"]) for k, v in fields.items()})
                for kind, fields in json.loads(text)
            )
        )
