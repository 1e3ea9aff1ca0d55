import numpy as np
import pytest
import xarray as xr


def roms_grid(turn=0.0, ny=12, nx=16):
    """A ROMS grid of 2 km cells near the equator, turned anticlockwise, with land in a corner."""
    grid = xr.Dataset()
    for point, dj, di in (("rho", 0, 0), ("u", 0, 1), ("v", 1, 0)):
        j, i = np.mgrid[: ny - dj, : nx - di]
        z = 2 * (i + di / 2 + 1j * (j + dj / 2)) * np.exp(1j * np.radians(turn)) / 111.195
        dims = (f"eta_{point}", f"xi_{point}")
        grid.coords[f"lon_{point}"], grid.coords[f"lat_{point}"] = (dims, z.real), (dims, z.imag)
        grid[f"mask_{point}"] = dims, ((j >= 3) | (i >= 4)).astype(float)
    return grid


def tensor_on(grid, point="rho", **values):
    sea = grid[f"mask_{point}"].where(grid[f"mask_{point}"] == 1)
    values = {"variance": 4.0, "major": 20.0, "minor": 10.0, "angle": 0.0} | values
    return xr.Dataset({name: sea * value for name, value in values.items()})


@pytest.fixture
def grid():
    return roms_grid()
