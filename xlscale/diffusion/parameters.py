"""A tensor Dataset, diagnosed or written by hand: its checked values, and the grid under them."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlscale.errors import XlscaleError
from xlscale.grids import GridLike, Mesh, NoGridError, decode, fields, locate
from xlscale.tensors import read_axes
from xlscale.units import km_per

SHAPE_NAMES = ("length_scale", "major", "minor", "angle")
_NAMES = ("variance", *SHAPE_NAMES, "field")
_LABELS = ("units", "standard_name", "long_name", "axis")


def unwrapped(params: Any) -> Any:
    """The Dataset of a leaf such as ``ds.lscale.tensor()["t"]``, and anything else as it is."""
    return params.to_dataset() if isinstance(params, xr.DataTree) and params.is_leaf else params


def tidied(params: xr.Dataset) -> xr.Dataset:
    """The Dataset, or that of a tree's leaf, without attributes that came from its coordinates.

    Arithmetic passes them on: ``500 + 2 * lat`` claims to be a latitude, and ``x / 10`` as an
    angle claims to be in km. Anything but a Dataset is left for `parameters` to refuse.
    """
    params = unwrapped(params)
    if not isinstance(params, xr.Dataset):
        return params
    inherited = {
        (key, str(coord.attrs[key]))
        for coord in params.coords.variables.values()
        for key in _LABELS
        if coord.ndim and key in coord.attrs
    }
    mended = {}
    for name in params.data_vars.keys() & _NAMES:
        variable = params.variables[name].copy(deep=False)
        false = [
            key
            for key, value in variable.attrs.items()
            if (key, str(value)) in inherited and (key != "units" or _senseless(name, str(value)))
        ]
        if false:
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in false}
            mended[name] = variable
    return params.assign(mended) if mended else params


def _senseless(name: Hashable, units: str) -> bool:
    """Whether nobody would give these units to this variable on purpose."""
    geographic = re.fullmatch(r"degrees?[_ ]?(north|east|n|e)", units.lower()) is not None
    return geographic or (name in ("variance", "angle") and km_per(units) is not None)


def parameters(params: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """The variance, the lengths in km and the angle of a tensor Dataset, checked and in memory."""
    if isinstance(params, xr.Dataset):
        if "variance" not in params:
            raise XlscaleError(
                f"{name} holds {list(params.data_vars)}, but needs a 'variance' too. "
                f"Add one with {name}.assign(variance=1.0), or take it from .lscale.tensor()."
            )
        names = [key for key in ("variance", *SHAPE_NAMES) if key in params]
        params = tidied(params)
        params = params.assign({key: decode(params[key]) for key in names})[names].compute()
    major, minor, angle = read_axes(params)
    if np.isnan(angle.values).any():  # A circle has no angle, and needs none.
        angle = angle.where(angle.notnull() | (major != minor), 0.0)
    variance = not_negative(params["variance"], f"The variance of {name}")
    return {"variance": variance, "major": major, "minor": minor, "angle": angle}


def not_negative(data: xr.DataArray, title: str) -> xr.DataArray:
    """Return data that must be finite and at least zero wherever they are not NaN."""
    bad = (data.values < 0) | (data.values == np.inf)
    if bad.any():
        raise XlscaleError(
            f"{title} holds {data.values[bad].min():g}, but must be finite and not negative, or "
            "NaN where there is none. Mask such points with .where(values >= 0)."
        )
    return data


def lay_out(
    params: xr.Dataset, given: Mapping[str, xr.DataArray], grid: GridLike
) -> tuple[xr.DataArray, GridLike, Mesh]:
    """The variance on all the dimensions of a state, the grid to pass on, and the mesh.

    The `given` values are uniform along any horizontal dimension that they lack. If they are all
    numbers, they are uniform along every dimension of the Dataset that has a coordinate.
    """

    def on(dims: list[Hashable]) -> tuple[xr.DataArray, GridLike, Mesh]:
        sizes = {dim: params.sizes[dim] for dim in dims}
        whole = params.assign(variance=given["variance"].variable.set_dims(sizes).transpose(*dims))
        layout, own = fields(whole, grid, needs=sizes).get("variance", (whole["variance"], grid))
        return layout, own, locate(layout, own)

    widest_first = sorted(given.values(), key=lambda data: -data.ndim)
    dims = list(dict.fromkeys(dim for data in widest_first for dim in data.dims))
    spare = [dim for dim in params.dims if dim not in dims]
    if dims:
        try:
            return on(dims)
        except NoGridError:
            if not spare:
                raise
    horizontal = on([*dims, *spare])[2].dims
    levels = dims or [dim for dim in spare if dim in params.coords]
    return on([*(dim for dim in levels if dim not in horizontal), *horizontal])
