"""Reduce a map to its zonal or vertical structure.

Medians stand in for means, which the long tail of sampled lengths would spoil.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xlscale.arrays import Array
from xlscale.errors import XlscaleError
from xlscale.grids import Mesh
from xlscale.plots.subjects import Subject

_MOST_BANDS = 90


def zonal(subject: Subject) -> tuple[Subject, Hashable]:
    """The median round each circle of latitude, or along x on a plane, and its dimension."""
    mesh = subject.mesh
    if mesh is None or mesh.kind == "line":
        raise XlscaleError(
            f'kind="zonal" needs a 2-D map, but the result has the dimensions '
            f"{dict(subject.data.sizes)}. Leave kind out."
        )
    bands = np.broadcast_to(mesh.y if mesh.y.shape[1] == 1 else _bands(mesh), mesh.shape).ravel()
    name, units = ("latitude", "degrees_north") if mesh.spherical else ("y", "km")
    data = _quartiles(subject.data, mesh, bands).rename(band=name)
    data[name].attrs["units"] = units
    return replace(subject, data=data, mesh=None), name


def profile(subject: Subject) -> tuple[Subject, Hashable]:
    """The median of each level, and the vertical dimension."""
    if subject.vertical is None:
        raise XlscaleError(
            f'kind="profile" needs a vertical dimension, but none of {dict(subject.data.sizes)} '
            'is one. Mark its coordinate with attrs["axis"] = "Z", or leave kind out.'
        )
    if subject.mesh is not None:
        whole = np.zeros(np.prod(subject.mesh.shape))
        data = _quartiles(subject.data, subject.mesh, whole).squeeze("band", drop=True)
        return replace(subject, data=data, mesh=None), subject.vertical.dim
    return subject, subject.vertical.dim


def _bands(mesh: Mesh) -> Array:
    """The middle of each point's band, for bands about two rows wide."""
    low, span = np.nanmin(mesh.y), np.nanmax(mesh.y) - np.nanmin(mesh.y)
    count = int(np.clip(np.sqrt(mesh.y.size) / 2, 1, _MOST_BANDS))
    width = span / count or 1.0
    return low + (np.minimum((mesh.y - low) // width, count - 1) + 0.5) * width


def _quartiles(data: xr.Dataset, mesh: Mesh, bands: Array) -> xr.Dataset:
    """The median in each band, with the median bounds of an interval, or else the quartiles."""
    if "lower" in data:
        data = data[["lower", "value", "upper"]].compute()
        parts = {name: _quantile(data[name], mesh, bands, 0.5) for name in data}
        notes = {"band": "median bounds of the interval"}
    else:
        value = data["value"].compute()
        shares = {"lower": 0.25, "value": 0.5, "upper": 0.75}
        parts = {name: _quantile(value, mesh, bands, share) for name, share in shares.items()}
        notes = {"band": "middle half of the points"}
    attrs = data["value"].attrs
    parts["value"].attrs = attrs | {"long_name": f"median {attrs['long_name']}"}
    return xr.Dataset(parts, attrs=notes)


def _quantile(array: xr.DataArray, mesh: Mesh, bands: Array, share: float) -> xr.DataArray:
    array = array.transpose(*mesh.dims, ...)
    table = pd.DataFrame(array.values.astype(float).reshape(bands.size, -1))
    reduced = table.groupby(bands).quantile(share)
    rest = array.isel(dict.fromkeys(mesh.dims, 0))
    coords = {name: c for name, c in rest.coords.items() if array[name].dims == c.dims}
    return xr.DataArray(
        reduced.to_numpy().reshape(-1, *rest.shape),
        coords | {"band": reduced.index.to_numpy()},
        ("band", *rest.dims),
    )
