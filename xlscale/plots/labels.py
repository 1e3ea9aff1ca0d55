"""Text for titles and axes, from what a result says of itself."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

_NO_UNITS = ("", "1", "none", "nondimensional", "dimensionless")


def literal(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read a pair of ``$`` as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: object, units: object) -> str:
    """Label an axis as ``name (units)``, both taken literally."""
    if units is None or str(units).lower() in _NO_UNITS:
        return literal(name)
    return literal(f"{name} ({units})")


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
        return f"{value:.6g}"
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
