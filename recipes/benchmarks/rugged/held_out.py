"""Families of rugged models that had no part in developing the method."""

from itertools import product

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import (
    Model,
    log_marginal,
    log_normal,
    log_prior_integral,
    log_product_rule,
)
from tqpipe.arrays import Array


def arm_pose(seed: int, noise: float = 0.05, nodes: int = 128) -> Model:
    """Robotics: four joint angles of a flat arm, from its tip's place and a rough gauge at its wrist."""
    rng, links, gauge = np.random.default_rng([63, seed]), np.array([1.0, 0.8, 0.6, 0.3]), 3.0

    def tip(angles: Array) -> Array:
        return np.asarray(np.exp(1j * np.cumsum(angles, axis=1)) @ links)

    true = rng.uniform(-np.pi, np.pi, (1, 4))
    seen = tip(true)[0] + noise * (rng.standard_normal(2) @ [1, 1j])
    wrist = stats.vonmises(gauge, rng.vonmises(true[0, 3], gauge))

    def log_likelihood(x: Array) -> Array:
        miss = tip(x) - seen
        return np.asarray(log_normal(np.c_[miss.real, miss.imag], noise) + wrist.logpdf(x[:, 3]))

    def log_z() -> float:
        """The shoulder turns the whole arm, which gives a Bessel function. The rest are periodic."""
        turns = 2 * np.pi * np.arange(nodes) / nodes
        rest = np.c_[np.zeros(nodes**2), list(product(turns, repeat=2))]
        reach = np.abs([tip(np.c_[rest, np.full(len(rest), last)]) for last in turns])
        logs = np.log(special.i0e(reach * abs(seen) / noise**2)) - 0.5 * ((reach - abs(seen)) / noise) ** 2
        return float(
            special.logsumexp(logs + wrist.logpdf(turns)[:, None], b=1 / (2 * np.pi * noise**2 * nodes**3))
        )

    return Model([stats.uniform(-np.pi, 2 * np.pi)] * 4, log_likelihood, log_z)


def bad_batch(seed: int, parts: int = 80, longest: int = 20) -> Model:
    """Manufacturing: a gauge of unknown noise drifts, and reads high for an unknown run of parts."""
    rng, order, noise = np.random.default_rng([64, seed]), np.arange(parts), stats.lognorm(0.4)

    def basis(run: Array) -> Array:
        """`run` holds the first bad part and their number."""
        bad = (order >= run[:, :1]) & (order < run[:, :1] + run[:, 1:])
        return np.stack(np.broadcast_arrays(1.0, order / parts - 0.5, bad), axis=1)

    true = np.array([[rng.integers(parts - 1), rng.integers(longest // 3, longest) + 1]])
    y = np.array([0.3, 0.8, 1.6]) @ basis(true)[0] + rng.standard_normal(parts)
    designs = basis(np.array(list(product(order, range(1, longest + 1)))))

    def log_likelihood(x: Array) -> Array:
        return log_normal(y - np.einsum("mk,mkn->mn", x[:, 3:], basis(x[:, :2])), x[:, 2:3])

    def summed_out(scales: Array) -> Array:
        logs = [log_marginal(designs, y, scale, 1.5) for scale in scales[:, 0]]
        return np.asarray(special.logsumexp(logs, axis=1, b=1 / len(designs)))

    return Model(
        [stats.randint(0, parts), stats.randint(1, longest + 1), noise, *[stats.norm(0, 1.5)] * 3],
        log_likelihood,
        lambda: log_product_rule(summed_out, [noise], [48]),
    )


def qubit(seed: int, pulses: int = 14, shots: int = 12) -> Model:
    """Quantum control: a fading Rabi oscillation of unknown drive and detuning, from few shots."""
    rng = np.random.default_rng([65, seed])
    t, fading = np.sort(rng.uniform(0, 6, pulses)), stats.loguniform(0.02, 0.5)

    def chance(drive: Array, detuning: Array, rate: Array) -> Array:
        square = drive**2 + detuning**2
        flipped = drive**2 / square * (1 - np.exp(-rate * t) * np.cos(np.sqrt(square) * t)) / 2
        return np.asarray(0.03 + 0.94 * flipped)

    ones = rng.binomial(shots, chance(*rng.uniform([4, -6, 0.05], [14, 6, 0.2])[:, None]))
    log_ways = np.log(special.comb(shots, ones)).sum()

    def log_likelihood(x: Array) -> Array:
        p = chance(x[:, :1], x[:, 1:2], x[:, 2:])
        return np.asarray(np.log(p) @ ones + np.log1p(-p) @ (shots - ones) + log_ways)

    def over_rates(pairs: Array) -> Array:
        u, weights = special.roots_sh_legendre(16)
        logs = [log_likelihood(np.c_[pairs, np.full(len(pairs), rate)]) for rate in fading.ppf(u)]
        return np.asarray(special.logsumexp(logs, axis=0, b=weights[:, None]))

    drive, detuning = stats.uniform(0.5, 19.5), stats.norm(0, 5)
    # The sign of the detuning does not matter, so half of its prior will do.
    return Model(
        [drive, detuning, fading],
        log_likelihood,
        lambda: log_prior_integral(over_rates, [drive, stats.halfnorm(0, 5)], 250),
    )


FAMILIES = (arm_pose, bad_batch, qubit)
