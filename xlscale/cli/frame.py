"""What surrounds every command: plain messages for its refusals and warnings, and its record."""

import re
import shlex
import signal
import sys
import warnings
from typing import Any

import click

from xlscale.cli.signals import orderly_termination
from xlscale.errors import XlscaleError

_COMMAND = "xlscale.command"


class Program(click.Group):
    """A group of commands that ends in a message, and never in a traceback, on bad input."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Keep the words as they were typed."""
        ctx.meta[_COMMAND] = shlex.join(["xlscale", *map(str, args)])
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command."""
        try:
            with warnings.catch_warnings(), orderly_termination():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except XlscaleError as error:
            command = self.commands[ctx.invoked_subcommand or ""]
            raise click.ClickException(f"{error}{_as_options(str(error), command)}") from error
        except MemoryError as error:
            raise click.ClickException(
                "The memory ran out. Take less at a time with --var or --sel, or lower --workers."
            ) from error
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            sys.exit(128 + signal.SIGINT)


def command_line() -> str:
    """The running command, as a shell would take it."""
    return click.get_current_context().meta[_COMMAND]


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def _as_options(message: str, command: click.Command) -> str:
    """Translate the Python keywords that a message of the library suggests."""
    flags = {
        param.name: "/".join([max(param.opts, key=len), *param.secondary_opts])
        for param in command.params
    }
    named = dict.fromkeys(
        word for word in re.findall(r"(?<![\w-])(\w+)=", message) if word in flags
    )
    pairs = ", ".join(f"{word}= is {flags[word]}" for word in named)
    hints = [f"On the command line, {pairs}."] if pairs else []
    if "Grid.cartesian" in message:
        hints.append("--spacing DIM=KM,DIM=KM states a Cartesian grid.")
    return "".join(f"\n{hint}" for hint in hints)
