"""Natural Earth's coastlines, read through Cartopy."""

import functools
import importlib.util
import warnings
from pathlib import Path

import numpy as np

from xlscale.arrays import Array
from xlscale.errors import XlscaleWarning, require
from xlscale.plots.views import View

# Each of Natural Earth's scales, with the least width of map that it suits, in km.
_SCALES = {"110m": 5000.0, "50m": 600.0, "10m": 0.0}


def coastline(view: View, width: float, wanted: bool | None) -> tuple[Array, Array] | None:
    """The coast on the page as one line with gaps, for a map `width` km across.

    Nothing is downloaded unless `wanted` is True. None takes what is on disk, if anything.
    """
    if wanted is False or (wanted is None and importlib.util.find_spec("cartopy") is None):
        return None
    best = next(scale for scale, least in _SCALES.items() if width >= least)
    # A coarser coast is better than none, until it is too coarse to recognise.
    fitting = [best, *(scale for scale, least in _SCALES.items() if width >= least / 5)]
    path = next(filter(None, map(_on_disk, fitting)), None) or (_fetched(best) if wanted else None)
    if path is None:
        return None
    u, v = view.project(*_read(path))
    breaks = np.flatnonzero(view.jumps(u, 0)) + 1
    return np.insert(u, breaks, np.nan), np.insert(v, breaks, np.nan)


def _on_disk(scale: str) -> Path | None:
    config = require("cartopy", "maps").config
    folders = (config["pre_existing_data_dir"], config["data_dir"])
    name = Path("shapefiles", "natural_earth", "physical", f"ne_{scale}_coastline.shp")
    return next((path for folder in folders if (path := Path(folder, name)).exists()), None)


def _fetched(scale: str) -> Path | None:
    reader = require("cartopy.io.shapereader", "maps")
    try:
        return Path(reader.natural_earth(scale, "physical", "coastline"))
    except OSError as error:
        warnings.warn(
            f"The coastlines could not be downloaded ({error}), so the map has none.",
            XlscaleWarning,
            stacklevel=2,
        )
        return None


@functools.lru_cache(maxsize=len(_SCALES))
def _read(path: Path) -> tuple[Array, Array]:
    shapes = require("cartopy.io.shapereader", "maps").Reader(path).geometries()
    lines = [line for shape in shapes for line in getattr(shape, "geoms", [shape])]
    lon, lat = np.vstack([np.vstack([line.coords, [np.nan, np.nan]]) for line in lines]).T
    return lon, lat
