"""Empty fields on the simple grids."""

import numpy as np
import xarray as xr

RADIUS = 6371.0


def plane(ny, nx, dy=1.0, dx=1.0):
    coords = {
        "y": ("y", dy * np.arange(ny), {"units": "km"}),
        "x": ("x", dx * np.arange(nx), {"units": "km"}),
    }
    return xr.DataArray(np.zeros((ny, nx)), coords, ("y", "x"))


def globe(lat, lon):
    lon = np.arange(lon) * 360 / lon if np.isscalar(lon) else lon
    return xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat, "lon": lon}, ("lat", "lon"))


def gaussian_latitudes(count):
    return np.degrees(np.arcsin(np.polynomial.legendre.leggauss(count)[0]))


def turned(ny, nx, dy, dx, degrees):
    """A plane whose rows run at an angle to east."""
    j, i = np.mgrid[:ny, :nx]
    position = (i * dx + 1j * j * dy) * np.exp(1j * np.radians(degrees))
    coords = {
        "lon": (("j", "i"), np.degrees(position.real / RADIUS)),
        "lat": (("j", "i"), np.degrees(position.imag / RADIUS)),
    }
    return xr.DataArray(np.zeros((ny, nx)), coords, ("j", "i"))


LATITUDES = {
    "poles, odd": np.linspace(-90, 90, 25),
    "poles, even": np.linspace(-90, 90, 24),
    "centres, odd": np.linspace(-90, 90, 51)[1::2],
    "centres, even": np.linspace(-90, 90, 49)[1::2],
    "a row short of both poles": np.linspace(-90, 90, 25)[1:-1],
    "north pole only": np.linspace(-90, 90, 25)[1:],
    "south pole only": np.linspace(-90, 90, 25)[:-1],
    "north pole and half a row": np.linspace(-90, 90, 48)[1::2],
    "south pole and half a row": np.linspace(-90, 90, 48)[::2],
    "gaussian, even": gaussian_latitudes(24),
    "gaussian, odd": gaussian_latitudes(23),
}
