"""Text for titles and axes, from what a result says of itself."""

import textwrap
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_UNITS = ("", "1", "none", "nondimensional", "dimensionless")


def literal(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read a pair of ``$`` as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: str, width: int) -> str:
    """Break a label into lines of about `width` characters."""
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)


def set_title(ax: "Axes", title: str) -> None:
    """Give a panel its title, in as many lines as its width needs."""
    inches = ax.get_position().width * ax.figure.figure.get_figwidth()
    # A line may break after a comma only, so that "level = 500 hPa" stays together.
    pieces = ", ".join(piece.replace(" ", "\0") for piece in title.split(", "))
    ax.set_title(wrapped(pieces, max(24, int(12 * inches))).replace("\0", " "), fontsize="medium")


def with_units(name: object, units: object) -> str:
    """Label an axis as ``name (units)``, both taken literally."""
    if units is None or str(units).lower() in _NO_UNITS:
        return literal(name)
    # UDUNITS squares compound units in brackets, which should not be doubled.
    return literal(f"{name} [{units}]" if "(" in str(units) else f"{name} ({units})")


def quantity(array: xr.DataArray) -> str:
    """Label an axis with an array's long name, or else its name, and its units."""
    name = array.attrs.get("long_name") or array.name or "value"
    return with_units(name, array.attrs.get("units"))


def brief(value: object) -> str:
    """Write one value of a coordinate as shortly as a reader would."""
    if isinstance(value, np.ndarray):
        value = value[()]
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="m")).removesuffix("T00:00").replace("T", " ")
    if isinstance(value, np.timedelta64):
        return f"{pd.Timedelta(value) / pd.Timedelta(hours=1):g} h"
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e5 <= abs(float(value)) < 1e12 else f"{value:.4g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def selection(data: xr.DataArray | xr.Dataset, names: Iterable[Hashable]) -> str:
    """Say which entry of each of `names` was selected, as in ``along x, level = 500 hPa``."""
    return ", ".join(_entry(data[name]) for name in names)


def _entry(coordinate: xr.DataArray) -> str:
    value = brief(coordinate.values)
    if coordinate.name == "direction":
        return direction(coordinate.item())
    units = str(coordinate.attrs.get("units", ""))
    plain = units.lower() in _NO_UNITS or len(units) > 12
    return literal(f"{coordinate.name} = {value}" + ("" if plain else f" {units}"))


def direction(value: object) -> str:
    """Name a direction: ``along x``, ``zonal`` or ``along 45°``."""
    if isinstance(value, str):
        return literal(f"along {value}" if value in ("x", "y", "z") else value)
    return f"along {brief(value)}°"
