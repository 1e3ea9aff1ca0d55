"""Small files in each model's layout, with fields whose length scale is known.

Nothing here uses the package, so a wrong distance in it cannot cancel out.
"""

import numpy as np
import xarray as xr

RADIUS = 6371.0
EAST = {"units": "degrees_east"}
NORTH = {"units": "degrees_north"}


def on_sphere(lon, lat):
    lon, lat = np.broadcast_arrays(*(np.radians(np.asarray(v, float)) for v in (lon, lat)))
    ring = np.cos(lat)
    return RADIUS * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], -1)


def on_plane(x, y):
    return np.stack(np.broadcast_arrays(x, y, 0.0), -1).astype(float)


def to_lon_lat(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def waves(points, length, members=12, count=48, seed=0):
    """Members of Daley length `length` at 3-D positions: plane waves with random amplitudes."""
    rng = np.random.default_rng(seed)
    k = rng.standard_normal((3, count))
    k = np.linalg.solve(np.linalg.cholesky(k @ k.T / count), k) / length
    phase = points.reshape(-1, 3) @ k
    a, b = rng.standard_normal((2, members, count))
    return (a @ np.cos(phase).T + b @ np.sin(phase).T).reshape(members, *points.shape[:-1])


def lat_lon(lon=None, lat=None, length=2500, members=12):
    lon = np.arange(0, 360, 10.0) if lon is None else np.asarray(lon, float)
    lat = np.arange(-90, 91, 10.0) if lat is None else np.asarray(lat, float)
    values = waves(on_sphere(lon, lat[:, None]), length, members)
    coords = {"member": np.arange(members), "lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)}
    return xr.DataArray(values, coords, ("member", "lat", "lon"), "t")


def turned(j, i, step=0.05, lon0=179.8, lat0=40.0):
    """A grid turned by 30° that straddles the date line, at any real indices."""
    j, i = np.meshgrid(j, i, indexing="ij")
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    lon = lon0 + step * (i * cos - j * sin) / np.cos(np.radians(lat0))
    return (lon + 180) % 360 - 180, lat0 + step * (i * sin + j * cos)


def roms(ny=10, nx=13):
    """A history file with an island. Land holds NaN."""
    ds = xr.Dataset()
    sea = np.ones((ny, nx), bool)
    sea[3:6, 4:7] = sea[:2, :2] = False
    u, v = sea[:, 1:] & sea[:, :-1], sea[1:] & sea[:-1]
    layouts = [
        ("rho", "zeta", sea),
        ("u", "ubar", u),
        ("v", "vbar", v),
        ("psi", "vort", u[1:] & u[:-1]),
    ]
    for points, name, mask in layouts:
        dims = (f"eta_{points}", f"xi_{points}")
        j, i = (
            np.arange(n) + (whole - n) / 2 for n, whole in zip(mask.shape, sea.shape, strict=True)
        )
        lon, lat = turned(j, i)
        ds.coords[f"lon_{points}"], ds.coords[f"lat_{points}"] = (dims, lon), (dims, lat)
        ds[f"mask_{points}"] = dims, mask.astype(float)
        ds[name] = ("ocean_time", *dims), np.where(mask, waves(on_sphere(lon, lat), 17), np.nan)
    return ds


def wrf(shift=0.0, times=3):
    """A nest that moves east by `shift` cells at each time."""
    ds = xr.Dataset(attrs={"DX": np.float32(5560), "DY": np.float32(5560)})
    for suffix, name, (up, across) in [
        ("", "T2", (0, 0)),
        ("_U", "U", (0, 1)),
        ("_V", "V", (1, 0)),
    ]:
        dims = ("Time", "south_north" + "_stag" * up, "west_east" + "_stag" * across)
        j, i = np.arange(8 + up) - up / 2, np.arange(9 + across) - across / 2
        lon, lat = np.stack([turned(j + 40 * shift * t, i + shift * t) for t in range(times)], 1)
        ds.coords[f"XLONG{suffix}"], ds.coords[f"XLAT{suffix}"] = (dims, lon), (dims, lat)
        ds[name] = ("member", *dims), waves(on_sphere(lon, lat), 17)
    return ds


def displaced_pole(nx=40, ny=16):
    """A curvilinear grid that wraps in x, about an axis tilted by 20°."""
    x, y, z = np.moveaxis(
        on_sphere(np.arange(nx) * 360 / nx, np.linspace(-60, 70, ny)[:, None]), -1, 0
    )
    cos, sin = np.cos(np.radians(20)), np.sin(np.radians(20))
    return to_lon_lat(np.stack([x, y * cos - z * sin, y * sin + z * cos], -1))


def ocean(lon_name="nav_lon", lat_name="nav_lat", dims=("y", "x")):
    lon, lat = displaced_pole()
    values = waves(on_sphere(lon, lat), 2800)
    coords = {lon_name: (dims, lon), lat_name: (dims, lat)}
    return xr.Dataset({"sst": (("member", *dims), values)}, coords)


def spiral(count):
    """Points spread evenly over the sphere, in an order that follows no path."""
    k = np.arange(count)
    return k * 137.50776405 % 360 - 180, np.degrees(np.arcsin((2 * k + 1) / count - 1))


def length(obj, dim="member", **options):
    return obj.lscale.gaussian(dim, **options)


def assert_same(result, clean, rtol=1e-9):
    """The same numbers at the same places, of which most are finite."""
    assert np.isfinite(clean.values).mean() > 0.3
    if set(result.dims) == set(clean.dims):
        result = result.transpose(*clean.dims)
    np.testing.assert_allclose(result.values, clean.values, rtol=rtol)
