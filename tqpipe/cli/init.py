"""The `tqpipe init` command."""

import os
from pathlib import Path

import click

from tqpipe.cli.options import FILE
from tqpipe.errors import TQError

_STARTERS = {"model.py": "starter_model.txt", "recipe.toml": "starter_recipe.toml"}


@click.command()
@click.argument("folder", type=FILE, default=".")
def init(folder: Path) -> None:
    """Write a small model and recipe to start from."""
    if taken := [name for name in _STARTERS if os.path.lexists(folder / name)]:
        raise TQError(
            f"{folder / taken[0]} exists, so nothing was written. Name a new folder: tqpipe init FOLDER."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, starter in _STARTERS.items():
            (folder / name).write_bytes(Path(__file__).with_name(starter).read_bytes())
    except OSError as error:
        raise TQError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from error
    click.echo(
        f"Wrote {folder / 'model.py'} and {folder / 'recipe.toml'}. Next: tqpipe run {folder / 'recipe.toml'}"
    )
