"""What refinement comes to: the proposal, the modes, and the figures that the verdict rests on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tqpipe.arrays import Array
from tqpipe.maths.charts.proposal import Proposal
from tqpipe.maths.charts.tree import TreeChart
from tqpipe.maths.explore.chart_rounds import ChartRounds
from tqpipe.maths.explore.modes import LEAST_SHARE, Modes, axes_of_copies, unseen_copies
from tqpipe.maths.explore.scouting import LUCKY_PROBES, Scout
from tqpipe.maths.fitting.cloud import Cloud
from tqpipe.maths.fitting.islands import count_modes, island_shares
from tqpipe.maths.partition.adaptive import CAPPED
from tqpipe.maths.partition.rounds import Grown
from tqpipe.maths.quadrature.batch import fringe_share
from tqpipe.maths.stats.weights import effective_size

# The modes are told apart on this many points at most.
_MODE_POINTS = 6000
# With fewer effective points an axis than this, fresh points alone give no shape to the modes.
_FAIR_POINTS_AN_AXIS = 20
# So many modes make a population, whose narrowest members may have gone unseen. Two do, if the sampler
# missed one.
_MANY_MODES = 3
# Where a twin would go unseen, a population has such a member about this often, in random mixtures.
_TWIN_CHANCE = 0.5
# A lighter find, such as a piece of a funnel's neck, says little of modes that would matter.
_TELLING_SHARE = 0.005
# Beside trees, a mode found by luck is flagged from this share on, where it would matter to a comparison.
_RIDGE_END_SHARE = 0.1
# Separate scans do not list the many light pairs of peaks. Searches for two periods came out low by about
# this much over their coverage.
_LIGHT_PAIRS = 0.15
# A scan charts only some of the peaks below this share. As for rare species (Good 1953), those that were met
# tell the mass of those that were not, which in searches for weak periods was about twice as much.
_LIGHT_SHARE, _UNMET_LIGHT = 0.01, 2.0
# Among several rough axes, a mode up to this share counts with them if only a probe met it.
_STRAY_SHARE = 0.1


@dataclass(frozen=True)
class Refined:
    """`tops` are the positions of the modes' highest points, the heaviest mode first.

    `marginal` is a proposal over the hard axes alone, if the rest are to be integrated out.
    A comb along `comb_axis` would settle whether modes of equal share have a further copy.
    """

    proposal: Proposal
    cloud: Cloud
    summary: dict[str, Any]
    tops: Array
    shares: list[float]
    marginal: Proposal | None
    comb_axis: int | None


def summed_up(
    rounds: ChartRounds,
    grown: Grown | None,
    draws: Cloud,
    sampled_log_mass: float,
    overdue: bool,
    late_modes: int = 0,
) -> Refined:
    """`draws` are the sampler's, which tell the modes that it had found by itself, and their mass.

    Trees are `overdue` if the calls ran out while the charts were still poor. No round has weighed the
    `late_modes`.
    """
    scout, space, cloud = rounds.scout, rounds.scout.space, grown.cloud if grown else rounds.cloud
    proposal = Proposal.around(scout.fitted, space)
    uncharted = not (grown and grown.needless) and len(scout.uncharted_images()) > 0
    if grown and (grown.ahead or uncharted):
        proposal = Proposal.of_trees(grown.cold, grown.hot, scout.fitted, space)
    tree = next(iter(proposal.trees), None)
    marginal, axes = grown.marginal if grown else None, np.arange(space.ndim)
    # A sheet is one mode over the hard axes, and many pieces that hardly touch over them all.
    guide, axes = (marginal.trees[0], rounds.collapse.hard) if marginal and rounds.collapse else (tree, axes)

    def folded(position: Array) -> Array:
        z = space.to_normal(position)[:, axes]
        return guide.folded(z) if guide else z

    # The sampler's draws may have the modes in the wrong proportions.
    fresh = cloud if grown else rounds.history.fresh()
    fair = fresh if fresh.effective_size > _FAIR_POINTS_AN_AXIS * space.ndim else cloud
    few = fair.thinned(_MODE_POINTS, np.sqrt(fair.weight), scout.rng)
    z = folded(few.position)
    modes = Modes.of(
        z, few.weight, guide.locate(z) if guide else scout.fitted.shares(few.position)[0].argmax(axis=0)
    )
    label = modes.labels(z)
    shares = np.bincount(label, few.weight)
    listed = [mode for mode in np.argsort(-shares).tolist() if shares[mode] > LEAST_SHARE]
    height = few.log_target + space.log_stretch(space.to_normal(few.position))
    tops = [np.argmax(np.where(label == mode, height, -np.inf)) for mode in listed]

    sampled = modes.labels(folded(draws.thinned(_MODE_POINTS, draws.weight, scout.rng).position))
    finds = np.reshape([find.point for find in scout.finds], (-1, space.ndim))
    found = modes.labels(folded(space.from_normal(finds)))
    # Peaks on a ridge that the sampler had reached say nothing of unseen modes, and a scan speaks for itself.
    missed = {
        mode: [scout.finds[row] for row in np.flatnonzero(found == mode)]
        for mode in listed
        if mode in found and mode not in sampled and not scout.scans
    }
    telling = [mode for mode in missed if shares[mode] > _TELLING_SHARE]
    # The levels of a switch, like a scan's peaks and a tree's leaves, are no population of unknown size.
    in_pieces = bool(tree or scout.scans or scout.stepped)
    orbit = 1 if tree else scout.orbit()
    charted = np.empty(0) if in_pieces else modes.labels(folded(scout.centres()))
    population = [np.flatnonzero(charted == mode) for mode in listed if mode in charted]
    many = len(population) >= (2 if telling else _MANY_MODES) * orbit
    # Modes whose charts all overlap are stretches of one ridge.
    many = many and count_modes(scout.fitted, cloud) > 1
    hidden = scout.hidden_twins(population) if many else 0.0
    lucky = [mode for mode in telling if len(listed) > 1 and not many and all(map(scout.lucky, missed[mode]))]
    if lucky and rounds.collapse:
        hits = modes.labels(folded(rounds.collapse.blind_hits()))
        lucky = [mode for mode in lucky if np.sum(hits == mode) < LUCKY_PROBES]
    # Where trees are needed, a light mode is mostly the far end of a ridge. Its like count in the error.
    ends = [mode for mode in lucky if tree and shares[mode] < _RIDGE_END_SHARE]
    light = shares < _LIGHT_SHARE
    if sum(len(scan.axes) for scan in scout.scans) > 1:
        strays = np.setdiff1d(found, found[scout.met_by_scans(finds)])
        light[[mode for mode in listed if mode in strays and shares[mode] < _STRAY_SHARE]] = True
    unweighed = max(late_modes, 0 if grown else rounds.unweighed_finds)
    apart = axes[axes_of_copies(z, few.weight, label, orbit)].tolist()
    # Relabelling moves two axes or more, and takes climbs to find. Beside a rough axis those do not arrive.
    comb_axis = apart[0] if apart and (scout.scans or len(apart) == 1) else None
    summary = {
        "modes": len(listed),
        "rounds": rounds.done + (grown.rounds if grown else 0),
        "charts": len(scout.fitted.charts),
        "misfit": float(rounds.misfit),
        "log_mass": float(grown.log_mass if grown else scout.log_mass),
        "sampled_log_mass": sampled_log_mass,
        "still_rising": bool(grown.rising if grown else rounds.rising and rounds.done > 2),
        "poorly_mapped": overdue and len(listed) > 1,
        "climbs": scout.climbs,
        "searched": scout.searched or scout.aliased,
        "levels_searched": scout.levels.sound,
        "peaks_found": max(len(missed), unweighed),
        "found_by_luck": len(lucky) > len(ends),
        "hidden_twins": hidden,
        # An unseen mode would be about as heavy as those that were found.
        "hidden_share": float(np.sqrt(_TWIN_CHANCE * hidden * np.mean(shares[listed] ** 2)))
        if many
        else float(np.linalg.norm(shares[ends])),
        "still_finding": unweighed > 0 or (len(missed) > 1 and any(own[0].late for own in missed.values())),
        "unseen_copies": _unseen_copies(scout, shares[listed], None if tree else cloud, orbit, apart),
        "rough": bool(scout.scans or grown or len(listed) > 1),
        # Charts that beat the trees, but were still finding mass, have seen no more of the fringes.
        "fringe_share": _fringe_share(cloud) if grown and not marginal and (tree or rounds.rising) else 0.0,
        "linear_axes": rounds.collapse.linear.axes.tolist() if rounds.collapse else [],
        **_structure(
            scout, tree, axes[guide.hard_axes()].tolist() if guide else [], uncharted, shares[light].sum()
        ),
    }
    return Refined(proposal, cloud, summary, few.position[tops], shares[listed].tolist(), marginal, comb_axis)


def _unseen_copies(scout: Scout, shares: Array, cloud: Cloud | None, orbit: int, apart: list[int]) -> float:
    """Counts of points may blur equal `shares`. So with a `cloud`, the charts' own are judged too.

    A scan or a comb would have met a further copy along one of the axes on which the known ones lie `apart`.
    """
    swept = scout.combed.union(*(scan.axes for scan in scout.scans)).intersection(apart)
    if scout.switches or (swept and len(apart) == 1) or (scout.scans and (swept or not apart)):
        return 0.0
    ways = [shares] if cloud is None else [shares, island_shares(scout.fitted, cloud)]
    arrivals = scout.assigned()
    return max(unseen_copies(own, arrivals, orbit) for own in ways)


def _fringe_share(cloud: Cloud) -> float:
    """The mass that trees grown on these points may never have seen. The heaviest few do not set it."""
    weight = np.minimum(cloud.weight, np.sort(cloud.weight)[-CAPPED:][0])
    return fringe_share(effective_size(weight))


def _structure(
    scout: Scout, tree: TreeChart | None, cut_axes: list[int], uncharted: bool, light: float
) -> dict[str, Any]:
    scans = scout.scans
    rough_axes = [axis for scan in scans for axis in scan.axes]
    moving = filter(scout.moves_mass, scout.symmetries)
    left_out = not all(map(tree.group.holds, moving)) if tree else uncharted and scout.lacks_copies()
    unseen = scout.levels.unmet + sum(scan.missed for scan in scans)
    if scans:
        unseen += _UNMET_LIGHT * light
    if len(scans) > 1:
        unseen += _LIGHT_PAIRS / max(min(scan.coverage for scan in scans), 1.0)
    return {
        "scans": [
            {"axes": scan.axes, "cells": scan.n_cells, "points": scan.points, "coverage": scan.coverage}
            for scan in scans
        ],
        "unseen_share": min(float(unseen), 1.0),
        "scanned_singly": [scan.axes[0] for scan in scans if scan.partial],
        "hard_axes": list(dict.fromkeys(rough_axes + cut_axes)),
        "leaves": len(tree.log_mass) if tree else 0,
        "copies": len(tree.group) if tree else 1,
        "copies_left_out": left_out,
    }
