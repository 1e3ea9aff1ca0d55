"""Draw the figures of the page on plots, from the sample data."""

from pathlib import Path

import xarray as xr

import xlscale

ROOT = Path(__file__).parents[2]


def main() -> None:
    """Write the figures."""
    ensemble = xr.open_dataset(ROOT / "sample_data" / "global_ensemble.nc")
    ocean = xr.open_dataset(ROOT / "sample_data" / "roms_run.nc")
    tensor = xlscale.tensor(ocean.ubar, "ocean_time", smooth="auto", grid=ocean)
    interval = xlscale.interval(ensemble.t, "member", over="time")
    figures = {
        "plots_directions": xlscale.plot(xlscale.gaussian(ensemble.t, "member", over="time")),
        "plots_ellipses": xlscale.plot(tensor),
        "plots_zonal": xlscale.plot(interval, kind="zonal"),
    }
    for name, figure in figures.items():
        figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main()
