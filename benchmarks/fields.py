"""The ensembles that the benchmarks of the maps share."""

import numpy as np
import xarray as xr


def smooth_noise(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Float32 noise, summed over a few cells each way so that every point is resolved."""
    values = np.random.default_rng(seed).random(shape, dtype=np.float32)
    for axis in (-1, -2):
        for cells in (1, 1, 2):
            values += np.roll(values, cells, axis)
    return values


def global_coordinates(rows: int, columns: int) -> dict[str, np.ndarray]:
    """Latitudes from pole to pole, and longitudes all round."""
    return {"lat": np.linspace(90, -90, rows), "lon": np.arange(columns) * (360 / columns)}


def ensemble(members: int = 50, rows: int = 721, columns: int = 1440) -> xr.DataArray:
    """A global ensemble in memory."""
    values = smooth_noise((members, rows, columns))
    return xr.DataArray(values, global_coordinates(rows, columns), ("member", "lat", "lon"))


def by_corr(members: xr.DataArray) -> list[xr.DataArray]:
    """The neighbour correlations as users get them, from `xr.corr` with a rolled copy."""
    return [xr.corr(members, members.roll({axis: -1}), "member") for axis in ("lon", "lat")]


def by_hand(members: xr.DataArray) -> list[xr.DataArray]:
    """The same, by normalising once and averaging the rolled products."""
    unit = (members - members.mean("member")) / members.std("member")
    return [(unit * unit.roll({axis: -1})).mean("member") for axis in ("lon", "lat")]
