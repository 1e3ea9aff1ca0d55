"""Place one field: choose its layout, build the mesh, and add its masks and labels."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xarray as xr

from xlscale.errors import XlscaleError
from xlscale.grids import matching, positions, sphere
from xlscale.grids.building import build
from xlscale.grids.choosing import Candidate, candidates, how_to_pass_a_grid, why_no_grid
from xlscale.grids.errors import NoGridError, UnusableError
from xlscale.grids.layout import Layout, System
from xlscale.grids.masks import combined, find_masks
from xlscale.grids.mesh import Mesh
from xlscale.grids.names import listed, text
from xlscale.grids.positions import Entry, Pair
from xlscale.grids.source import Source

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


class Placement(NamedTuple):
    """A field's mesh, with the layout and the names of the masks from which it came."""

    mesh: Mesh
    layout: Layout
    masks: tuple[Hashable, ...]


def place(field: xr.DataArray, sources: Sequence[Source], at: Entry) -> Placement:
    """Place a field by the best usable layout. `at` picks one entry of a grid that moves."""
    mesh, chosen = _best_mesh(field, sources, at)
    _refuse_reordered(field, chosen)
    masks = find_masks(field, mesh.dims, chosen.layout, sources)
    entry = {dim: slice(k, k + 1) for dim, k in at.items()}
    valid = [mesh.arrange(mask.isel(entry, missing_dims="ignore")) for mask in masks.values()]
    own = field.coords.variables
    labels = {name: label for name, label in mesh.labels.items() if name not in own}
    if at:
        labels = {name: label.set_dims((*at, *label.dims)) for name, label in labels.items()}
    # Taking a repeated column twice repeats its labels, so the stored ones are put back.
    labels |= {
        name: label.isel(entry, missing_dims="ignore")
        for name, label in own.items()
        if any(
            mesh.shape[mesh.dims.index(d) - len(mesh.dims)] != field.sizes[d]
            for d in label.dims
            if d in mesh.orders
        )
    }
    mask = combined(valid if mesh.mask is None else [mesh.mask, *valid])
    return Placement(replace(mesh, mask=mask, labels=labels), chosen.layout, tuple(masks))


def _best_mesh(field: xr.DataArray, sources: Sequence[Source], at: Entry) -> tuple[Mesh, Candidate]:
    found = candidates(field, sources)
    if not found:
        raise NoGridError(why_no_grid(field, sources))
    faults = []
    # Fewer dimensions are no substitute: they would turn a map into a set of transects.
    found = [each for each in found if len(each.dims) == len(found[0].dims)]
    for _, rivals in groupby(found, key=lambda candidate: candidate.rank):
        usable = []
        for candidate in rivals:
            try:
                usable.append((_mesh(candidate, field, at), candidate))
            except UnusableError as fault:
                faults.append(str(fault))
        if usable:
            _refuse_rivals(usable)
            return usable[0]
    dims = list(found[0].dims.values())
    raise XlscaleError(
        f"The coordinates give no distances: {'; '.join(dict.fromkeys(faults))}. Found no other "
        f"geometry to fall back on. {how_to_pass_a_grid(dims[-1], dims[0] if dims[1:] else None)}"
    )


def _mesh(candidate: Candidate, field: xr.DataArray, at: Entry) -> Mesh:
    """The mesh of one layout, built once for all the fields that cover the whole of it."""
    _, layout, source, dims = candidate
    own = field.coords.variables
    sizes = {theirs: field.sizes[theirs] for theirs in dims.values()}
    pole = _pole(field, source) if layout.system is System.ROTATED else None
    whole = all(own.get(theirs) is source.variables.get(theirs) for theirs in sizes) and all(
        set(source.variables[name].dims) <= {*dims, *layout.stagger} for name in layout.names
    )
    whole = whole and all(matching.positions(d, t, source, field) is None for d, t in dims.items())
    key = (layout, *sizes.items(), pole)
    if whole and key in source.meshes:
        return source.meshes[key]
    x, y = (matching.cut(v, dims, source, field) for v in positions.read(layout, source, field, at))
    if pole:
        x, y = _unrotated(x, y, sizes, pole)
    mesh = _named(build(x, y, sizes, layout, own), (x, y), layout, source, pole is not None)
    unknown = np.isnan(mesh.x) | np.isnan(mesh.y)
    if unknown.any():
        known = ~np.broadcast_to(unknown, mesh.shape)
        mesh = replace(mesh, mask=xr.Variable(mesh.dims, known if mesh.dims[1:] else known[0]))
    if whole:
        source.meshes[key] = mesh
    return mesh


def _named(mesh: Mesh, pair: Pair, layout: Layout, source: Source, unrotated: bool) -> Mesh:
    """Record the names of the positions, and the coordinates that results should carry."""
    if layout.system is System.WIDTHS:
        return mesh
    if unrotated:
        names: tuple[Hashable, ...] = ("lon", "lat")
    elif layout.stagger and layout.points:
        names = (layout.points.lonlat if mesh.spherical else layout.points.xy or (("x", "y"),))[0]
        names = tuple(str(name).upper() if str(layout.x).isupper() else name for name in names)
    else:
        names = (layout.x, layout.y)
    derived = unrotated or bool(layout.stagger)
    scale = (1.0, 1.0) if derived else layout.scale
    labels = {}
    for name, values, factor, degrees in zip(names, pair, scale, _DEGREES, strict=True):
        if name is not None and layout.labelled:
            attrs = {} if derived else dict(source.variables[name].attrs)
            attrs = {k: v for k, v in attrs.items() if k in ("standard_name", "long_name", "units")}
            if derived or "units" not in attrs:
                attrs |= _units(mesh, layout, factor, degrees)
            labels[name] = xr.Variable(
                values.dims, values.data / factor if factor != 1 else values.data, attrs
            )
    first, second = (mesh.dims[-1] if name is None else name for name in names)
    return replace(mesh, position_names=(first, second), position_scale=scale, labels=labels)


def _units(mesh: Mesh, layout: Layout, factor: float, degrees: dict[str, str]) -> dict[str, str]:
    """Attributes by which a position that came without units is known on a result."""
    if not mesh.spherical:
        return {"units": {1.0: "km", 1e-3: "m"}[factor]} if factor in (1.0, 1e-3) else {}
    return degrees if factor == 1 else {**degrees, "units": "radian"}


def _pole(field: xr.DataArray, source: Source) -> tuple[float, float, float] | None:
    """The true longitude and latitude of a rotated pole, and the turn about it, if in sight."""
    poles = {
        name: variable.attrs
        for name, variable in source.variables.items()
        if {"grid_north_pole_longitude", "grid_north_pole_latitude"} <= variable.attrs.keys()
    }
    attrs = poles.get(text(field, "grid_mapping"), next(iter(poles.values()), None))
    if attrs is None:
        return None
    keys = ("grid_north_pole_longitude", "grid_north_pole_latitude", "north_pole_grid_longitude")
    lon, lat, turn = (float(np.ravel(attrs.get(key, 0))[0]) for key in keys)
    return lon, lat, turn


def _unrotated(
    x: xr.Variable, y: xr.Variable, sizes: dict[Hashable, int], pole: tuple[float, float, float]
) -> Pair:
    dims = tuple(sizes)
    lon, lat = sphere.unrotate(x.set_dims(dims).data - pole[2], y.set_dims(dims).data, *pole[:2])
    return xr.Variable(dims, lon), xr.Variable(dims, lat)


def _refuse_rivals(usable: Sequence[tuple[Mesh, Candidate]]) -> None:
    """Two names for the same positions are harmless, and two sets of positions are not."""
    mesh, first = usable[0]
    for other, second in usable[1:]:
        if (mesh.dims, mesh.shape) == (other.dims, other.shape) and np.allclose(
            mesh.points(), other.points(), rtol=0, atol=1e-3 * mesh.spacing(), equal_nan=True
        ):
            continue
        x, y = first.layout.x, first.layout.y
        call = (
            f"spherical(lon={x!r}, lat={y!r})" if mesh.spherical else f"cartesian(x={x!r}, y={y!r})"
        )
        raise XlscaleError(
            f"Found two candidates for the field's positions: {listed(first.layout.names)}, and "
            f"{listed(second.layout.names)}. Drop the wrong one with drop_vars, or name the right "
            f"ones, as in grid=xlscale.Grid.{call}."
        )


def _refuse_reordered(field: xr.DataArray, chosen: Candidate) -> None:
    """A field that was flipped or rolled without labels has the grid's shape, but not its order."""
    _, layout, source, dims = chosen
    for name in layout.names:
        own, given = field.coords.variables.get(name), source.variables[name]
        if own is None or own is given or own.sizes != given.sizes or own.ndim > len(dims):
            continue
        if any(dim in source.coords and dim in field.coords for dim in own.dims):
            continue
        ours = own.to_numpy()
        theirs = matching.cut(given, dims, source, field).transpose(*own.dims).to_numpy()
        if not np.array_equal(ours, theirs, equal_nan=True) and np.array_equal(
            np.sort(ours, axis=None), np.sort(theirs, axis=None), equal_nan=True
        ):
            raise XlscaleError(
                f"The field holds the grid's values of {name!r} in another order, so it was flipped "
                f"or rolled, and the grid's masks would not fit it. {matching.CUT_TOGETHER}"
            )
