"""Families of rugged models in which a signal of unknown shape or place is sought in noise."""

import numpy as np
from scipy import special, stats

from recipes.benchmarks.rugged.exact import (
    LOG_2PI,
    Model,
    log_normal,
    log_product_rule,
    separable,
    two_units,
)
from tqpipe.arrays import Array


def two_stars(seed: int) -> Model:
    """Imaging: a bright star and a faint one, unlabelled, anywhere on 36 pixels."""
    rng = np.random.default_rng([21, seed])
    pixels = np.stack(np.meshgrid(*[np.arange(6) + 0.5] * 2), axis=-1).reshape(-1, 2)

    def image(places: Array) -> Array:
        return np.asarray(np.exp(-np.sum((pixels - places[:, None]) ** 2, axis=-1) / 1.5))

    y = np.array([2.0, 0.7]) @ image(rng.uniform(1, 5, (2, 2))) + 0.25 * rng.standard_normal(36)
    return two_units(y, image, stats.uniform(0, 6), 0.25, 1.5, [90, 90])


def two_neurons(seed: int, n: int = 20) -> Model:
    """Machine learning: a network of two tanh units, with their symmetries of label and sign."""
    rng, inputs = np.random.default_rng([22, seed]), np.linspace(-2, 2, n)

    def output(x: Array) -> Array:
        return np.tanh(x[:, :1] * inputs + x[:, 1:])

    y = np.array([1.0, -1.0]) @ output(rng.normal([[2, 1], [1, -1]], 0.3)) + 0.2 * rng.standard_normal(n)
    return two_units(y, output, stats.norm(0, 1.5), 0.2, 1.0, [70, 70])


def two_tones(seed: int) -> Model:
    """Asteroseismology: two unlabelled frequencies in unevenly spaced data, the second one weak."""
    rng = np.random.default_rng([23, seed])
    time = np.sort(rng.uniform(-15, 15, 40))

    def basis(x: Array) -> Array:
        phase = 2 * np.pi * x[:, :, None] * time
        return np.concatenate([np.cos(phase), np.sin(phase)], axis=1)

    y = np.array([1, 0.5, 0.5, 0.3]) @ basis(rng.uniform(0.2, 1.9, (1, 2)))[0] + 0.6 * rng.standard_normal(40)
    return separable(y, basis, [stats.uniform(0.1, 1.9)] * 2, 0.6, 1.0, 600)


def chirp(seed: int) -> Model:
    """Radar: a faint tone whose frequency drifts."""
    rng, time = np.random.default_rng([24, seed]), np.linspace(0, 10, 64)

    def basis(x: Array) -> Array:
        phase = 2 * np.pi * (x[:, :1] * time + x[:, 1:] * time**2 / 2)
        return np.stack([np.cos(phase), np.sin(phase)], axis=1)

    y = np.array([0.9, 0.6]) @ basis(rng.uniform([0.1, 0], [1.5, 0.15])[None])[0] + rng.standard_normal(64)
    return separable(y, basis, [stats.uniform(0.1, 1.4), stats.uniform(0, 0.15)], 1.0, 1.0, 300)


def bump_hunt(seed: int, events: int = 500) -> Model:
    """Particle physics: a small resonance of unknown mass and width on a falling background."""
    rng, bins = np.random.default_rng([25, seed]), (np.arange(40) + 0.5) / 40

    def chances(x: Array) -> Array:
        share, centre, width, slope = x.T[:, :, None]
        bump = special.softmax(-0.5 * ((bins - centre) / width) ** 2, axis=1)
        return np.asarray(share * bump + (1 - share) * special.softmax(-slope * bins, axis=1))

    counts = rng.multinomial(events, chances(np.array([[0.03, rng.uniform(0.2, 0.8), 0.02, 2.0]]))[0])
    log_orders = special.gammaln(events + 1) - special.gammaln(counts + 1).sum()

    def log_likelihood(x: Array) -> Array:
        return np.asarray(log_orders + np.log(chances(x)) @ counts)

    priors = [stats.uniform(0, 0.15), stats.uniform(), stats.loguniform(0.015, 0.1), stats.norm(2, 0.5)]
    return Model(priors, log_likelihood, lambda: log_product_rule(log_likelihood, priors, [18, 240, 8, 8]))


def polar_tone(seed: int, n: int = 40) -> Model:
    """Variable stars: period, amplitude, phase and noise level, of which none is linear in the usual way."""
    rng = np.random.default_rng([31, seed])
    time = np.sort(rng.uniform(0, 100, n))
    y = 1.2 * np.cos(2 * np.pi * (time / rng.uniform(2, 20) + rng.uniform())) + rng.standard_normal(n)
    periods, noises = stats.loguniform(1, 50), stats.lognorm(0.4)

    def log_likelihood(x: Array) -> Array:
        period, amplitude, phase, noise = x.T[:, :, None]
        return log_normal(y - amplitude * np.cos(2 * np.pi * time / period + phase), noise)

    def log_z() -> float:
        # A Rayleigh amplitude and an even phase are two normal coefficients.
        phase = 2 * np.pi * time / periods.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
        design = np.stack([np.cos(phase), np.sin(phase)], axis=1)
        powers, axes = np.linalg.eigh(design @ design.transpose(0, 2, 1))
        pulls = np.einsum("mkj,mk->mj", axes, design @ y) ** 2

        def given(noise: Array) -> Array:
            variance = noise[:, :, None] ** 2
            terms = pulls / (variance * (variance + powers)) - np.log1p(powers / variance)
            alone = -0.5 * (y @ y / noise**2 + n * LOG_2PI) - n * np.log(noise)
            return np.asarray(special.logsumexp(alone + 0.5 * terms.sum(axis=-1), axis=1, b=1 / len(pulls)))

        return log_product_rule(given, [noises], [65])

    return Model([periods, stats.rayleigh(), stats.uniform(0, 2 * np.pi), noises], log_likelihood, log_z)


FAMILIES = (two_stars, two_neurons, two_tones, chirp, bump_hunt, polar_tone)
