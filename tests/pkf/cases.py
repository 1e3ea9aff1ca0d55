"""States, winds and plain NumPy references that the filter's tests share."""

import numpy as np
import pandas as pd
import xarray as xr

import xlscale

RADIUS = 6371.0
SCHEMES = ["lagrangian", "eulerian"]


def axis(name, size, spacing=1.0):
    return xr.DataArray(np.arange(size) * spacing, dims=name, attrs={"units": "km"})


def uniform(coords, dims, major, minor, angle):
    shape = [xr.Dataset(coords=coords).sizes[dim] for dim in dims]
    values = {"variance": 1.0, "major": major, "minor": minor, "angle": angle, "field": 0.0}
    state = xr.Dataset({k: (dims, np.full(shape, float(v))) for k, v in values.items()}, coords)
    state.major.attrs["units"] = state.minor.attrs["units"] = "km"
    return state


def plane(ny=40, nx=50, major=5, minor=3, angle=30):
    return uniform({"y": axis("y", ny), "x": axis("x", nx)}, ("y", "x"), major, minor, angle)


def globe(step=4, major=1500, minor=900, angle=30, poles=True):
    lat = np.arange(90, -90.1, -step) if poles else np.arange(-90 + step / 2, 90, step)
    coords = {"lat": lat, "lon": np.arange(0, 360.0, step)}
    return uniform(coords, ("lat", "lon"), major, minor, angle)


def polar_cap(size=61, spacing=100.0, major=500, minor=300, angle=30):
    """A curvilinear grid with the north pole inside it."""
    x, y = np.meshgrid(*2 * [(np.arange(size) - size / 2 + 0.3) * spacing])
    lat = 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / (2 * RADIUS)))
    coords = {"lon": (("j", "i"), np.degrees(np.arctan2(y, x))), "lat": (("j", "i"), lat)}
    return uniform(coords, ("j", "i"), major, minor, angle)


def line(size=100, length=5.0):
    ones = np.ones(size)
    values = {
        "variance": ("x", ones),
        "length_scale": ("x", length * ones),
        "field": ("x", 0 * ones),
    }
    return xr.Dataset(values, {"x": axis("x", size)})


def table(error_variance=1.0, **columns):
    return pd.DataFrame({k: np.atleast_1d(v) for k, v in columns.items()}).assign(
        error_variance=error_variance
    )


def ellipse(major, minor, angle):
    """The matrix s = g⁻¹ on the last two axes."""
    major, minor, angle = np.broadcast_arrays(major, minor, np.radians(angle))
    along = np.stack([np.cos(angle), np.sin(angle)], -1) * major[..., None]
    across = np.stack([-np.sin(angle), np.cos(angle)], -1) * minor[..., None]
    return along[..., None] * along[..., None, :] + across[..., None] * across[..., None, :]


def matrices(state):
    return ellipse(state.major.values, state.minor.values, state.angle.values)


def with_matrices(state, s):
    squares, vectors = np.linalg.eigh(s)
    angle = np.degrees(np.arctan2(vectors[..., 1, 1], vectors[..., 0, 1]))
    values = {"major": squares[..., 1] ** 0.5, "minor": squares[..., 0] ** 0.5, "angle": angle}
    return state.assign({k: state[k].copy(data=v) for k, v in values.items()})


def tensor_error(found, expected):
    """The largest error of the length in any direction, as a share of the expected length."""
    ratios = np.linalg.eigvals(np.linalg.solve(expected, found)).real
    return np.abs(np.sqrt(ratios) - 1).max()


def gaussian(offsets, s):
    return np.exp(-np.einsum("...i,ij,...j", offsets, np.linalg.inv(s), offsets) / 2)


def frames(state):
    """Unit vectors up, east and north at each point, on the last axis."""
    lon, lat = (
        np.radians(state[name].broadcast_like(state.variance).values) for name in ("lon", "lat")
    )
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], -1)
    return up, east, np.cross(up, east)


def paper_circle():
    return xlscale.testbed.circle(120, 500, stretching=1.5, variance=lambda x: 1 - np.cos(x) / 2)


def relative(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def assert_valid(state):
    sea = state.variance.notnull().values
    assert (state.variance.values[sea] > 0).all()
    assert (state.minor.values[sea] > 0).all()
    assert (state.major.values[sea] >= state.minor.values[sea]).all()
    assert np.isfinite(state.major.values[sea]).all()
    assert ((state.angle.values[sea] > -90) & (state.angle.values[sea] <= 90)).all()
