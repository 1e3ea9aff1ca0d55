"""The ``xlscale`` command. It reads files, forwards to the library, and writes what comes back."""

import click

import xlscale
from xlscale.cli.export import export
from xlscale.cli.frame import Program
from xlscale.cli.info import info
from xlscale.cli.maps import map_command
from xlscale.cli.variogram import variogram

__all__ = ["main"]


@click.group(
    "xlscale",
    cls=Program,
    commands=[info, map_command, variogram, export],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(xlscale.__version__, prog_name="xlscale", message="%(prog)s %(version)s")
def main() -> None:
    """Find over what distance a model's errors are correlated.

    \b
    Examples:
      xlscale info ensemble.nc
      xlscale map 'member*.nc' --dim member --smooth auto -o scales.nc --plot scales.png
      xlscale variogram his.nc --var zeta --over ocean_time --plot variogram.png
      xlscale export roms his.nc --dim ocean_time -o bcorr.nc --std std.nc
    """  # noqa: D301
