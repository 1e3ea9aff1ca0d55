"""Finding the geometry of large grids: its cost should grow in step with the number of points."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from benchmarks.harness import Row, peak_bytes, seconds
from xlscale import Grid
from xlscale.grids import locate

# Four times the points may cost this many times as much: linear, with room for caches and log n.
GROWTH = 6.0


def curvilinear(points: int) -> xr.DataArray:
    """A NEMO-like grid that wraps in x, with -1 for the coordinates of a tenth of its points."""
    side = round(points**0.5)
    lon, lat = np.meshgrid(np.arange(side) * 360 / side, np.linspace(-75, 75, side))
    lat += 5 * np.sin(np.radians(lon))
    land = np.s_[side // 3 : 2 * side // 3, side // 3 : 2 * side // 3]
    lon[land] = lat[land] = -1
    return _field(("y", "x"), nav_lon=lon, nav_lat=lat)


def cloud(points: int) -> xr.DataArray:
    """Points at random over the sphere, in random order."""
    rng = np.random.default_rng(0)
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, points)))
    return _field(("cell",), lon=rng.uniform(0, 360, points), lat=lat)


def _field(dims: tuple[str, ...], **positions: np.ndarray) -> xr.DataArray:
    zeros = np.broadcast_to(0.0, next(iter(positions.values())).shape)
    return xr.DataArray(zeros, {name: (dims, values) for name, values in positions.items()}, dims)


def _links(field: xr.DataArray) -> object:
    """All the geometry that a length-scale map needs."""
    mesh = locate(field)
    if mesh.kind == "cloud":
        return mesh.neighbour_displacement()
    return mesh.distance(0, 1), mesh.distance(1, 0)


def _growth(
    case: str, task: Callable[[xr.DataArray], object], small: xr.DataArray, large: xr.DataArray
) -> Iterator[Row]:
    peer = "a quarter of the points"
    quarter = seconds(partial(task, small), repeats=2)
    yield Row(case, seconds(partial(task, large), repeats=2, warm_up=False), peer, quarter, GROWTH)
    memory = [peak_bytes(partial(task, field)) for field in (large, small)]
    yield Row(f"{case}, memory", memory[0], peer, memory[1], GROWTH, unit="B")


def run() -> Iterator[Row]:
    """Detection, and detection with every link, at full size and at a quarter of it."""
    for name, make, points in [
        ("4 million curvilinear points", curvilinear, 4_000_000),
        ("a cloud of 1 million points", cloud, 1_000_000),
    ]:
        small, large = make(points // 4), make(points)
        yield from _growth(f"Grid.detect on {name}", Grid.detect, small, large)
        yield from _growth(f"All links of {name}", _links, small, large)
