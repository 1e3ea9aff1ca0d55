"""An ensemble of known length, laid on each real grid, comes back with that length."""

import numpy as np
import pytest
import xarray as xr

from tests.grids.builders import length, on_plane, on_sphere, waves

LAT_LON = ("longitude", "latitude")
# The variable, its positions, its mask, and about three cells in km.
GRIDS = [
    ("ens_era5_eda_global.grib", "t", LAT_LON, None, 1000),
    ("ens_ecmwf_z500.grib", "z", LAT_LON, None, 300),
    ("ens_ukmo_lagged_monthly.grib", "t2m", LAT_LON, None, 300),
    ("ens_ensembles_seasonal.nc", "tas", LAT_LON, None, 830),
    ("ens_mogrepsg_laea_precip.nc", "lwe_precipitation_rate", None, None, 6),
    ("roms_norfjords_his.nc", "zeta", ("lon_rho", "lat_rho"), "mask_rho", 0.48),
    ("roms_norfjords_his.nc", "ubar", ("lon_u", "lat_u"), "mask_u", 0.48),
    ("roms_wcofs_surface.nc", "v_sur", ("lon_v", "lat_v"), "mask_v", 11),
    ("roms_zeta_only.nc", "zeta", ("lon_rho", "lat_rho"), None, 4.5),
    ("wrf_tibet_t2.nc", "T2", ("XLONG", "XLAT"), None, 90),
    ("wrf_moving_nest.nc", "U", ("XLONG_U", "XLAT_U"), None, 27),
    ("hirham_rotated_pole.nc", "pr", ("lon", "lat"), None, 73),
    ("nemo_orca1_tos.nc", "tos", ("nav_lon", "nav_lat"), None, 300),
    ("ccm_t42_gaussian.nc", "TS", ("lon", "lat"), None, 930),
    ("sst_cyclic_column.nc", "sst", ("lon", "lat"), None, 670),
    ("icon_ocean_triangular.nc", "S", ("clon", "clat"), "wet_c", 470),
    ("ifs_reduced_gaussian_n48.grib", "t", LAT_LON, None, 600),
]


def laid_on(ds, name, positions, mask, truth):
    """The file with 60 members in place of one variable, and where they are valid."""
    if positions is None:
        ds = ds.isel(projection_x_coordinate=slice(150), projection_y_coordinate=slice(120))
        y, x = xr.broadcast(ds.projection_y_coordinate / 1e3, ds.projection_x_coordinate / 1e3)
        points = on_plane(x.values, y.values)
    else:
        y, x = xr.broadcast(ds[positions[1]], ds[positions[0]])
        points = on_sphere(*(np.degrees(v) if v.units == "radian" else v for v in (x, y)))
    # A grid only a few lengths wide is one sample, whose median is uncertain by 4%: draw several.
    draws = [waves(points, truth, 60, seed=seed) for seed in range(16 if x.size < 200 else 1)]
    field = xr.DataArray(np.stack(draws), dims=("draw", "sample", *x.dims))
    if mask:
        # Only the mask tells this land from the sea.
        valid = ds[mask] > 0.5
        field = field.where(
            valid, field.copy(data=np.random.default_rng(0).normal(size=field.shape))
        )
    else:
        valid = ds[name].notnull().any([dim for dim in ds[name].dims if dim not in x.dims])
        field = field.where(valid)
    return ds.assign({name: field.variable}), valid


@pytest.mark.parametrize(("file", "name", "positions", "mask", "truth"), GRIDS)
def test_a_known_length_comes_back_without_wild_values(real, file, name, positions, mask, truth):
    ds, valid = laid_on(real(file), name, positions, mask, truth)
    ratio = length(ds, "sample")[name] / truth
    assert ratio.where(~valid).count() == 0
    for direction in "xy":
        along = ratio.sel(direction=direction)
        assert along.count() > 0.95 * valid.sum() * ds.sizes["draw"]
        assert float(along.median()) == pytest.approx(1, abs=0.05)
        assert 0.5 < along.min() <= along.max() < 2
