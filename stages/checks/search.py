"""Checks on the search: whether mass may have been missed."""

import numpy as np

from tqpipe.datasets.estimates import samples_are_trusted
from tqpipe.datasets.schema import read_origin
from tqpipe.maths.explore.chart_rounds import CREEP
from tqpipe.maths.explore.handover import MATCHED
from tqpipe.maths.explore.scanning import UNCOUNTED_CELLS
from tqpipe.maths.explore.scouting import FEWEST_ARRIVALS
from tqpipe.maths.explore.searching import SOUND_COVERAGE
from tqpipe.stages import plan
from tqpipe.stages.charted.steps import is_thinly_sampled
from tqpipe.stages.checks.run import Run

# A search needs this many climbs, or this many of the sampler's calls for each parameter.
FEWEST_CLIMBS, FEWEST_CALLS_AN_AXIS = 12, 90
# The sampler's own log Z may differ by this many errors, and this much more for its known bias.
MOST_DISAGREEMENT, SAMPLER_BIAS = 4, 0.1
# An injected mode may go unseen in this share of places, which the error allows for. Beyond it, a quarter
# of the runs on random mixtures miss a mode, and some miss most of the mass.
MOST_HIDDEN_TWINS = 0.5
# That allowance takes an unseen mode to be as heavy as the rest. Above this, too much rests on the guess.
MOST_HIDDEN_SHARE = 0.1
# The sampler looks for copies as well, so the climbs alone need not be certain.
MOST_UNSEEN_COPIES = 0.2
# An unbiased estimate is this far too high, in log, in under 5% of runs whatever its tails (Markov).
MOST_LOST = 3.0
# A scan and its climbs get about a fifth of a budget. Past so many cells, only finding the top again helps.
_CALLS_A_SCAN_POINT, _MOST_CELLS = 5, 40_000

MEANINGS = {
    "modes": ("Separate modes with a thousandth of the mass or more; exact copies may count as one.", ""),
    "copies": ("Copies of the posterior, under exact symmetries, that the trees sum over.", ""),
    "leaves": ("Leaves of a tree over the hard axes; 0 where smooth charts were enough.", ""),
    "rounds": ("Rounds of drawing points and refitting to them.", ""),
    "misfit": ("The Kullback-Leibler divergence of the smooth charts from the posterior.", ""),
    "climbs": (
        "Climbs made in search of other modes.",
        f"At least {FEWEST_CLIMBS}, unless the sampler had {FEWEST_CALLS_AN_AXIS} calls a parameter.",
    ),
    "searched": (
        f"Whether {FEWEST_ARRIVALS} climbs from the prior reached a mode, or many more were made.",
        "Yes, unless the sampler had some thousands of calls.",
    ),
    "levels_searched": ("Whether enough climbs sought the best levels of several switches.", "Yes."),
    "peaks_found": ("Modes that those climbs found and the sampler had missed.", ""),
    "still_finding": ("Whether new modes were still turning up when the search ended.", "No."),
    "found_by_luck": ("Whether a mode was found that few probes could have led to.", "No."),
    "hidden_twins": (
        "Among many modes, the share of places where a narrower one would go unseen.",
        f"At most {MOST_HIDDEN_TWINS}.",
    ),
    "hidden_share": (
        "The share of the mass that such modes may hold. It is part of the error, unless samples were given "
        "and no mode was found that they lack.",
        f"At most {MOST_HIDDEN_SHARE}.",
    ),
    "still_rising": (
        "Whether the last round of refinement still added mass.",
        "No, unless the charts fit closely and the integration added none.",
    ),
    "poorly_mapped": ("Whether calls ran out while the charts of separate modes still fitted poorly.", "No."),
    "copies_left_out": ("Whether a symmetry gives copies of the posterior that were not integrated.", "No."),
    "unseen_copies": (
        "Among modes of equal share, the chance that the climbs would have missed one more.",
        f"At most {MOST_UNSEEN_COPIES}.",
    ),
    "unseen_share": (
        "The share of the mass that scans or climbs of switches may have missed. It is part of the error.",
        "",
    ),
    "fringe_share": ("The share of the mass that trees may have missed. It is part of the stated error.", ""),
    "scan_coverage": (
        "About how many times the coarsest scan of a rough parameter would have met any peak that matters.",
        f"At least {SOUND_COVERAGE:g}.",
    ),
    "sampler_log_z_gap": (
        "This log Z less the sampler's own.",
        f"Within {MOST_DISAGREEMENT} combined errors and {SAMPLER_BIAS}.",
    ),
}


def unfinished_search(run: Run) -> str | None:
    search, sampler, problem = run.search, run.dataset.attrs.get("sampler", {}), run.context.problem
    ndim = problem.ndim
    run.figures.update({name: search[name] for name in MEANINGS if name in search})
    if search.get("still_finding"):
        return (
            f"log Z may be far too low: scouting found {search['peaks_found']} mode(s) that the sampler "
            f"missed, and ran out of calls before it could rule out more.{run.trouble} {run.raise_budget()}, "
            "or give samples= that visit every mode."
        )
    if search.get("found_by_luck"):
        return (
            "log Z may be far too low: scouting found a mode that hardly shows from the rest of the prior, "
            f"so others like it may be missed.{run.trouble} {run.raise_budget()}, narrow the prior, or give "
            "samples= that visit every mode."
        )
    twins, share = search.get("hidden_twins", 0), search.get("hidden_share", 0)
    if (twins > MOST_HIDDEN_TWINS or share > MOST_HIDDEN_SHARE) and not samples_are_trusted(run.dataset):
        return (
            f"log Z may be too low by some tenths or more: the {search['modes']} modes differ so much in "
            f"width that a narrower one could lie unseen. {run.raise_budget()}, narrow the prior, or give "
            "samples= that visit every mode."
        )
    if not search.get("levels_searched", True) and read_origin(run.dataset) != "supplied":
        return (
            "log Z may be far too low: several parameters act in steps, and too few climbs were made to "
            f"rule out a better combination of them.{run.trouble} {run.raise_budget()}."
        )
    if search.get("still_rising") and not _rise_has_ended(run):
        return (
            "log Z may be far too low: refinement was still finding more mass when it ended."
            f"{run.trouble} {run.raise_budget()}."
        )
    starved = (
        search.get("climbs", 0) < FEWEST_CLIMBS and sampler.get("calls", np.inf) < FEWEST_CALLS_AN_AXIS * ndim
    )
    unsearched = is_thinly_sampled(run.dataset, problem) and not search.get("searched", True)
    if unsearched or (starved and read_origin(run.dataset) != "supplied"):
        needed = max(plan.sound_budget(ndim), 2 * run.context.evaluator.budget)
        return (
            f"There were too few calls to search {ndim} dimensions for other modes; if there are none, log Z "
            f"is roughly right. Raise budget to {needed:,} or more, or give samples=."
        )
    return None


def _rise_has_ended(run: Run) -> bool:
    """The integration is itself a further round, and a sound one if the charts match every point so far."""
    matched = not run.search.get("leaves") and run.search.get("misfit", np.inf) < MATCHED
    return bool(matched and abs(run.log_z - run.search.get("log_mass", np.inf)) + run.error < CREEP)


def unfinished_scan(run: Run) -> str | None:
    """Along a rough axis a higher peak can lie in any cell, so only a scan of them all rules one out."""
    scans = run.search.get("scans", [])
    if not scans:
        return None
    worst = min(scans, key=lambda scan: scan["coverage"])
    run.figures["scan_coverage"] = worst["coverage"]
    if worst["coverage"] >= SOUND_COVERAGE:
        return None
    calls = _CALLS_A_SCAN_POINT * SOUND_COVERAGE * sum(min(scan["cells"], _MOST_CELLS) for scan in scans)
    outlook = "is probably right, but may" if worst["coverage"] > SOUND_COVERAGE / 2 else "may"
    places = f"some {worst['cells']:,.0f}" if worst["cells"] < UNCOUNTED_CELLS else "many"
    return (
        f"log Z {outlook} be far too low: the likelihood has peaks in {places} separate "
        f"places along {run.named(worst['axes'])}, and the scan was too coarse to rule out a higher one. "
        f"{run.raise_budget(max(2, calls / run.context.evaluator.budget))}, or narrow that prior."
    )


def lost_mass(run: Run) -> str | None:
    """Refinement's own estimate is noisy, but seldom many times too high, since it is nearly unbiased."""
    excess = run.search.get("log_mass", -np.inf) - run.log_z
    if run.search.get("leaves") and excess > MOST_LOST:
        return (
            f"log Z may be too low by {excess:.0f} or more: refinement met mass that the integration did not "
            f"reach again.{run.trouble} {run.raise_budget()}."
        )
    return None


def uncounted_copies(run: Run) -> str | None:
    if run.search.get("copies_left_out"):
        return (
            "log Z is too low by the log of a whole number: the model's symmetry gives more copies of the "
            f"posterior than were integrated. {run.raise_budget()}, or order the components in the prior."
        )
    if run.search.get("unseen_copies", 0) > MOST_UNSEEN_COPIES and not samples_are_trusted(run.dataset):
        return (
            "log Z may be too low by some tenths or more: several modes have the same share, as relabelled "
            f"components do, and too few climbs were made to be sure of them all. {run.raise_budget()}, or "
            "order the components in the prior."
        )
    return None


def poorly_mapped(run: Run) -> str | None:
    """Such modes are often pieces of one ridge, whose rest no integration point reaches."""
    if run.search.get("poorly_mapped"):
        return (
            "log Z may be too low by some tenths: the calls ran out while the fit to the posterior's "
            f"separate modes was still poor, so mass between them may be missed. {run.raise_budget()}."
        )
    return None


def flat_likelihood(run: Run) -> str | None:
    logs = run.dataset["log_likelihood"].values
    floor = logs.min()
    if floor > -np.inf and np.mean(logs < floor + 1e-9) > 0.5 and logs.max() < floor + 1:
        return (
            "The function was constant nearly everywhere it was tried, so a narrow peak would go unseen. "
            "If there may be one, narrow the prior or give samples= near it."
        )
    return None


def disagreement_with_sampler(run: Run) -> str | None:
    sampler = run.dataset.attrs.get("sampler", {})
    if not (sampler.get("converged") and "log_z" in sampler):
        return None
    gap = run.figures["sampler_log_z_gap"] = run.log_z - sampler["log_z"]
    if abs(gap) > MOST_DISAGREEMENT * np.hypot(sampler["log_z_err"], np.nan_to_num(run.error)) + SAMPLER_BIAS:
        return (
            f"{sampler['backend']}'s own log Z, {sampler['log_z']:.2f} ± {sampler['log_z_err']:.2f}, "
            "disagrees with this one: one of them has missed mass. Raise budget, and compare with another "
            "sampler."
        )
    return None


# Those that apply to every method.
CHECKS = (
    unfinished_search,
    unfinished_scan,
    lost_mass,
    uncounted_copies,
    poorly_mapped,
    flat_likelihood,
    disagreement_with_sampler,
)
