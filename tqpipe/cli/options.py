"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from tqpipe.cli.output import Command

if TYPE_CHECKING:
    from tqpipe.recipe.recipe_file import RecipeFile

FILE = click.Path(path_type=Path)

cache_option = click.option(
    "--cache", type=FILE, default=".tqpipe", show_default=True, metavar="DIR", help="The cache folder."
)
set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override the recipe, as in Integrate.rule=random.",
)


def resource_options(command: Command) -> Command:
    for option in (
        click.option("--quiet", "-q", is_flag=True, help="Show no progress."),
        click.option("--scheduler", metavar="ADDRESS", help="Call the likelihood on this Dask cluster."),
        click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Use N local processes."),
        click.option("--no-cache", is_flag=True, help="Neither read nor write the cache."),
        cache_option,
    ):
        command = option(command)
    return command


def open_recipe(path: Path, overrides: tuple[str, ...]) -> "RecipeFile":
    from tqpipe.recipe.document import parse_override
    from tqpipe.recipe.recipe_file import load_recipe

    return load_recipe(path, dict(map(parse_override, overrides)))
