"""Families of rugged models that fit curves and spectra, with terms that can stand in for each other."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import (
    Model,
    log_marginal,
    log_marginal_pairs,
    log_prior_integral,
    separable,
)
from tqpipe.arrays import Array


def charge_ladder(seed: int, channels: int = 120, noise: float = 0.25) -> Model:
    """Mass spectrometry: a protein of unknown mass gives a ladder of peaks, about an unknown whole charge."""
    rng, ratio = np.random.default_rng([53, seed]), np.linspace(0.8, 2.0, channels)
    mass, charge, charges = stats.uniform(8, 17), stats.randint(7, 19), np.arange(4, 23)[:, None]

    def basis(x: Array) -> Array:
        """`x` holds the mass in kDa, and the commonest charge."""
        offset = (ratio - x[:, :1, None] / charges) / 0.012
        ladder = np.exp(-0.5 * (offset**2 + ((charges - x[:, 1:, None]) / 1.5) ** 2)).sum(axis=1)
        return np.stack([ladder, np.ones(ladder.shape)], axis=1)

    commonest = rng.integers(10, 15)
    y = np.array([1.2, 0.2]) @ basis(np.array([[commonest * rng.uniform(1.1, 1.5), commonest]]))[0]
    y += noise * rng.standard_normal(channels)

    def given(own: int) -> float:
        def log_f(x: Array) -> Array:
            return log_marginal(basis(np.c_[x, np.full(len(x), own)]), y, noise, 1.0)

        return log_prior_integral(log_f, [mass], 3000) + float(charge.logpmf(own))

    model = separable(y, basis, [mass, charge], noise, 1.0, 0)
    return replace(model, log_z=lambda: float(special.logsumexp([given(own) for own in range(7, 19)])))


def rating_curve(
    seed: int, gaugings: int = 24, noise: float = 0.15, cells: tuple[int, ...] = (1200, 250, 160)
) -> Model:
    """Hydrology: a river's flow is a power of the stage above its bed, and gains more once over its banks."""
    rng = np.random.default_rng([54, seed])
    stage = rng.uniform(0, 3, gaugings)

    def basis(x: Array) -> Array:
        """`x` holds the levels of the bed and of the banks, and the channel's power."""
        channel, plain = np.maximum(stage - x[:, :1], 0), np.maximum(stage - x[:, 1:2], 0)
        return np.stack([channel ** x[:, 2:], plain ** (5 / 3)], axis=1)

    y = np.array([0.7, 1.5]) @ basis(rng.uniform([0.1, 1.6, 1.2], [0.7, 2.4, 1.8])[None])[0]
    y += noise * rng.standard_normal(gaugings)
    priors = [stats.uniform(-1, 4), stats.uniform(0, 3.5), stats.uniform(0.5, 2.5)]

    def log_z() -> float:
        """Return the midpoint rule. The two terms share no parameter, so all their pairs are cheap."""
        beds, banks, powers = (
            own.ppf((np.arange(n) + 0.5) / n) for own, n in zip(priors, cells, strict=True)
        )
        plain, totals = basis(np.c_[banks, banks, np.ones(len(banks))])[:, 1], []
        for power in powers:
            channel = basis(np.c_[beds, beds, np.full(len(beds), power)])[:, 0]
            totals.append(special.logsumexp(log_marginal_pairs(channel, plain, y, noise, 1.5)))
        return float(special.logsumexp(totals) - np.log(np.prod(cells)))

    return replace(separable(y, basis, priors, noise, 1.5, 0), log_z=log_z)


def multiplet(seed: int, channels: int = 48, noise: float = 0.2) -> Model:
    """Chemistry: two unlabelled couplings of unknown sign split a resonance into four lines."""
    rng, frequency = np.random.default_rng([55, seed]), np.linspace(-20, 20, channels)
    signs = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])

    def basis(x: Array) -> Array:
        """`x` holds the centre and the two couplings, in Hz."""
        lines = x[:, :1] + x[:, 1:] @ signs / 2
        return np.asarray(np.sum(1 / (1 + (frequency - lines[:, :, None]) ** 2), axis=1, keepdims=True))

    y = basis(rng.uniform([-5, 1, 6], [5, 6, 13])[None])[0, 0] + noise * rng.standard_normal(channels)
    centre, coupling, size = stats.uniform(-12, 24), stats.uniform(-16, 32), stats.uniform(0, 16)
    # The couplings' signs change nothing, so the exact value needs only their sizes.
    unsigned = separable(y, basis, [centre, size, size], noise, 1.0, 70)
    return replace(separable(y, basis, [centre, coupling, coupling], noise, 1.0, 0), log_z=unsigned.log_z)


def yield_curve(seed: int, maturities: int = 16, noise: float = 0.02) -> Model:
    """Finance: Svensson's curve of interest rates, with a level, a slope and two humps of unknown reach."""
    rng, years = np.random.default_rng([56, seed]), np.geomspace(0.25, 30, maturities)

    def basis(x: Array) -> Array:
        """`x` holds the two decay times, in years."""
        spans = years / x[:, :, None]
        slopes = -np.expm1(-spans) / spans
        return np.concatenate([np.ones_like(spans[:, :1]), slopes[:, :1], slopes - np.exp(-spans)], axis=1)

    y = np.array([1, -0.8, -1, 1.2]) @ basis(rng.uniform([1, 6], [3, 14])[None])[0]
    y += noise * rng.standard_normal(maturities)
    return separable(y, basis, [stats.loguniform(0.2, 30)] * 2, noise, 1.5, 200)


FAMILIES = (charge_ladder, rating_curve, multiplet, yield_curve)
