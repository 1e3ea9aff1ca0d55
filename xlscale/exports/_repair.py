"""Make a field fit for an assimilation system: bound its extremes and fill its gaps."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy
import xarray as xr

from xlscale.arrays import Array, Bools
from xlscale.errors import XlscaleError
from xlscale.exports._sources import Source
from xlscale.grids import find_vertical

Bounds: TypeAlias = tuple[float, float] | None

# Wide enough for the Rossby radius from the tropics to high latitudes. Beyond it lies the long
# tail of the sampling noise, whose largest value would set the cost of the diffusion.
_FACTOR_FROM_MEDIAN = 5.0


@dataclass(frozen=True)
class Repaired:
    """A field with a value everywhere, and where it was sea, filled and bounded."""

    values: xr.DataArray
    sea: xr.DataArray
    filled: xr.DataArray
    bounded: xr.DataArray

    def counts(self, together: Collection[Hashable] = ()) -> dict[str, int]:
        """The attributes that record the repairs. Values along `together` are one point's."""
        flags = {"sea": self.sea, "filled": self.filled, "bounded": self.bounded}
        return {f"{name}_points": int(flag.any(together).sum()) for name, flag in flags.items()}


def repair_lengths(
    length: xr.DataArray, sea: xr.DataArray, source: Source, bounds: Bounds
) -> Repaired:
    """Keep lengths within `bounds`, or a factor of each plane's median, then fill the gaps."""
    length = length.where(sea & (length > 0))
    if bounds is None:
        # The median of an empty plane is of no use, and NumPy would warn of it.
        filled = length.where(length.notnull().any(source.mesh.dims), 1.0)
        median = filled.median(source.mesh.dims)
        limited = length.clip(median / _FACTOR_FROM_MEDIAN, median * _FACTOR_FROM_MEDIAN)
    else:
        limited = length.clip(*_checked(bounds))
    return replace(fill_gaps(limited, sea, source), bounded=(limited != length) & length.notnull())


def _checked(bounds: Any) -> tuple[float, float]:
    try:
        low, high = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high:
        raise XlscaleError(
            f"bounds={bounds!r} must be the least and the greatest length in km, "
            "such as bounds=(5, 200)."
        )
    return low, high


def fill_gaps(field: xr.DataArray, sea: xr.DataArray, source: Source) -> Repaired:
    """Give every point without a value that of the nearest sea point with one, on its own level."""
    field, sea = (a.transpose(..., *source.mesh.dims) for a in xr.broadcast(field, sea))
    # Labels such as a smoothing radius differ between variables, which are to share one file.
    labels = [
        name
        for name, label in field.coords.items()
        if name not in field.dims and not set(label.dims) & set(source.mesh.dims)
    ]
    field, sea = field.drop_vars(labels), sea.drop_vars(labels, errors="ignore")
    points = source.mesh.points()
    planes = field.values.astype(float).reshape(-1, len(points))
    wet = sea.values.reshape(planes.shape)
    known = wet & np.isfinite(planes)
    donors = np.flatnonzero(known.any(axis=1))
    if not donors.size:
        raise XlscaleError(
            f"The estimate for {source.name!r} has no value at any sea point, so there is nothing "
            "to export. Use more members, pool times with over=, or leave the variable out."
        )
    for level in donors:
        _fill_plane(planes[level], known[level], points)
    for level in np.setdiff1d(range(len(planes)), donors):
        planes[level] = planes[donors[np.abs(donors - level).argmin()]]
    values = field.copy(data=planes.reshape(field.shape)).drop_attrs(deep=False)
    return Repaired(values, sea, sea & ~np.isfinite(field), xr.zeros_like(sea))


def _fill_plane(values: Array, known: Bools, points: Array) -> None:
    placed = np.isfinite(points).all(axis=1)
    values[~known] = np.median(values[known])
    donors, gaps = known & placed, ~known & placed
    if donors.any() and gaps.any():
        tree = scipy.spatial.KDTree(points[donors], balanced_tree=False, compact_nodes=False)
        values[gaps] = values[donors][tree.query(points[gaps])[1]]


def levels_of(field: xr.DataArray, source: Source) -> Hashable | None:
    """The vertical dimension of `field`, if it has one."""
    try:
        return find_vertical(field, exclude=source.mesh.dims).dim
    except XlscaleError:
        return None


def only(field: xr.DataArray, source: Source, *kept: Hashable | None) -> xr.DataArray:
    """Drop the dimensions of length 1 beside the horizontal and `kept` ones, and refuse others."""
    extra = [dim for dim in field.dims if dim not in (*source.mesh.dims, *kept)]
    for dim in extra:
        if field.sizes[dim] > 1:
            raise XlscaleError(
                f"The estimate for {source.name!r} has {field.sizes[dim]} entries along {dim!r}, "
                f"but the file has room for one. Pool them with over={dim!r} when estimating, or "
                f"take one with .isel({dim}=0)."
            )
    return field.squeeze(extra, drop=True)


def summary(exported: xr.Dataset) -> str:
    """Say how many points of each variable were filled and bounded."""
    return "\n".join(
        f"{name}: {array.attrs['filled_points']} of {array.attrs['sea_points']} sea points "
        f"filled, {array.attrs['bounded_points']} bounded"
        for name, array in exported.items()
        if "sea_points" in array.attrs
    )
