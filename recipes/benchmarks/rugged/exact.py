"""A rugged model, and the ways in which its exact evidence is found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import special, stats

import tqpipe as tq
from tqpipe.arrays import Array

LOG_2PI = float(np.log(2 * np.pi))
Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Model:
    """`log_likelihood` takes (n, d); `priors` are independent; `log_z()` is good to 0.003 or better."""

    priors: list[Any]
    log_likelihood: Function
    log_z: Callable[[], float]

    def shuffled(self, seed: int) -> "Model":
        """Return the same model with its parameters in a random order."""
        order = np.random.default_rng([seed, *b"order"]).permutation(len(self.priors))
        back = np.argsort(order)
        return replace(
            self,
            priors=[self.priors[axis] for axis in order],
            log_likelihood=lambda x: self.log_likelihood(x[:, back]),
        )

    def problem(self) -> tq.Problem:
        prior = {f"x{axis}": own for axis, own in enumerate(self.priors)}
        return tq.Problem(self.log_likelihood, prior, vectorized=True)


def log_normal(residual: Array, noise: float | Array) -> Array:
    """Return the log density of each row of independent normal residuals."""
    return np.asarray(np.sum(-0.5 * ((residual / noise) ** 2 + LOG_2PI) - np.log(noise), axis=-1))


def log_marginal(design: Array, y: Array, noise: float, spread: float) -> Array:
    """Return log N(y; 0, noise^2 I + spread^2 X X') for a stack of designs (m, k, n)."""
    k = design.shape[1]
    gram = design @ design.transpose(0, 2, 1) / noise**2 + np.eye(k) / spread**2
    pull = design @ y / noise**2
    fit = np.einsum("mk,mk->m", pull, np.linalg.solve(gram, pull[..., None])[..., 0])
    log_det = np.linalg.slogdet(gram)[1] + 2 * k * np.log(spread)
    return np.asarray(-0.5 * (y @ y / noise**2 - fit + log_det + len(y) * (LOG_2PI + 2 * np.log(noise))))


def log_marginal_pairs(first: Array, second: Array, y: Array, noise: float, spread: float) -> Array:
    """Return `log_marginal` for each design of one row of `first` and one of `second`."""
    first, second = first * spread / noise, second * spread / noise
    own, other, cross = 1 + np.sum(first**2, axis=1), 1 + np.sum(second**2, axis=1), first @ second.T
    pull, other_pull, det = first @ y / noise, second @ y / noise, np.outer(own, other) - cross**2
    fit = np.outer(pull**2, other) + np.outer(own, other_pull**2) - 2 * cross * np.outer(pull, other_pull)
    return np.asarray(0.5 * (fit / det - np.log(det)) + log_normal(y, noise))


def log_prior_integral(log_f: Function, priors: list[Any], cells: int) -> float:
    """Return the midpoint rule over the priors' quantiles, halving the cells that matter until it settles."""
    dim = len(priors)

    def at(u: Array) -> Array:
        return log_f(np.column_stack([own.ppf(column) for own, column in zip(priors, u.T, strict=True)]))

    centres = np.stack(np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * dim), axis=-1).reshape(-1, dim)
    corners, width, left = np.array(list(product([-0.25, 0.25], repeat=dim))), 1 / cells, -np.inf
    totals: list[float] = []
    for level in range(12):
        logs = np.concatenate([at(part) for part in np.array_split(centres, len(centres) // 5_000 + 1)])
        logs += dim * np.log(width)
        totals.append(float(np.logaddexp(left, special.logsumexp(logs))))
        if level and np.ptp(totals[-2:]) < 1e-3:
            return totals[-1]
        order = np.argsort(logs)
        keep = np.ones(len(logs), dtype=bool)
        keep[order[np.logaddexp.accumulate(logs[order]) < totals[-1] - (9 if level == 0 else 6)]] = False
        keep = _with_neighbours(keep, centres, width)
        if not keep.all():
            left = np.logaddexp(left, special.logsumexp(logs[~keep]))
        centres, width = (centres[keep][:, None] + width * corners).reshape(-1, dim), width / 2
    raise RuntimeError("The grid did not settle.")


def _with_neighbours(keep: Array, centres: Array, width: float) -> Array:
    """Return `keep` grown by one cell. Beside a steep peak, a cell's midpoint understates its mass."""
    strides = (round(1 / width) + 1) ** np.arange(centres.shape[1])
    index = (centres / width).astype(int) @ strides
    return np.isin(index, index[keep, None] + np.r_[0, strides, -strides])


def separable(y: Array, basis: Function, priors: list[Any], noise: float, spread: float, cells: int) -> Model:
    """Return y = basis(nonlinear) . linear + noise, with independent N(0, spread^2) linear parameters."""
    dim = len(priors)
    linear = basis(np.array([[own.median() for own in priors]])).shape[1]
    return Model(
        priors + [stats.norm(0, spread)] * linear,
        lambda x: log_normal(y - np.einsum("mk,mkn->mn", x[:, dim:], basis(x[:, :dim])), noise),
        lambda: log_prior_integral(lambda x: log_marginal(basis(x), y, noise, spread), priors, cells),
    )


def _gauss_grid(priors: list[Any], nodes: list[int]) -> tuple[Array, Array]:
    """Return the points and log weights of a Gauss-Legendre product rule over the priors' quantiles."""
    rules = [special.roots_sh_legendre(count) for count in nodes]
    axes = np.meshgrid(*[own.ppf(u) for own, (u, _) in zip(priors, rules, strict=True)], indexing="ij")
    log_weights = sum(np.meshgrid(*[np.log(weights) for _, weights in rules], indexing="ij"))
    return np.stack(axes, axis=-1).reshape(-1, len(priors)), np.ravel(log_weights)


def log_product_rule(log_f: Function, priors: list[Any], nodes: list[int]) -> float:
    """Return the prior mean of a smooth function, with so many nodes along each axis."""
    points, log_weights = _gauss_grid(priors, nodes)
    logs = np.concatenate([log_f(part) for part in np.array_split(points, len(points) // 5_000 + 1)])
    return float(special.logsumexp(logs + log_weights))


def two_units(y: Array, unit: Function, prior: Any, noise: float, spread: float, nodes: list[int]) -> Model:
    """Return y = a unit(p, q) + b unit(r, s) + noise, with independent N(0, spread^2) a and b.

    The exact value takes so many `nodes` along a unit's first and second parameter.
    """

    def log_likelihood(x: Array) -> Array:
        return log_normal(y - x[:, 4:5] * unit(x[:, :2]) - x[:, 5:6] * unit(x[:, 2:4]), noise)

    def log_z() -> float:
        points, log_weights = _gauss_grid([prior] * 2, nodes)
        shapes, totals = unit(points), []
        for rows in np.array_split(np.arange(len(points)), 4 * nodes[0]):
            logs = log_marginal_pairs(shapes[rows], shapes, y, noise, spread)
            totals.append(special.logsumexp(logs + log_weights[rows, None] + log_weights))
        return float(special.logsumexp(totals))

    return Model([prior] * 4 + [stats.norm(0, spread)] * 2, log_likelihood, log_z)
