"""Regenerate the paper's table and figures: python -m recipes.paper --help."""

from pathlib import Path

import click
from matplotlib.figure import Figure
from PIL import Image

from recipes.paper import figures
from recipes.paper.errors import Errors
from recipes.paper.experiments import METHODS
from recipes.paper.table import table_page

ROOT = Path(__file__).resolve().parents[2]
PICTURES = {
    draw.__name__: draw
    for draw in (figures.construction, figures.splits, figures.diagnostics, figures.surrogate)
}
PARTS = ["table", "dimension", *PICTURES]


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--quick", is_flag=True, help="Two runs and fewer points, into build/paper.")
@click.option("--runs", type=click.IntRange(2), help="Runs for every entry, in place of each method's own.")
@click.option(
    "--rerun", multiple=True, type=click.Choice([*METHODS, "all"]), help="Drop these stored runs first."
)
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), help="Keep runs and pages here.")
def main(
    parts: tuple[str, ...], quick: bool, runs: int | None, rerun: tuple[str, ...], output: Path | None
) -> None:
    """Write PARTS (by default all) into docs/. Stored runs are not repeated, so a stopped command resumes."""
    if quick:
        runs, output = runs or 2, output or ROOT / "build" / "paper"
    errors, docs = Errors((output or Path(__file__).parent) / "runs"), output or ROOT / "docs"
    for method in METHODS if "all" in rerun else rerun:
        errors.forget(method)
    for part in parts or PARTS:
        path = docs / ("results/paper-table.md" if part == "table" else f"images/paper-{part}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        if part == "table":
            path.write_text(table_page(errors, runs), "utf-8")
        else:
            _save(
                figures.dimension(errors, runs, quick) if part == "dimension" else PICTURES[part](quick), path
            )
        click.echo(f"Wrote {path}")


def _save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    figure.savefig(path, dpi=100)
    with Image.open(path) as picture:
        small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


if __name__ == "__main__":
    main()
