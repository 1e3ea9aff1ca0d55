"""Select levels, times and regions, from the text of ``--sel``, ``--isel`` and ``--region``."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlscale.arrays import Bools, Ints
from xlscale.errors import XlscaleError
from xlscale.grids import Mesh

Indexers = dict[Hashable, Any]


def by_label(data: xr.Dataset, text: str) -> Indexers:
    """The positions that ``DIM=VALUE``, ``DIM=A,B`` or ``DIM=LOW..HIGH`` selects."""
    dim, wanted = _split("--sel", text, data)
    if dim not in data.indexes:
        raise XlscaleError(f"{dim} has no coordinate values. Select by position: --isel {dim}=0.")
    index = data.indexes[dim]
    try:
        matches = [_matching(index, part.strip()) for part in wanted.split(",")]
    except (KeyError, TypeError, ValueError):
        matches = []
    if not matches or not all(match.any() for match in matches):
        shown = [f"{v:g}" if isinstance(v, float) else str(v) for v in index]
        listed = ", ".join(shown if len(shown) <= 8 else [*shown[:4], "...", shown[-1]])
        raise XlscaleError(
            f"--sel {text} matches nothing: {dim} has {listed}. Give a value, a list such as "
            f"A,B or a range such as LOW..HIGH, or select by position with --isel {dim}=0."
        )
    positions = np.flatnonzero(np.any(matches, axis=0))
    single = positions.size == 1 and not re.search(r"\.\.|,", wanted)
    return {dim: int(positions[0]) if single else _compact(positions)}


def _matching(index: pd.Index, text: str) -> Bools:
    """True at one value, or from one end of a range to the other. An end may be left out."""
    numeric = index.dtype.kind in "fiu"
    # Times have colons of their own.
    ends = re.split(r"\.\.|:" if numeric else r"\.\.", text)
    low, high = ends if len(ends) > 1 else (text, text)
    if numeric:
        least, most = sorted([float(low or "-inf"), float(high or "inf")])
        values = np.asarray(index, float)
        slack = 1e-6 * np.abs(values) * (index.dtype.kind == "f")
        inside = (values + slack >= least) & (values - slack <= most)
        if len(ends) > 1 or inside.any() or index.dtype.kind != "f":
            return inside
        # The four digits of a panel's title are enough to name a level.
        misses = np.abs(values - least)
        return (misses == misses.min()) & (misses <= 5e-4 * np.abs(values))
    if index.dtype.kind == "m":
        low, high = (f"{end}h" if re.fullmatch(r"[0-9.]+", end) else end for end in (low, high))
        return (index >= pd.Timedelta(low or index.min())) & (
            index <= pd.Timedelta(high or index.max())
        )
    if len(ends) == 1 and index.dtype.kind != "M" and not isinstance(index, xr.CFTimeIndex):
        return np.array([text in (value, str(value)) for value in index])
    order = index.argsort()
    chosen = np.zeros(len(index), bool)
    chosen[order[index[order].slice_indexer(low or None, high or None)]] = True
    return chosen


def by_position(data: xr.Dataset, text: str) -> Indexers:
    """The positions that ``DIM=3``, ``DIM=0,-1`` or ``DIM=START:STOP:STEP`` selects."""
    dim, wanted = _split("--isel", text, data)
    size = data.sizes[dim]
    try:
        if ":" in wanted:
            window = slice(*(int(end) if end.strip() else None for end in wanted.split(":")))
            positions = np.arange(size)[window]
        else:
            positions = np.unique(np.arange(size)[[int(part) for part in wanted.split(",")]])
    except (IndexError, TypeError, ValueError, OverflowError):
        positions = np.arange(0)
    if not positions.size:
        raise XlscaleError(
            f"--isel {text} selects nothing: {dim} has the positions 0 to {size - 1}. "
            f"Give one, a list or a slice, such as {dim}=-1, {dim}=0,2 or {dim}=0:10."
        )
    return {dim: _compact(positions) if re.search("[:,]", wanted) else int(positions[0])}


def _split(option: str, text: str, data: xr.Dataset) -> tuple[str, str]:
    dim, _, wanted = (part.strip() for part in text.partition("="))
    if dim not in data.dims or not wanted:
        raise XlscaleError(
            f"{option} {text} must be DIM=VALUE, with one of the dimensions {dict(data.sizes)}."
        )
    return dim, wanted


def _compact(positions: Ints) -> slice | Ints:
    """A slice where one will do, since it reads faster."""
    if (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def by_region(data: xr.Dataset, meshes: Sequence[Mesh], text: str) -> Indexers:
    """The part of each grid that covers ``WEST,EAST,SOUTH,NORTH``."""
    try:
        west, east, south, north = (float(part) for part in text.split(","))
    except ValueError:
        raise XlscaleError(
            f"--region {text} must be four numbers, WEST,EAST,SOUTH,NORTH, such as -30,40,35,70."
        ) from None
    indexers: Indexers = {}
    main = meshes[0]
    for mesh in meshes:
        if mesh is not main and _is_staggered(mesh, main):
            for dim, base in zip(mesh.dims, main.dims, strict=True):
                indexers.setdefault(dim, _follow(indexers[base], data.sizes[dim], data.sizes[base]))
            continue
        across = (mesh.x >= west) & (mesh.x <= east)
        if mesh.spherical:
            across = (mesh.x - west) % 360 <= (360 if east - west >= 360 else (east - west) % 360)
        inside = np.broadcast_to(across & (mesh.y >= south) & (mesh.y <= north), mesh.shape)
        if not inside.any():
            raise XlscaleError(
                f"--region {text} holds no point of the grid, which spans {np.nanmin(mesh.x):.4g} "
                f"to {np.nanmax(mesh.x):.4g} and {np.nanmin(mesh.y):.4g} to "
                f"{np.nanmax(mesh.y):.4g}. Give WEST,EAST,SOUTH,NORTH within that."
            )
        indexers = _covering(mesh, inside) | indexers
    return indexers


def _covering(mesh: Mesh, inside: Bools) -> Indexers:
    stored = mesh.restore(
        xr.DataArray(inside.reshape(mesh.shape[-len(mesh.dims) :]), dims=mesh.dims)
    )
    indexers: Indexers = {}
    for dim, periodic in zip(mesh.dims[::-1], mesh.periodic[::-1], strict=False):
        found = np.flatnonzero(stored.any([other for other in mesh.dims if other != dim]).values)
        if mesh.kind == "curvilinear":
            # The block starts after the widest gap, which may not be the one across the seam.
            size = stored.sizes[dim]
            gaps = np.diff(found, append=found[0] + size) if periodic else np.array([0])
            last = int(gaps.argmax()) if gaps.max() > gaps[-1] else -1
            found = np.arange(found[last + 1], found[last] + 1 + size * (last >= 0)) % size
        indexers[dim] = _compact(found)
    return indexers


def _is_staggered(mesh: Mesh, main: Mesh) -> bool:
    close = np.abs(np.subtract(mesh.shape, main.shape)).max() <= 1
    return bool(close) and mesh.kind == main.kind == "curvilinear"


def _follow(indexer: slice | Ints, size: int, base: int) -> slice | Ints:
    """Keep a staggered dimension as much longer or shorter than its base as it was."""
    if isinstance(indexer, slice):
        return slice(indexer.start, indexer.stop + size - base)
    return indexer[indexer < size]
