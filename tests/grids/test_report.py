"""What `repr` says, and what detection reads."""

import dask.array
import numpy as np
import pytest
import xarray as xr

from tests.grids.builders import lat_lon, ocean, roms, wrf
from xlscale import Grid
from xlscale.grids import fields, locate


def test_the_repr_names_axes_spacing_wrapping_mask_and_members():
    ds = ocean().isel(x=np.r_[-1, 0:40, 0])
    ds["tmask"] = (ds.nav_lat < 40).expand_dims(deptht=[5.0, 15.0])
    ds["sst"] = ds.sst.expand_dims(deptht=ds.deptht)
    assert repr(Grid.detect(ds)).splitlines() == [
        "<xlscale.Grid>",
        "curvilinear grid on the sphere, from nav_lon and nav_lat (NEMO t points)",
        "  x: x, 42 points, spacing 822.8 km, wraps, 2 repeated",
        "  y: y, 16 points, spacing 963.7 km",
        "  mask: tmask, by deptht",
        "  variables: sst",
        "ensemble dimension: member (12)",
    ]


@pytest.mark.parametrize(
    ("obj", "phrases"),
    [
        (roms(), ["lon_u and lat_u", "mask: mask_psi", "ensemble dimension: none"]),
        (roms()[["mask_rho", "mask_v"]], ["lon_v and lat_v", "mask: mask_rho"]),
        (wrf(shift=1), ["XLONG_U and XLAT_U", "moves along: Time"]),
        (wrf().reset_coords(drop=True), ["the attributes DX and DY", "spacing 5.56 km"]),
        (lat_lon().sel(lat=0), ["circle of latitude", "wraps"]),
        (lat_lon().rename(lon="rlon", lat="rlat"), ["rotated-pole grid whose pole is not given"]),
        (lat_lon(lon=[0, 10, 340, 350], lat=[10, 0]), ["reordered", "descending"]),
    ],
)
def test_the_repr_says_what_is_special_about_a_grid(obj, phrases):
    shown = repr(Grid.detect(obj))
    assert [phrase for phrase in phrases if phrase not in shown] == []


def test_one_bad_grid_does_not_hide_the_others():
    ds = wrf()
    shown = repr(Grid.detect(ds.assign_coords(XLAT_U=ds.XLAT_U + 60)))
    assert "XLONG_V and XLAT_V" in shown
    assert "unusable grid: The latitudes in 'XLAT_U'" in shown


def test_detection_reads_neither_fields_nor_lazy_masks():
    def unreadable(variable):
        def fail(block):
            raise AssertionError("read")

        data = dask.array.zeros(variable.shape).map_blocks(fail, meta=np.array(()))
        return variable.copy(data=data)

    ds = roms().map(unreadable)
    assert "mask_rho" in repr(Grid.detect(ds))
    assert [locate(*pair).mask.chunks is not None for pair in fields(ds).values()] == [True] * 4


def test_only_numeric_variables_on_a_grid_are_fields():
    ds = lat_lon().to_dataset()
    ds = ds.assign(t_b=ds.t, zonal=ds.t.mean("lon"), mean=ds.t.mean("member"), warm=ds.t > 0)
    ds["size"] = xr.ones_like(ds.t)
    ds.t.attrs["cell_measures"] = "area: size"
    assert list(fields(ds, needs=["member"])) == ["t", "t_b"]
    assert list(fields(ds)) == ["t", "t_b", "mean"]


def test_variables_on_one_grid_share_its_geometry():
    ds = ocean().assign(salt=lambda ds: ds.sst + 35)
    first, second = (locate(*pair) for pair in fields(ds).values())
    assert first.x is second.x
