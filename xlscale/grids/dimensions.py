"""Find the ensemble dimension and the vertical."""

from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xlscale.arrays import Array
from xlscale.errors import XlscaleError
from xlscale.grids import names
from xlscale.grids.decoding import decoded
from xlscale.grids.names import Variables, listed, text


class Vertical(NamedTuple):
    """A vertical dimension, the position of each level, and their units or "levels"."""

    dim: Hashable
    levels: Array
    units: str


def ensemble_dims(sizes: Mapping[Hashable, int], variables: Variables) -> list[Hashable]:
    """The dimensions that CF's `realization` or a usual name marks as members."""
    marked = {
        variable.dims[0]
        for variable in variables.values()
        if variable.ndim == 1 and text(variable, "standard_name").lower() == "realization"
    }
    found = [dim for dim in sizes if dim in marked or names.is_ensemble(dim)]
    # A dimension of length 1 is no rival to one that holds members.
    return [dim for dim in found if sizes[dim] > 1] or found


def find_ensemble_dim(obj: xr.DataArray | xr.Dataset) -> Hashable:
    """The one dimension that holds the members."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    found = ensemble_dims(obj.sizes, variables)
    if len(found) == 1:
        return found[0]
    sizes = ", ".join(f"{dim!r} ({size})" for dim, size in obj.sizes.items()) or "none"
    times = [dim for dim in obj.sizes if names.is_time(dim, variables)]
    example = next(iter([*found, *times, *obj.sizes]), "member")
    problem = f"{listed(found)} could each be the" if found else "Found no"
    raise XlscaleError(
        f"{problem} ensemble dimension. The dimensions are {sizes}. Name the one that holds the "
        f"samples (members, or the times of one long run), as in dim={example!r}."
    )


def vertical_of(
    field: xr.DataArray, variables: Variables, exclude: Collection[Hashable]
) -> Vertical:
    """The field's one vertical dimension, with its levels looked up in `variables`."""
    dims = [dim for dim in field.dims if dim not in exclude]
    found = [dim for dim in dims if names.is_vertical(dim, variables) or _is_pressure(dim, field)]
    found = found or [dim for dim in dims if _levels_along(dim, field, field.coords.variables)]
    found = [dim for dim in found if field.sizes[dim] > 1] or found
    if len(found) != 1:
        problem = f"{listed(found)} could each be the" if found else "Found no"
        raise XlscaleError(
            f"{problem} vertical dimension, and exactly one is needed. The dimensions are "
            f"{listed(field.dims)}. Select one entry of any other, or give the vertical one a "
            f"usual name, as in da.rename({{{next(iter(found or dims), 'k')!r}: 'level'}})."
        )
    dim = found[0]
    for coordinate in _levels_along(dim, field, variables):
        if units := text(coordinate, "units"):
            return Vertical(dim, decoded(coordinate).to_numpy().astype(np.float64), units)
    return Vertical(dim, np.arange(field.sizes[dim], dtype=np.float64), "levels")


def _is_pressure(dim: Hashable, field: xr.DataArray) -> bool:
    """CF knows a vertical coordinate by units of pressure alone."""
    label = field.coords.variables.get(dim)
    units = "" if label is None else text(label, "units").lower()
    return units in {"pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars", "dbar", "decibar"}


def _levels_along(dim: Hashable, field: xr.DataArray, variables: Variables) -> list[xr.Variable]:
    """Numeric vertical coordinates along a dimension, its own first."""
    own_first = sorted(variables, key=lambda name: name != dim)
    return [
        variables[name]
        for name in own_first
        if variables[name].sizes == {dim: field.sizes[dim]}
        and variables[name].dtype.kind in "fiu"
        and (names.is_vertical(name, variables) or (name == dim and _is_pressure(dim, field)))
    ]
