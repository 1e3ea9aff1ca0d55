import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_hex

import xlscale


def on_globe(lon, lat, values=lambda lon, lat: 100 + lat + 0 * lon):
    """A length map on 1-D or 2-D longitudes and latitudes."""
    lon, lat = np.asarray(lon, float), np.asarray(lat, float)
    if lon.ndim == 1:
        length = xr.DataArray(values(lon, lat[:, None]), {"lat": lat, "lon": lon}, ("lat", "lon"))
    else:
        coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
        length = xr.DataArray(values(lon, lat), coords, ("j", "i"))
    return length.assign_attrs(units="km", long_name="length scale")


def meshes(figure):
    """The values in each panel, without the colour bars."""
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    return [next(c for c in ax.collections if isinstance(c, QuadMesh)) for ax in panels]


def colour_at(ax, *points):
    """The colours that the drawn picture has at these data coordinates."""
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    pixels = ax.transData.transform(points).astype(int)
    return [to_hex(image[row, column, :3] / 255) for column, row in pixels]


@pytest.fixture(scope="session")
def members():
    coords = {
        "level": ("level", [850.0, 700, 500, 250], {"units": "hPa"}),
        "lat": np.arange(-60, 61, 10.0),
        "lon": np.arange(0, 360, 10.0),
    }
    like = xr.DataArray(np.zeros((4, 13, 36)), coords, list(coords))
    return xlscale.testbed.ensemble(like, 2000, members=12, seed=0).rename("t")
