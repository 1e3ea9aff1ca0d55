"""Write the sample files: python sample_data/make.py [FOLDER].

Both are synthetic and seeded, and hold the true lengths of each field beside it.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xlscale
from xlscale.arrays import Array

KM_PER_DEGREE = 111.195
SYNTHETIC = {
    "Conventions": "CF-1.10",
    "source": "synthetic: sums of random plane waves, from sample_data/make.py of xlscale",
    "comment": "Synthetic data, not the output of any model. The variables true_* are exact.",
}


def truth(tensor: xr.Dataset, field: str, names: list[str]) -> dict[str, xr.DataArray]:
    """Variables of a true tensor, named after their field."""
    return {
        f"true_{name}_{field}": tensor[name]
        .astype("float32")
        .assign_attrs(long_name=f"true {tensor[name].long_name} of {field}")
        for name in names
    }


def packed(field: xr.DataArray, step: float, offset: float, **attrs: str) -> xr.DataArray:
    """A field to be stored as compressed 16-bit integers."""
    field = field.drop_attrs(deep=False).assign_attrs(attrs)
    field.encoding = {
        "dtype": "int16",
        "scale_factor": np.float32(step),
        "add_offset": np.float32(offset),
        "_FillValue": -32767,
    }
    return field


def bend_globe(lon: Array, lat: Array) -> tuple[Array, Array]:
    """Stretch correlations along the tropics, shorten them in two sectors, and tilt them."""
    x, y = np.radians(lon), np.radians(lat)
    east = 16 * np.sin(2 * x) * np.cos(y) ** 2 + 14 * np.cos(3 * y) * np.cos(y) ** 2
    return lon + east, lat + 9 * np.sin(2 * y) * np.cos(y) ** 2


def global_ensemble() -> xr.Dataset:
    """30 members at 3 times on a 2° grid with both poles."""
    lat = ("lat", np.linspace(-90, 90, 91), {"units": "degrees_north", "standard_name": "latitude"})
    lon = ("lon", np.arange(0, 360, 2.0), {"units": "degrees_east", "standard_name": "longitude"})
    time = ("time", xr.date_range("2020-01-01", periods=3), {"standard_name": "time"})
    like = xr.DataArray(
        np.zeros((3, 91, 180)), {"time": time, "lat": lat, "lon": lon}, ("time", "lat", "lon")
    )
    shape = {"length_scale": 800, "deformation": bend_globe}
    error = xlscale.testbed.ensemble(like, members=30, seed=2008, **shape)
    y = np.radians(like.lat)
    temperature = error * (0.6 + 0.8 * np.sin(2 * y) ** 2) + 250 + 45 * np.cos(y) ** 2
    tensor = xlscale.testbed.true_tensor(like.isel(time=0, drop=True), **shape)
    metric = xlscale.metric_tensor(tensor)
    for name, along, component in (("length_x", "zonal", "xx"), ("length_y", "meridional", "yy")):
        tensor[name] = (metric[component] ** -0.5).assign_attrs(
            long_name=f"{along} length", units="km"
        )
    names = ["length_scale", "length_x", "length_y", "major", "minor", "angle"]
    return xr.Dataset(
        {
            "t": packed(temperature, 0.005, 270, units="K", standard_name="air_temperature"),
            **truth(tensor, "t", names),
        },
        attrs={"title": "Synthetic global ensemble", **SYNTHETIC},
    )


def roms_grid() -> xr.Dataset:
    """Cells of 2.2 km, turned by 30°, with a coast and an island."""
    spacing, turn = 2.2, np.radians(30)
    j, i = np.mgrid[:56, :80].astype(float)
    sea = (j < 47 + 4 * np.sin(i / 7) - i / 12) & (np.hypot(i - 56, j - 20) > 4.5)
    grid = xr.Dataset()
    points = {
        "rho": (i, j, sea),
        "u": (i[:, 1:] - 0.5, j[:, 1:], sea[:, 1:] & sea[:, :-1]),
        "v": (i[1:], j[1:] - 0.5, sea[1:] & sea[:-1]),
    }
    for name, (column, row, wet) in points.items():
        dims = f"eta_{name}", f"xi_{name}"
        x, y = spacing * (column - 40), spacing * (row - 28)
        lat = 40 + (x * np.sin(turn) + y * np.cos(turn)) / KM_PER_DEGREE
        east = x * np.cos(turn) - y * np.sin(turn)
        lon = -70.8 + east / (KM_PER_DEGREE * np.cos(np.radians(lat)))
        grid.coords[f"lon_{name}"] = dims, lon, {"units": "degree_east"}
        grid.coords[f"lat_{name}"] = dims, lat, {"units": "degree_north"}
        grid[f"mask_{name}"] = dims, wet.astype("float32"), {"flag_meanings": "land water"}
    rho = grid["mask_rho"].dims
    for name in ("pm", "pn"):
        grid[name] = rho, np.full(sea.shape, 1e-3 / spacing), {"units": "meter-1"}
    grid["angle"] = rho, np.full(sea.shape, turn), {"units": "radians"}
    return grid


def bend_shelf(lon: Array, lat: Array) -> tuple[Array, Array]:
    """Shorten correlations toward the coast in the north."""
    return lon, lat + 0.18 * (lat - 40) ** 2


def roms_run() -> xr.Dataset:
    """40 independent daily snapshots, with land stored as zero."""
    run = roms_grid()
    times = xr.date_range("2020-01-01", periods=40)

    def draw(point: str, length: float, seed: int) -> tuple[xr.DataArray, xr.Dataset]:
        like = xr.zeros_like(run[f"mask_{point}"]).rename(None)
        shape = {"major": 1.5 * length, "minor": length, "angle": 25, "deformation": bend_shelf}
        error = xlscale.testbed.ensemble(like, members=times.size, seed=seed, grid=run, **shape)
        error = error.rename(member="ocean_time").assign_coords(ocean_time=times)
        return error, xlscale.testbed.true_tensor(like, grid=run, **shape)

    names, fields = ["length_scale", "major", "minor", "angle"], {}
    for seed, (name, point, length, size, units) in enumerate(
        [
            ("zeta", "rho", 14, 0.08, "meter"),
            ("ubar", "u", 8, 0.1, "meter second-1"),
            ("vbar", "v", 8, 0.1, "meter second-1"),
        ]
    ):
        error, tensor = draw(point, length, seed)
        fields[name] = packed((size * error).fillna(0), 2e-4, 0, units=units)
        fields |= truth(tensor, name, names)

    s_rho = xr.DataArray([-5 / 6, -1 / 2, -1 / 6], dims="s_rho", name="s_rho")
    s_rho.attrs = {"long_name": "S-coordinate at RHO-points", "positive": "up"}
    errors, tensors = zip(*(draw("rho", km, 10 + km) for km in (11, 9, 7)), strict=True)
    temp = (xr.concat(errors, s_rho) * 0.7 + 18 + 8 * s_rho).transpose("ocean_time", ...)
    fields["temp"] = packed(temp.fillna(0), 2e-3, 0, units="Celsius")
    fields |= truth(xr.concat(tensors, s_rho), "temp", names)
    attrs = {"title": "Synthetic ROMS-like run", "type": "ROMS/TOMS history file", **SYNTHETIC}
    return run.assign(fields).assign_coords(s_rho=s_rho).assign_attrs(attrs)


def main(folder: Path) -> None:
    """Write both files into `folder`."""
    for make in (global_ensemble, roms_run):
        data = make()
        for variable in data.variables.values():
            if variable.ndim > 1:
                variable.encoding |= {"zlib": True, "complevel": 9, "shuffle": True}
        data.to_netcdf(folder / f"{make.__name__}.nc")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
