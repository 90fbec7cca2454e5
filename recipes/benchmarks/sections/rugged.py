"""Rugged posteriors, from nothing: accuracy, trust at starved budgets, the peers, and the tree's worth."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import pandas as pd

from recipes.benchmarks.page import Page, Plan
from recipes.benchmarks.peers import MOST_SECONDS
from recipes.benchmarks.rugged import eprv3
from recipes.benchmarks.rugged.suite import DEVELOPED_ON, HELD_OUT, MODELS, PLANETS
from recipes.benchmarks.store import Run
from recipes.benchmarks.summary import (
    ABSENT,
    Rows,
    badly_off,
    count_cell,
    covered,
    error_cell,
    geometric_mean,
    number,
    rms,
    select,
    share_cell,
    table,
    trusted,
)

FAMILIES = [*DEVELOPED_ON, *HELD_OUT]
DEFAULT, AMPLE = 50_000, 100_000
BUDGETS = (3_000, 12_500, 25_000, DEFAULT, AMPLE)
FOURFOLD = ((3_000, 12_500), (12_500, DEFAULT), (25_000, AMPLE))
# The exact values are good to this, so a smaller error is not measured.
EXACT_TO = 0.003
PEERS = ("dynesty-capped", "nautilus-capped")
NO_TREE = "tqpipe-charts-only"
# The method was tuned on seeds below this.
FIRST_SEED = 1300
# Ten runs cannot tell a rate of 90% from one of 80%, so a family that misses in those gets this many.
AMPLE_SEEDS, SEEDS_AFTER_A_MISS = 10, 40
# The peers are slow, and ran on this one seed.
PEER_SEED = 100
# Where dynesty took less than this, the ratio of times is close, so it is timed on these seeds too.
QUICK_SECONDS, QUICK_SEEDS = 20, (1200, 1201)


def planet_budget(name: str) -> int:
    return AMPLE if name.endswith("1") else 5 * AMPLE


def runs(plan: Plan) -> list[Run]:
    def grid(names: list[str], method: str, budgets: tuple[int, ...], seeds: int) -> list[Run]:
        own = range(FIRST_SEED, FIRST_SEED + (plan.seeds or seeds))
        return [
            Run(name, method, "nothing", budget, seed) for name, budget, seed in product(names, budgets, own)
        ]

    first = select(plan.rows, method=PEERS[0], seed=PEER_SEED)
    ample = fresh_runs(plan.rows, case=FAMILIES, budget=AMPLE)
    return [
        *grid(FAMILIES, "tqpipe", BUDGETS[:-1], 5),
        *grid(FAMILIES, "tqpipe", (AMPLE,), AMPLE_SEEDS),
        *grid(list(ample["case"][~right(ample)].unique()), "tqpipe", FOURFOLD[-1], SEEDS_AFTER_A_MISS),
        *(
            run
            for budgets in FOURFOLD
            for name, *_ in worsened(plan.rows, *budgets)
            for run in grid([name], "tqpipe", budgets, SEEDS_AFTER_A_MISS)
        ),
        *(
            Run(name, PEERS[0], "nothing", 0, seed)
            for name, seed in product(first["case"][first["cpu"] < QUICK_SECONDS], QUICK_SEEDS)
        ),
        *grid(FAMILIES, NO_TREE, (DEFAULT,), 3),
        *(Run(name, peer, "nothing", 0, PEER_SEED) for peer in PEERS for name in FAMILIES),
        *(Run(name, "tqpipe", "nothing", AMPLE, PEER_SEED) for name in FAMILIES),
        *(run for name in PLANETS for run in grid([name], "tqpipe", (planet_budget(name),), 1)),
    ]


def fresh_runs(rows: Rows, **wanted: Any) -> Rows:
    """Return tqpipe's runs on the seeds that it was not tuned on."""
    found = select(rows, method="tqpipe", **wanted)
    return found[found["seed"] >= FIRST_SEED]


def right(rows: Rows) -> Rows:
    """Mark the runs that are reliable and within 0.05."""
    return trusted(rows) & (rows["error"].abs() <= 0.05)


def worsened(rows: Rows, fewer: int, more: int) -> Iterator[tuple[str, Rows, Rows]]:
    """Yield each family that did worse with more calls, and its runs on the same data at both budgets."""
    for name in FAMILIES:
        before, after = (fresh_runs(rows, case=name, budget=budget) for budget in (fewer, more))
        before, after = before[before["seed"].isin(after["seed"])], after[after["seed"].isin(before["seed"])]
        if right(after).sum() < right(before).sum() or rms(after) > max(rms(before), EXACT_TO):
            yield name, before, after


def page(rows: Rows) -> Page:
    def of(name: str | list[str], method: str = "tqpipe", **wanted: Any) -> Rows:
        if method == "tqpipe" and "seed" not in wanted:
            return fresh_runs(rows, case=name, **wanted)
        return select(rows, case=name, method=method, **wanted)

    def budget_cell(found: Rows) -> str:
        return f"{count_cell(right(found))}; {error_cell(found)}" if len(found) else ABSENT

    def fourfold(fewer: int, more: int) -> list[object]:
        listed = [
            f"{name} ({budget_cell(before)} to {budget_cell(after)})"
            for name, before, after in worsened(rows, fewer, more)
        ]
        return [f"{fewer:,} to {more:,}", len(FAMILIES), ", ".join(listed) or "none"]

    def run_cell(found: Rows) -> str:
        if not len(found):
            return ABSENT
        run = found.iloc[0]
        remark = " (unfinished)" if str(run["note"]) == "unfinished" else ""
        remark = " (flagged)" if run["method"] == "tqpipe" and not trusted(found).iloc[0] else remark
        costs = f"{number(run['calls'])}; {run['cpu']:.0f} s"
        return f"{run['error']:+.3f} ± {number(run['stated'], 1)}; {costs}{remark}"

    def own_share(name: str, budget: int) -> float:
        ours, theirs = of(name, budget=budget), of(name, PEERS[0])
        return float((ours["cpu"] - ours["likelihood_cpu"]).median() / theirs["cpu"].median())

    def tree_gain(name: str) -> float:
        without, default = of(name, NO_TREE), of(name, budget=DEFAULT)
        return rms(without) / rms(default[default["seed"].isin(without["seed"])])

    everything = of(FAMILIES)
    reliable = everything[trusted(everything)]
    return Page(
        "Rugged posteriors",
        [
            "`tq.evidence(problem, budget)`, with no hints. Each seed is a fresh data set with its exact log "
            "Z and its parameters shuffled. The method was tuned on other seeds. The families marked * had "
            "no part in its development, and these are their first results.",
            table(["Family", "What it is"], [[name, MODELS[name].__doc__] for name in FAMILIES]),
            "## Accuracy",
            "Each cell is the runs that were reliable and within 0.05; then the RMS error of all runs. "
            f"A family that missed in its first {AMPLE_SEEDS} runs at {AMPLE:,} calls was given "
            f"{SEEDS_AFTER_A_MISS}, there and at {FOURFOLD[-1][0]:,}, and all count.",
            table(
                ["Family", *(f"{budget:,} calls" for budget in BUDGETS)],
                [
                    *(
                        [
                            name + " *" * (name in HELD_OUT),
                            *(budget_cell(of(name, budget=b)) for b in BUDGETS),
                        ]
                        for name in FAMILIES
                    ),
                    ["All", *(share_cell(right(of(FAMILIES, budget=b))) for b in BUDGETS)],
                ],
            ),
            "## Four times the calls",
            "Each family at two budgets, on the same data sets. It is listed if fewer runs were reliable "
            f"and within 0.05 with more calls, or if the RMS error rose, to above {EXACT_TO}. The cells are "
            "as above. Five runs are too few to tell, so a family that was listed on those was given "
            f"{SEEDS_AFTER_A_MISS} at both budgets, and all count.",
            table(["Calls", "Families", "Listed"], [fourfold(*budgets) for budgets in FOURFOLD]),
            "## Trust",
            f"Over all budgets, {share_cell(trusted(everything) & badly_off(everything))} of the runs were "
            "reliable while off by more than 4 stated errors and 0.02. Of the reliable runs, "
            f"{share_cell(covered(reliable))} were within two stated errors, and "
            f"{share_cell(covered(reliable) | (reliable['error'].abs() <= EXACT_TO))} within those or the "
            f"{EXACT_TO} to which the exact values are known.",
            "## Peers",
            f"Seed {PEER_SEED}. Each cell is the error ± the stated error; calls; CPU time. The peers are "
            f"stopped after {MOST_SECONDS} CPU seconds, where they would go on to do better. dynesty has its "
            "defaults, and nautilus a lighter set-up; a dash marks a peer that was not run."
            " The last column is tqpipe's median time outside the "
            f"likelihood, at {DEFAULT:,} and {AMPLE:,} calls, over dynesty's whole run; so it is an upper "
            f"limit where that was stopped. Where dynesty took under {QUICK_SECONDS} s, its time is the "
            f"median of that run and up to {len(QUICK_SEEDS)} on other data sets.",
            table(
                ["Family", f"tqpipe, budget {AMPLE:,}", "dynesty", "nautilus", "Own time / dynesty's"],
                [
                    [
                        name,
                        run_cell(of(name, budget=AMPLE, seed=PEER_SEED)),
                        *(run_cell(of(name, peer, seed=PEER_SEED)) for peer in PEERS),
                        "; ".join(number(own_share(name, budget)) for budget in (DEFAULT, AMPLE)),
                    ]
                    for name in FAMILIES
                ],
            ),
            "## What the tree is worth",
            f"RMS error at {DEFAULT:,} calls with `Sampler('tempered')` and `TreeBuild(max_depth=0)`, which "
            "keep the search and fit charts alone, over the default's on the same seeds. "
            "The geometric mean is "
            f"{number(geometric_mean(map(tree_gain, FAMILIES)))}. Where charts fit, no tree is grown.",
            table(
                ["Family", "Runs", "Error without the tree", "Reliable", "Error / default's"],
                [
                    [
                        name,
                        len(found := of(name, NO_TREE)),
                        error_cell(found),
                        count_cell(trusted(found)),
                        number(tree_gain(name)),
                    ]
                    for name in FAMILIES
                ],
            ),
            "## The EPRV3 challenge",
            "Planets in six simulated sets of radial velocities (Nelson et al. 2020), with no angle declared "
            "periodic. There is no agreed truth, so values are given less that of the longest "
            "importance-sampling entry (TeamPUC, with a median of 364,000 calls for one planet and 2.9 "
            "million for two). The independent value is from "
            "`python -m recipes.benchmarks.rugged.eprv3_check`, which "
            "uses the model's linear structure and none of tqpipe. The data are read from "
            "`../shared/problems/data/eprv3`.",
            table(
                ["Set", "Planets", "tqpipe; calls; CPU time", "Independent value"],
                [
                    [
                        data_set,
                        count,
                        run_cell(of(f"eprv3-set{data_set}-planets{count}")),
                        f"{log_z - eprv3.REFERENCE[data_set][count]:+.3f} ± {error:.3f}",
                    ]
                    for data_set, count, _, log_z, error in pd.read_csv(eprv3.CHECKED).itertuples(index=False)
                ],
            ),
        ],
    )
