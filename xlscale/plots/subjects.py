"""What there is to draw of one variable's result."""

from dataclasses import dataclass

import xarray as xr

from xlscale.errors import XlscaleError
from xlscale.grids import GridLike, Mesh, NoGridError, Vertical, find_vertical, locate
from xlscale.grids.errors import MovingGridError
from xlscale.tensors import daley_length, describe, read_axes


@dataclass(frozen=True)
class Subject:
    """A result, arranged on its `mesh`, which is None if it has no horizontal grid.

    `data` holds ``value``, whose attributes label it. Beside it an interval has ``lower`` and
    ``upper``, and a tensor ``major``, ``minor`` (km) and ``angle``.
    """

    name: str
    data: xr.Dataset
    mesh: Mesh | None
    vertical: Vertical | None

    @classmethod
    def read(cls, name: str, result: xr.DataArray | xr.Dataset, grid: GridLike) -> list["Subject"]:
        """Read the map, interval or tensor of a variable: one for each time of a moving nest."""
        data = _parts(result)
        if data["value"].dtype.kind not in "fiub":
            raise XlscaleError(
                f"{name or 'The result'} holds {data['value'].dtype} values, which cannot be "
                'drawn. Plot a result, as in da.lscale.gaussian("member").lscale.plot().'
            )
        try:
            mesh = locate(result, grid)
        except NoGridError:
            mesh = None
        except MovingGridError as moving:
            # The result carries each time's positions, which the whole run's grid would hide.
            times = result.assign_coords({moving.dim: result[moving.dim]})
            entries = (times.isel({moving.dim: [k]}) for k in range(result.sizes[moving.dim]))
            return [subject for entry in entries for subject in cls.read(name, entry, None)]
        try:
            vertical = find_vertical(data["value"], grid, exclude=mesh.dims if mesh else ())
        except XlscaleError:
            vertical = None
        return [cls(name, mesh.arrange(data) if mesh else data, mesh, vertical)]


def _parts(result: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(result, xr.DataArray):
        parts = {"value": result}
    elif "major" in result or "minor" in result:
        major, minor, angle = read_axes(result)
        length = daley_length(major, minor).assign_attrs(describe("length_scale"))
        parts = {"value": result.get("length_scale", length), "major": major, "minor": minor}
        parts["angle"] = angle
    else:
        parts = {"value": result["length_scale"]}
        if "lower" in result and "upper" in result:
            parts |= {"lower": result["lower"], "upper": result["upper"]}
    label = {"long_name": str(parts["value"].name or "value")}
    parts["value"] = parts["value"].assign_attrs(label | parts["value"].attrs)
    return xr.Dataset(dict(zip(parts, xr.broadcast(*parts.values()), strict=True)))
