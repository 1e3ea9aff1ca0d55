"""The names of a mesh's positions, and the coordinates that results carry."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xlscale.grids.layout import Layout, System
from xlscale.grids.mesh import Mesh
from xlscale.grids.positions import Entry, Pair
from xlscale.grids.source import Source

_ANGLES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)
_LENGTHS = {1.0: "km", 1e-3: "m"}


def with_positions(mesh: Mesh, pair: Pair, layout: Layout, source: Source) -> Mesh:
    """Record positions that were read from the file, under its names and in its units."""
    labels = {}
    for axis, name in enumerate((layout.x, layout.y)):
        # Along an axis with a stated spacing, the positions are made up.
        if name is not None and not (layout.steps and layout.steps[axis]):
            given, scale = source.variables[name].attrs, layout.scale[axis]
            attrs = {k: given[k] for k in ("standard_name", "long_name", "units") if k in given}
            if "units" not in attrs and layout.system is not System.ROTATED:
                attrs |= _attributes(mesh, axis, scale)
            values = pair[axis].data if scale == 1 else pair[axis].data / scale
            labels[name] = xr.Variable(pair[axis].dims, values, attrs)
    x, y = (mesh.dims[-1] if name is None else name for name in (layout.x, layout.y))
    return replace(mesh, position_names=(x, y), position_scale=layout.scale, labels=labels)


def with_derived_positions(mesh: Mesh, pair: Pair, layout: Layout, source: Source) -> Mesh:
    """Record positions that were staggered or unrotated, under the names that the model uses."""
    x, y = "lon", "lat"
    if layout.points is not None:
        x, y = (layout.points.lonlat if mesh.spherical else layout.points.xy)[0]
        x, y = (x.upper(), y.upper()) if str(layout.x).isupper() else (x, y)
    elif {x, y} & source.variables.keys():
        x, y = "true_lon", "true_lat"
    labels: dict[Hashable, xr.Variable] = {
        name: xr.Variable(pair[axis].dims, pair[axis].data, _attributes(mesh, axis, 1.0))
        for axis, name in enumerate((x, y))
    }
    return replace(mesh, position_names=(x, y), labels=labels)


def with_widths(mesh: Mesh, pair: Pair, layout: Layout) -> Mesh:
    """Record cell widths that vary. Even ones are noted as a spacing."""
    if not any(np.ptp(widths.data) for widths in pair):
        return mesh
    names = [f"d{axis}_{layout.points.name}" for axis in "xy"] if layout.points else layout.names
    labels: dict[Hashable, xr.Variable] = {
        name: xr.Variable(
            widths.dims, widths.data, {"long_name": f"cell width along {axis}", "units": "km"}
        )
        for name, axis, widths in zip(names, "xy", pair, strict=True)
    }
    return replace(mesh, labels=labels)


def with_labels(mesh: Mesh, field: xr.DataArray, at: Entry) -> Mesh:
    """Record what `Mesh.restore` needs to label a result for one entry `at` of a field."""
    positions = {name: v.set_dims((*at, *v.dims)) if at else v for name, v in mesh.labels.items()}
    kept = zip(mesh.dims[::-1], mesh.shape[::-1], strict=False)
    repeated = {dim for dim, size in kept if size < field.sizes[dim]}
    entry = {dim: slice(k, k + 1) for dim, k in at.items()}
    stored = {
        name: label.isel(entry, missing_dims="ignore")
        for name, label in field.coords.variables.items()
        if repeated & set(label.dims)
    }
    return replace(mesh, labels=positions, stored_labels=stored)


def _attributes(mesh: Mesh, axis: int, scale: float) -> dict[str, str]:
    """What marks a position on a result, once the rest of its file is out of sight."""
    if mesh.spherical:
        return _ANGLES[axis] | ({} if scale == 1 else {"units": "radian"})
    return {"units": _LENGTHS[scale]} if scale in _LENGTHS else {}
