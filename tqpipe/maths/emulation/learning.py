"""Active learning: charts follow the emulator, and calls go where the emulator is least sure of the mass."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tqpipe.arrays import Array, log_sum, normalised
from tqpipe.maths.charts.layers import Unbox
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.charts.proposal import draw
from tqpipe.maths.emulation.emulator import Emulator, normal_chart
from tqpipe.maths.emulation.surface import Surface
from tqpipe.maths.fitting.cloud import Cloud, moments
from tqpipe.maths.fitting.clusters import cluster
from tqpipe.maths.fitting.starts import affine_chart
from tqpipe.maths.stats.weights import effective_size, thinned

# Emulated draws for a fit of the charts: so many, and more for each parameter, as covariances need.
_POOL, _POOL_AN_AXIS = 1700, 150
# The charts move towards the emulator in at most this many steps, each tempered to keep this share of the
# draws. The limit keeps them from chasing mass that the emulator has invented.
_STEPS, _KEPT_SHARE = 2, 0.15
# The powers tried in tempering.
_POWERS = 0.7 ** np.arange(30)
# A mode's chart moves only on this many draws for each parameter, capped until they are worth that many.
_DRAWS_AN_AXIS, _WORTH_AN_AXIS = 20, 6
# A mode is cut into at most this many normal pieces, on this many draws.
_MOST_PIECES, _CLUSTERED = 6, 1000
# New points are the most telling among this many times as many draws, and at least so many.
_CANDIDATES_A_POINT, _FEWEST_CANDIDATES = 4, 300
# Those follow the emulator raised by this many deviations, each counted up to this size, so that ground
# which may hold mass is visited too.
_HOPE, _MOST_DEVIATION = 3.0, 3.0
# Learning takes this many rounds: more would waste fewer calls, but each costs a fit. With few axes fits
# are cheap, and a thin ridge is followed only a step each round.
_ROUNDS, _ROUNDS_IN_FEW_AXES, _FEW_AXES = 6, 12, 4
# It stops early once a round's values were all foretold this well.
_SETTLED = 0.02
# The emulator's log integral wanders by up to this much from round to round, with the draws that measure it.
_WANDER = 0.1


def learn(
    emulator: Emulator,
    surface: Surface,
    rounds: int | None,
    batch: int | None,
    report: Callable[[float], None],
    rng: np.random.Generator,
) -> tuple[Emulator, list[float]]:
    """Spend the surface's calls in `rounds` of `batch`.

    Also returns the emulator's log integral at first and after each round.
    `report` is given the latest before each round.
    """
    space = surface.prior
    size = batch or -(
        -surface.left // (rounds or (_ROUNDS_IN_FEW_AXES if space.ndim <= _FEW_AXES else _ROUNDS))
    )
    emulator, cloud, deviation = recharted(emulator, rng)
    log_masses = [_log_mass(cloud)]
    while (count := min(size, surface.left)) > 0 and len(log_masses) - 1 != rounds:
        report(log_masses[-1])
        position = _next_points(emulator, cloud, deviation, count, rng)
        expected, values = emulator.predict(position)[0], surface(position)
        emulator, cloud, deviation = recharted(emulator.refitted(*surface.known), rng)
        log_masses.append(_log_mass(cloud))
        if not rounds and np.all(np.abs(values - expected) < _SETTLED):
            break
    return emulator, log_masses


def _log_mass(cloud: Cloud) -> float:
    """Without mass at a few draws alone, which the emulator has likely invented."""
    kept = cloud.flattened(_KEPT_SHARE * len(cloud))
    return float(log_sum(kept.log_target - kept.log_source))


def late_rise(log_masses: list[float], corrected: float) -> float:
    """What the last third of the rounds added to the emulator's log integral, as when it follows a ridge.

    It counts only as far as the estimate that was `corrected` by fresh points bears it out.
    """
    rise = min(log_masses[-1], corrected) - log_masses[2 * (len(log_masses) - 1) // 3]
    return rise - _WANDER if _WANDER < rise < np.inf else 0.0


def recharted(emulator: Emulator, rng: np.random.Generator) -> tuple[Emulator, Cloud, Array]:
    """With charts that follow the emulator, at no call; and the last emulated draws, with deviations."""
    space = emulator.space
    size = _POOL + _POOL_AN_AXIS * space.ndim
    for _ in range(_STEPS):
        mixture = emulator.proposal().mixture
        position = draw(mixture, size, space.ndim, rng)
        log_source = mixture.log_density(position) + np.log(size)
        usable = space.contains(position) & (log_source > -np.inf)
        mean, deviation = emulator.predict(position[usable])
        step = cloud = Cloud(position[usable], mean, log_source[usable])
        log_fitted = np.maximum(emulator.fitted.log_density(cloud.position), -1e100)
        for power in _POWERS:
            step = replace(cloud, log_target=log_fitted + power * (mean - log_fitted))
            if step.effective_size > _KEPT_SHARE * len(cloud):
                break
        try:
            emulator = _following(emulator, step, rng)
        except np.linalg.LinAlgError:
            break
        if power == 1:
            break
    return emulator, cloud, deviation


def _following(emulator: Emulator, cloud: Cloud, rng: np.random.Generator) -> Emulator:
    home, ndim = emulator.homes(cloud.position), cloud.position.shape[1]
    charts, parts, masses = list(emulator.modes.charts), [], []
    for index, chart in enumerate(emulator.modes.charts):
        own, frame, pieces = cloud[home == index], chart.layers[0], Mixture.of([chart])
        assert isinstance(frame, Unbox)
        masses.append(max(float(log_sum(own.log_target - own.log_source)), -1e300))
        if np.sum(own.log_target > -np.inf) > _DRAWS_AN_AXIS * (ndim + 2):
            own = own.flattened(_WORTH_AN_AXIS * (ndim + 2))
            charts[index] = normal_chart(frame, *moments(frame.forward(own.position.T)[0], own.weight))
            own = own.thinned(_CLUSTERED, own.weight, rng)
            z = frame.forward(own.position.T)[0]
            shares = cluster(z, own.weight, rng, _MOST_PIECES) * own.weight
            fits = [affine_chart(frame, *moments(z, share)) for share in shares]
            pieces = Mixture.of(fits if len(fits) > 1 else [charts[index]], np.log(shares.sum(axis=1)))
        parts.append(pieces)
    fitted = Mixture.joined(parts, masses).without_negligible()
    return replace(emulator, modes=Mixture.of(charts, np.array(masses)), fitted=fitted)


def _next_points(
    emulator: Emulator, cloud: Cloud, deviation: Array, count: int, rng: np.random.Generator
) -> Array:
    log_mass = cloud.log_target + _HOPE * np.minimum(deviation, _MOST_DEVIATION) - cloud.log_source
    # Flattened weights reach the tails, which decide the variance.
    for power in _POWERS[1:]:
        weight = normalised(power * log_mass)
        if effective_size(weight) > 2 * count:
            break
    candidates = cloud.position[thinned(weight, max(_FEWEST_CANDIDATES, _CANDIDATES_A_POINT * count), rng)[0]]
    home, chosen = emulator.homes(candidates), []
    edges = np.cumsum(np.bincount(home, minlength=len(emulator.patches))) * min(count, len(home)) // len(home)
    for index, share in enumerate(np.diff(edges, prepend=0)):
        own, patch = candidates[home == index], emulator.patches[index]
        chosen.append(own[patch.process.most_telling(patch.chart.to_normal(own)[0].T, min(share, len(own)))])
    return np.concatenate(chosen)
