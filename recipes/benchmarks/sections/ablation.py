"""What each part of the default recipe is worth."""

from recipes.benchmarks.page import Page, Plan
from recipes.benchmarks.sections.draws import from_draws
from recipes.benchmarks.store import Run
from recipes.benchmarks.summary import Rows, error_cell, geometric_mean, number, rms, table

VARIANTS = {
    "tqpipe": ("Default", "none"),
    "tqpipe-affine-charts": ("Affine charts", '`TreeBuild(charts="affine")`'),
    "tqpipe-no-charts": ("No charts", '`TreeBuild(charts="prior")`'),
    "tqpipe-no-tree": ("No tree", "`TreeBuild(max_depth=0)`"),
    "tqpipe-no-sobol": ("No Sobol points", '`Integrate(rule="random")`'),
    "tqpipe-no-refinement": ("No refinement", "no `ActiveRefine`"),
}
CASES = [
    "bod",
    "pima-m2",
    "camel-10d",
    "rotated-banana-10d",
    "shells-5d",
    "schools-non-centred",
    "cusp-3d",
    "ball-3d",
    "walls-6d",
]


def runs(plan: Plan) -> list[Run]:
    return plan.grid(CASES, VARIANTS, "draws", None, 20)


def page(rows: Rows) -> Page:
    def cost(method: str) -> float:
        return geometric_mean(
            rms(from_draws(rows, name, method)) / rms(from_draws(rows, name)) for name in CASES
        )

    return Page(
        "Ablation",
        [
            "RMS error of log Z from 2,000 exact draws and 12,000 calls, with one part changed at a time. "
            "An RMS over 20 runs is uncertain by a sixth or more, so trust the mean more than a cell. "
            "The tree splits only where held-out points approve, which here is mostly at the hard walls; "
            "elsewhere *No tree* differs from the default only in its random numbers. "
            "[A paired test](tree-gain.md) isolates it.",
            table(
                ["Variant", "Change", "Error / default's, geometric mean", "Runs a problem"],
                [
                    [*words, number(cost(method)), min(len(from_draws(rows, name, method)) for name in CASES)]
                    for method, words in VARIANTS.items()
                ],
            ),
            table(
                ["Problem", *(label for label, _ in VARIANTS.values())],
                [
                    [name, *(error_cell(from_draws(rows, name, method)) for method in VARIANTS)]
                    for name in CASES
                ],
            ),
        ],
    )
