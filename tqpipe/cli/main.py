"""The `tqpipe` command."""

import sys
import warnings
from typing import Any

import click

import tqpipe
from tqpipe.cli.cache import cache
from tqpipe.cli.evidence import evidence
from tqpipe.cli.init import init
from tqpipe.cli.run import extend, run
from tqpipe.cli.saved import compare, report, show
from tqpipe.errors import TQError

INTERRUPTED = 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):  # Names and the ± sign must not crash a plain ASCII log.
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
                return super().invoke(ctx)
        except TQError as error:
            raise click.ClickException(str(error)) from error
        except KeyboardInterrupt:
            click.echo("\nInterrupted. With a cache, the same command carries on from here.", err=True)
            ctx.exit(INTERRUPTED)


@click.group(
    cls=_Commands,
    commands=[init, run, extend, evidence, show, compare, report, cache],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(tqpipe.__version__, prog_name="tqpipe")
def main() -> None:
    """Bayesian model evidence by Tree Quadrature. Start with `tqpipe init`.

    Exit codes: 0 reliable, 3 finished but unreliable, 1 error, 2 wrong usage, 130 interrupted.
    """
