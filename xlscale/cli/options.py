"""The options that several commands share, and the types of their values."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click

from xlscale.cli.files import expand
from xlscale.cli.inputs import Request
from xlscale.errors import XlscaleError
from xlscale.grids import Grid

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path, readable=False)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """One decorator for several options, which keeps their order in the help."""

    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def word_or_number(text: str) -> str | float:
    """A number if the text is one, and otherwise the text, for the library to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def several(
    name: str, *declarations: str, numbers: bool = False, **settings: Any
) -> Callable[[Command], Command]:
    """An option that may be repeated, or given as a list with commas. It is None if absent."""

    def split(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
        words = [word.strip() for text in texts for word in text.split(",") if word.strip()]
        return [word_or_number(word) if numbers else word for word in words] or None

    return click.option(name, *declarations, multiple=True, callback=split, **settings)


reading = together(
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    several("--var", "variables", metavar="NAME", help="A variable to take. [default: all]"),
    click.option("--grid", type=FILE, metavar="FILE", help="Holds the coordinates and masks."),
    several(
        "--spacing",
        metavar="DIM=KM",
        help="State a plane grid, for files without coordinates: i=2.2,j=2.2, with x first.",
    ),
    several("--periodic", metavar="DIM", help="A dimension of that grid that wraps."),
    click.option(
        "--sel",
        multiple=True,
        metavar="DIM=VALUES",
        help="Select by value: level=500, level=500,850 or time=2024-01..2024-03.",
    ),
    click.option(
        "--isel",
        multiple=True,
        metavar="DIM=INDICES",
        help="Select by position: s_rho=-1, time=0,4 or time=0:24:6.",
    ),
    click.option("--region", metavar="W,E,S,N", help="Select a box, in degrees (km on a plane)."),
)

units = click.option(
    "--units", type=click.Choice(["km", "m"]), help="Of lengths, in and out. [default: km]"
)

smoothness = click.option("--smoothness", type=float, help="Of the matern model. [default: 1.5]")

plotting = click.option("--plot", type=FILE, metavar="OUT.png", help="Draw a PNG, PDF or SVG.")

running = together(
    click.option(
        "--workers", type=click.IntRange(1), metavar="N", help="Threads. [default: every core]"
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster."),
)


def take_request(options: dict[str, Any]) -> Request:
    """Remove the values of the `reading` options from a command's, and find the files."""
    return Request(
        paths=expand(options.pop("files")),
        grid=_grid(options.pop("grid"), options.pop("spacing"), options.pop("periodic")),
        variables=tuple(options.pop("variables") or ()),
        sel=options.pop("sel"),
        isel=options.pop("isel"),
        region=options.pop("region"),
    )


def _grid(
    path: Path | None, spacing: list[str] | None, periodic: list[str] | None
) -> Path | Grid | None:
    if spacing is None and periodic is None:
        return expand([str(path)])[0] if path else None
    steps = {dim: word_or_number(km) for dim, _, km in (s.partition("=") for s in spacing or ())}
    if path or len(steps) not in (1, 2) or not all(isinstance(km, float) for km in steps.values()):
        raise XlscaleError(
            "State a plane grid as in --spacing i=2.2,j=2.2 --periodic i, and without --grid."
        )
    keywords: dict[str, Any] = dict(zip("xy", steps, strict=False))
    keywords |= zip(("dx", "dy"), steps.values(), strict=False)
    return Grid.cartesian(**keywords, periodic=periodic or ())


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were typed. The others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def keywords_for(function: Callable[..., Any], options: Mapping[str, Any], use: str) -> Any:
    """The typed options as keywords of `function`. One that it would not heed is refused."""
    keywords, known = given(options), inspect.signature(function).parameters
    for name in keywords:
        if name not in known:
            raise XlscaleError(f"{flag(name)} does not apply to {use}. Leave it out.")
    return keywords


def flag(name: str) -> str:
    """The option of the running command that sets the value `name`."""
    params = click.get_current_context().command.params
    return next(max(param.opts, key=len) for param in params if param.name == name)
