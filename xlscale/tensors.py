"""The local shape of a correlation: an ellipse of Daley lengths, or its metric tensor g.

Near a point ρ(d) ≈ exp(-dᵀ g d / 2), with d in the east/north frame.
"""

import re
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xlscale.arrays import Array
from xlscale.errors import XlscaleError
from xlscale.results import attributes
from xlscale.units import in_km, km_per, per_km, squared

Values = TypeVar("Values", Array, xr.DataArray)

SHAPE_NAMES = ("length_scale", "major", "minor", "angle")
_NAMES = ("variance", *SHAPE_NAMES, "field")
_LABELS = ("units", "standard_name", "long_name", "axis")
_LONG_NAMES = {
    "variance": "error variance",
    "length_scale": "Daley length scale",
    "major": "Daley length along the major axis",
    "minor": "Daley length along the minor axis",
    "angle": "angle of the major axis, anticlockwise from east",
}


def describe(variable: str, units: str = "km", field_units: object = None) -> dict[str, Any]:
    """The attributes of one variable of a tensor Dataset."""
    unit = {"variance": squared(field_units), "angle": "degrees"}.get(variable, units)
    return {"long_name": _LONG_NAMES[variable]} | ({"units": unit} if unit else {})


def metric_from_axes(major: Values, minor: Values, angle: Values) -> tuple[Values, Values, Values]:
    """The components xx, xy, yy of g for an ellipse, with `angle` in degrees."""
    turn: Any = angle * (np.pi / 180)
    cos, sin = np.cos(turn), np.sin(turn)
    along, across = major**-2.0, minor**-2.0
    return (
        along * cos**2 + across * sin**2,
        (along - across) * cos * sin,
        along * sin**2 + across * cos**2,
    )


def axes_from_metric(xx: Array, xy: Array, yy: Array) -> tuple[Array, Array, Array]:
    """Major and minor lengths and the angle in (-90, 90]. NaN unless g is positive definite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        half_difference = (yy - xx) / 2
        largest = (xx + yy) / 2 + np.sqrt(half_difference**2 + xy**2)
        smallest = (xx * yy - xy**2) / largest
        # Adding 0 or NaN blanks every output at once.
        blank = np.where((smallest > 0) & (largest > 0), 0.0, np.nan)
        angle = np.arctan2(-xy, half_difference) * (90 / np.pi)
        return (
            1 / np.sqrt(np.minimum(smallest, largest) + blank),
            1 / np.sqrt(largest + blank),
            np.where(angle <= -90, 90.0, angle) + blank,
        )


def inverse(xx: Values, xy: Values, yy: Values) -> tuple[Values, Values, Values]:
    """The inverse of a symmetric 2 × 2 tensor."""
    with np.errstate(invalid="ignore", divide="ignore"):
        determinant = xx * yy - xy * xy
        return yy / determinant, -xy / determinant, xx / determinant


def daley_length(major: Values, minor: Values) -> Values:
    """Daley's 2-D length, √(2 / (major⁻² + minor⁻²))."""
    return (2 / (1 / major**2 + 1 / minor**2)) ** 0.5


def unwrapped(params: Any) -> Any:
    """The Dataset of a leaf such as ``ds.lscale.tensor()["t"]``, and anything else as it is."""
    return params.to_dataset() if isinstance(params, xr.DataTree) and params.is_leaf else params


def tidied(params: xr.Dataset) -> xr.Dataset:
    """The Dataset, or that of a tree's leaf, without attributes that came from its coordinates.

    Arithmetic passes them on: ``500 + 2 * lat`` claims to be a latitude, and ``x / 10`` as an
    angle claims to be in km. Anything but a Dataset is left for `read_axes` to refuse.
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


def read_axes(params: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """The major and minor lengths in km, and the angle in degrees, of a tensor Dataset."""
    params = tidied(params)
    if not isinstance(params, xr.Dataset):
        hint = ' Take one variable from the tree, as in tree["temp"].'
        raise XlscaleError(
            f"A tensor Dataset is needed, as .lscale.tensor() returns, but this is a "
            f"{type(params).__name__}.{hint if isinstance(params, xr.DataTree) else ''}"
        )
    has_axes = ["major" in params, "minor" in params]
    if not all(has_axes) and (any(has_axes) or "length_scale" not in params):
        raise XlscaleError(
            f"The Dataset holds {list(params.data_vars)}, but a tensor needs 'length_scale', or "
            "both 'major' and 'minor' with an optional 'angle'. .lscale.tensor() returns one."
        )
    if not all(has_axes):
        length = _length(params["length_scale"])
        return length, length, xr.zeros_like(length).drop_attrs(deep=False)
    major, minor = _length(params["major"]), _length(params["minor"])
    angle = _degrees(params["angle"]) if "angle" in params else xr.DataArray(0.0)
    major, minor, angle = xr.broadcast(major, minor, angle)
    return major, minor, angle


def _length(length: xr.DataArray) -> xr.DataArray:
    length = in_km(length)
    if length.chunks is None:
        _check_positive(length.values, str(length.name))
        return length
    return length.copy(data=length.data.map_blocks(_check_positive, str(length.name), dtype=float))


def _check_positive(values: Array, name: str) -> Array:
    bad = (values <= 0) | (values == np.inf)
    if bad.any():
        raise XlscaleError(
            f"{name!r} holds {values[bad].min():g}, but a length must be positive and finite, or "
            f"NaN where there is none. Mask such points with params.where(params.{name} > 0)."
        )
    return values


def _degrees(angle: xr.DataArray) -> xr.DataArray:
    units = str(angle.attrs.get("units", "degrees")).lower()
    if not units.startswith(("deg", "rad", "°")):
        raise XlscaleError(
            f"'angle' has units={units!r}. Give it in degrees anticlockwise from east, with "
            'attrs["units"] = "degrees".'
        )
    return angle * (180 / np.pi if units.startswith("rad") else 1.0)


def _components(values: tuple[xr.DataArray, ...], kind: str, title: str, units: str) -> xr.Dataset:
    frames = {"xx": "east-east", "xy": "east-north", "yy": "north-north"}
    return xr.Dataset(
        {
            name: value.drop_attrs(deep=False).assign_attrs(
                long_name=f"{title}, {frame} component", units=units
            )
            for (name, frame), value in zip(frames.items(), values, strict=True)
        },
        attrs=attributes(kind),
    )


def metric_tensor(params: xr.Dataset, *, units: str = "km") -> xr.Dataset:
    """The metric tensor g of a correlation, in the east/north frame.

    Near a point ρ(d) ≈ exp(-dᵀ g d / 2), and the length along a unit vector u is
    (uᵀ g u)^-½ (Pannekoucke et al. 2016).

    Parameters
    ----------
    params : Dataset
        As `tensor` returns: ``major``, ``minor`` and ``angle``, or ``length_scale`` alone.
    units : {"km", "m"}
        The result is in these units to the power -2.

    Returns
    -------
    Dataset
        The components ``xx``, ``xy`` and ``yy``.

    Examples
    --------
    >>> ellipse = xr.Dataset({"major": 10.0, "minor": 5.0, "angle": 0.0})
    >>> float(xlscale.metric_tensor(ellipse).yy.round(6))
    0.04
    """
    major, minor, angle = read_axes(params)
    scale = per_km(units)
    metric = metric_from_axes(major * scale, minor * scale, angle)
    return _components(metric, "metric_tensor", "metric tensor", f"{units}-2")


def diffusion_tensor(params: xr.Dataset, *, units: str = "km") -> xr.Dataset:
    """The diffusion tensor ν = g⁻¹/2 of a correlation, in the east/north frame.

    Diffusing a point by ν for one unit of time gives a Gaussian with the correlation's shape.
    Where that is isotropic, ν = L²/2 (Pannekoucke et al. 2016).

    Parameters
    ----------
    params : Dataset
        As `tensor` returns: ``major``, ``minor`` and ``angle``, or ``length_scale`` alone.
    units : {"km", "m"}
        The result is in these units squared.

    Returns
    -------
    Dataset
        The components ``xx``, ``xy`` and ``yy``.

    Examples
    --------
    >>> float(xlscale.diffusion_tensor(xr.Dataset({"length_scale": 10.0})).xx.round(6))
    50.0
    """
    major, minor, angle = read_axes(params)
    # ν has the axes of g, with eigenvalues L²/2 in place of 1/L².
    scale = np.sqrt(2) / per_km(units)
    diffusion = metric_from_axes(scale / major, scale / minor, angle)
    return _components(diffusion, "diffusion_tensor", "diffusion tensor", f"{units}2")
