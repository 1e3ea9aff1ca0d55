"""A table of observations, placed on the grid of a state."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xlscale.arrays import Array, Bools, Ints
from xlscale.errors import XlscaleError, XlscaleWarning
from xlscale.pkf import places
from xlscale.pkf.assimilation import Sites
from xlscale.pkf.state import Index, State
from xlscale.units import km_per


@dataclass(frozen=True)
class Network:
    """Observations on a grid, and what has become of each.

    `levels` is (observations, dimensions): the index along each of the state's other dimensions,
    or -1 for all of them. `used` is filled in as the planes take their observations.
    """

    sites: Sites
    levels: Ints
    complete: Bools
    inside: Bools
    used: Bools

    @classmethod
    def read(cls, observations: xr.Dataset | pd.DataFrame, state: State) -> "Network":
        """Check the observations and find where they lie."""
        table = _table(observations, state)
        names, by_index = _position_names(table, state)
        variance = _numbers(table, "error_variance")
        if (variance <= 0).any():
            raise XlscaleError(
                f"An observation has error_variance={np.nanmin(variance):g}, but it must be above "
                "zero. Give a near-perfect observation a small one, such as 1e-6 of the variance."
            )
        value = _numbers(table, "value") if "value" in table else np.full(len(table), np.nan)
        positions = np.array([_numbers(table, name) for name in names])
        complete = np.isfinite(positions).all(axis=0) & np.isfinite(variance)
        complete &= np.isfinite(value) | ("value" not in table)
        complete &= table[[dim for dim in state.levels if dim in table]].notna().all(axis=1).values
        locate = _by_index if by_index else _by_position
        columns = dict(zip(names, np.where(complete, positions, 0.0), strict=True))
        site_places, corners, weights = locate(columns, state)
        levels, on_level = _levels(table, state)
        inside = complete & on_level & (weights.sum(axis=1) > 0)
        sites = Sites(site_places, corners, weights, variance, value)
        return cls(sites, levels, complete, inside, np.zeros(len(table), dtype=bool))

    def take(self, index: Index, sea: Bools) -> Sites:
        """The observations of one plane whose nearest point is at sea, interpolated from sea."""
        corners, weights = self.sites.corners, self.sites.weights * sea.ravel()[self.sites.corners]
        here = ((self.levels == index) | (self.levels < 0)).all(axis=1)
        chosen = self.inside & here & (weights.max(axis=1) >= self.sites.weights.max(axis=1))
        self.used[chosen] = True
        corners, weights = corners[chosen], weights[chosen]
        heaviest = np.take_along_axis(corners, weights.argmax(axis=1, keepdims=True), axis=1)
        return Sites(
            self.sites.places[chosen],
            np.where(weights > 0, corners, heaviest),
            weights / weights.sum(axis=1, keepdims=True),
            self.sites.error_variance[chosen],
            self.sites.value[chosen],
        )

    def report(self) -> dict[str, int]:
        """Count the observations by their fate, and warn of those that no plane took."""
        missing, outside = int((~self.complete).sum()), int((self.complete & ~self.inside).sum())
        on_land = int((self.inside & ~self.used).sum())
        skipped = missing + outside + on_land
        if skipped:
            warnings.warn(
                f"Skipped {skipped} of {len(self.used)} observations: {outside} outside the "
                f"domain, {on_land} on land and {missing} with NaNs.",
                XlscaleWarning,
                stacklevel=4,
            )
        return {
            "observations_used": int(self.used.sum()),
            "observations_skipped": skipped,
            "observations_outside": outside,
            "observations_on_land": on_land,
            "observations_with_nan": missing,
        }


def _table(observations: xr.Dataset | pd.DataFrame, state: State) -> pd.DataFrame:
    """One row an observation, with the columns that matter."""
    wanted = {"error_variance", "value", *state.layout.dims, *(state.mesh.position_names or ())}
    if isinstance(observations, xr.Dataset):
        names = [name for name in observations.variables if name in wanted]
        sizes = {dim: observations.sizes[dim] for name in names for dim in observations[name].dims}
        columns = {name: observations.variables[name].set_dims(sizes) for name in names}
        table = pd.DataFrame({name: column.values.ravel() for name, column in columns.items()})
        for name in {*state.layout.coords} & {*names}:
            given, own = (
                km_per(data[name].attrs.get("units")) for data in (observations, state.layout)
            )
            if given and own and given != own:
                table[name] = _numbers(table, name) * given / own
        found = list(observations.variables)
    elif isinstance(observations, pd.DataFrame):
        in_index = [name for name in observations.index.names if name in wanted - {*observations}]
        table = observations.reset_index(in_index) if in_index else observations
        found = list(table)
    else:
        raise XlscaleError(
            f"The observations are a {type(observations).__name__}, but must be a Dataset or a "
            f"DataFrame, such as {_example(state)}."
        )
    if "error_variance" not in table or not _position_names(table, state)[0]:
        raise XlscaleError(
            f"The observations hold {found}, but need positions under the names of the grid's "
            f"coordinates, 'error_variance', and optionally 'value': {_example(state)}."
        )
    return table


def _example(state: State) -> str:
    names = [name for name in state.mesh.position_names or state.mesh.dims[::-1] if name]
    columns = ", ".join(f"{name!r}: [...]" for name in (*names, "error_variance"))
    return f"pd.DataFrame({{{columns}}})"


def _position_names(table: pd.DataFrame, state: State) -> tuple[list[Hashable], bool]:
    """The columns that give the positions, and whether they are along the grid's dimensions."""
    mesh = state.mesh
    if mesh.position_names:
        # A line along x or y has the same other coordinate throughout, which can go unsaid.
        optional = [mesh.kind == "line" and np.ptp(axis) == 0 for axis in (mesh.x, mesh.y)]
        pairs = list(zip(mesh.position_names, optional, strict=True))
        if all(name in table or unsaid for name, unsaid in pairs):
            return [name for name in dict(pairs) if name in table], False
    if mesh.kind != "cloud" and all(dim in table for dim in mesh.dims):
        return list(mesh.dims), True
    return [], False


def _numbers(table: pd.DataFrame, name: Hashable) -> Array:
    try:
        return table[name].to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise XlscaleError(
            f"The observations' {name!r} has the type {table[name].dtype}, but must hold numbers. "
            "Convert it with pd.to_numeric."
        ) from error


def _by_position(columns: dict[Hashable, Array], state: State) -> tuple[Array, Ints, Array]:
    mesh = state.mesh
    assert mesh.position_names is not None
    blank = np.zeros_like(next(iter(columns.values())))
    given = mesh.to_native(*(columns.get(name, blank) for name in mesh.position_names))
    # A line with one coordinate has that name twice, and it belongs to the axis that varies.
    shared = len(set(mesh.position_names)) == 1
    x, y = (
        values if name in columns and (axis.size > 1 or not shared) else blank + axis.flat[0]
        for name, values, axis in zip(mesh.position_names, given, (mesh.x, mesh.y), strict=True)
    )
    corners, weights = places.corners_at(mesh, x, y)
    if mesh.spherical:
        weights[np.abs(y) > 90] = 0
    if mesh.kind == "line":
        return places.interpolated_places(mesh, corners, weights), corners, weights
    return places.places_of(mesh, x, y, x.shape), corners, weights


def _by_index(columns: dict[Hashable, Array], state: State) -> tuple[Array, Ints, Array]:
    """Positions along the dimensions: in their coordinates, or as indices where they have none."""
    mesh = state.mesh
    indices = [np.zeros_like(columns[mesh.dims[0]])] if mesh.kind == "line" else []
    arranged = mesh.arrange(state.layout)
    for dim, wraps in zip(mesh.dims, mesh.periodic[-len(mesh.dims) :], strict=True):
        axis = arranged[dim].values.astype(float)
        period = abs(2 * axis[-1] - axis[-2] - axis[0]) if wraps else None
        indices.append(places.index_along(axis, columns[dim], period, wraps))
    corners, weights = places.cell_corners(mesh, *indices)
    return places.interpolated_places(mesh, corners, weights), corners, weights


def _levels(table: pd.DataFrame, state: State) -> tuple[Ints, Bools]:
    """The plane that each observation names, and whether the state has it."""
    levels = np.full((len(table), len(state.levels)), -1)
    on_level = np.ones(len(table), dtype=bool)
    for axis, dim in enumerate(state.levels):
        if dim in table:
            labels, wanted = state.layout[dim].values, table[dim].to_numpy()
            if labels.dtype.kind == "f":  # Labels often pass through single precision.
                labels, wanted = labels.astype("f4"), _numbers(table, dim).astype("f4")
            if not pd.Index(labels).is_unique:
                raise XlscaleError(
                    f"The state's {dim!r} repeats a label, so an observation cannot name one. "
                    f"Give it distinct labels with state.assign_coords({dim}=...)."
                )
            levels[:, axis] = pd.Index(labels).get_indexer(wanted)
            on_level &= levels[:, axis] >= 0
    return levels, on_level
