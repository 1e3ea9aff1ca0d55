"""The mesh against closed forms, and the grids that users state."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.grids.builders import assert_same, lat_lon, length, ocean, on_sphere, roms, spiral
from xlscale import Grid, XlscaleError
from xlscale.grids import find_vertical, locate, shift, sphere

POSITIONS = st.tuples(st.floats(-360, 360), st.floats(-90, 90))


@given(POSITIONS, POSITIONS)
def test_offsets_lead_along_the_great_circle_to_the_other_point(start, end):
    a, b = on_sphere(*start), on_sphere(*end)
    distance = 6371 * np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)
    assert sphere.great_circle(*start, *end) == pytest.approx(distance, abs=1e-3)
    offset = np.array(sphere.local_offsets(*start, *end)) @ sphere.local_frames(*start)
    angle = distance / 6371
    if angle < 3.14:
        np.testing.assert_allclose(
            a * np.cos(angle) + offset * np.sinc(angle / np.pi), b, atol=1e-6
        )


def test_a_metre_is_measured_to_full_precision():
    assert sphere.great_circle(0, 0, 0, np.degrees(1e-3 / 6371)) == pytest.approx(1e-3, rel=1e-12)


def test_shift_wraps_only_the_periodic_axes():
    shifted = shift(np.arange(6).reshape(2, 3), 1, -1, (False, True))
    np.testing.assert_array_equal(shifted, [[5, 3, 4], [np.nan] * 3])
    assert not shift(np.ones((2, 3), bool), 0, 5, (False, False), fill=False).any()


@pytest.mark.parametrize("link", [(0, 1), (1, 0), (-1, 2), (3, -40)])
@pytest.mark.parametrize("field", [lat_lon(lat=np.arange(80, -81, -10)), ocean().sst])
def test_links_are_the_great_circles_between_their_ends(field, link):
    mesh = locate(field)
    points = mesh.points().T.reshape(3, *mesh.shape)
    chord = np.linalg.norm(shift(points, *link, mesh.periodic) - points, axis=0)
    inside = np.isfinite(chord)
    for measured in (mesh.distance(*link), np.hypot(*mesh.displacement(*link))):
        expected = 2 * 6371 * np.arcsin(chord[inside] / 2 / 6371)
        np.testing.assert_allclose(np.broadcast_to(measured, mesh.shape)[inside], expected)


def test_an_axis_one_column_short_of_the_circle_does_not_wrap():
    assert locate(lat_lon(lon=np.arange(0, 350, 10))).periodic == (False, False)
    assert locate(ocean().sst.isel(x=slice(1, None))).periodic == (False, False)


def test_cells_add_up_to_the_surface_that_they_cover():
    globe, band = locate(lat_lon()), locate(ocean().sst)
    assert globe.area().shape == (19, 1)
    assert globe.area().sum() * 36 == pytest.approx(4 * np.pi * 6371**2)
    edges = np.radians([-60 - 13 / 3, 70 + 13 / 3])
    assert np.broadcast_to(band.area(), band.shape).sum() == pytest.approx(
        2 * np.pi * 6371**2 * np.ptp(np.sin(edges)), rel=0.01
    )
    circle = locate(lat_lon().sel(lat=0))
    assert circle.area().item() * 36 == pytest.approx(2 * np.pi * 6371)


def test_a_periodic_plane_measures_to_the_nearest_image():
    grid = Grid.cartesian("i", "j", dx=2000, dy=3000, units="m", periodic=["i"])
    mesh = locate(xr.DataArray(np.zeros((10, 4)), dims=("i", "j")), grid)
    assert (mesh.dims, mesh.shape, mesh.period) == (("j", "i"), (4, 10), (None, 20))
    assert mesh.distance(1, -2).item() == 5
    assert mesh.area().item() == 6
    assert mesh.offsets_from(0, 0)[0][0, -1] == -2
    assert mesh.nearest(19.5, 3.2) == (1, 0)


def test_positions_on_a_stated_plane_are_given_in_the_field_s_own_labels():
    field = xr.DataArray(np.zeros((3, 5)), {"j": [30, 20, 10], "i": np.arange(1, 6)})
    mesh = locate(field, Grid.cartesian("i", "j", dx=2.2))
    assert (mesh.position_names, mesh.forward) == (("i", "j"), (-1, 1))
    assert mesh.nearest(*mesh.to_native(4, 10)) == (2, 3)


@pytest.mark.parametrize("form", ["axes", "arrays", "labelled", "names"])
def test_a_stated_sphere_gives_the_detected_result(form):
    field = lat_lon()
    bare = xr.DataArray(field.values, dims=("member", "j", "i"))
    lon, lat = field.lon.values, field.lat.values
    if form == "names":
        bare = bare.assign_coords(a=("i", lon), b=("j", lat))
    pair = {
        "axes": (list(lon), lat),
        "arrays": np.meshgrid(lon, lat),
        "labelled": (xr.DataArray(lon, dims="i"), xr.DataArray(lat, dims="j")),
        "names": ("a", "b"),
    }[form]
    assert_same(length(bare, grid=Grid.spherical(*pair)), length(field))
    assert_same(length(bare, grid=Grid.spherical(*pair, radius=3185.5)), length(field) / 2)


def test_a_stated_grid_follows_a_selection_and_takes_a_mask():
    field = lat_lon()
    sea = field.lat + field.lon / 10 < 50
    grid, part = Grid.spherical(field.lon, field.lat, mask=sea), field.sel(lon=slice(20, 200))
    assert_same(length(part, grid=grid), length(part.where(sea)))


def test_bare_positions_never_go_to_the_members():
    lon, lat = spiral(30)
    field = xr.DataArray(np.zeros((30, 30)), dims=("station", "member"))
    assert locate(field, Grid.spherical(lon, lat)).dims == ("station",)


def test_a_periodic_axis_may_be_named_by_its_coordinate():
    field = xr.DataArray(np.zeros(4), {"xc": ("i", [0.0, 1, 2, 3], {"units": "km"})}, "i")
    assert locate(field, Grid.cartesian("xc", periodic="xc")).period == (None, 4)


def test_a_parent_is_matched_after_the_longitudes_are_converted():
    ds = lat_lon().to_dataset()
    grid = Grid.detect(ds, mask=ds.lon + ds.lat > 100)
    converted = ds.t.assign_coords(lon=(ds.lon + 180) % 360 - 180).sortby("lon")
    assert_same(length(converted, grid=grid), length(ds.t, grid=grid).roll(lon=18))


def test_stated_positions_keep_the_masks_of_the_dataset():
    ds = roms()[["zeta", "mask_rho"]]
    result = length(
        ds.fillna(ds.lat_rho + ds.zeta.mean("xi_rho")),
        "ocean_time",
        grid=Grid.cartesian("xi_rho", "eta_rho", 1),
    )
    np.testing.assert_array_equal(result.zeta.notnull().any("direction"), ds.mask_rho)


def test_grids_and_meshes_survive_pickling():
    ds = roms()
    grid = pickle.loads(pickle.dumps(Grid.detect(ds)))
    mesh = pickle.loads(pickle.dumps(locate(ds.ubar, grid)))
    np.testing.assert_array_equal(mesh.mask, ds.mask_u)
    np.testing.assert_array_equal(mesh.distance(0, 1), locate(ds.ubar).distance(0, 1))


@pytest.mark.parametrize(
    ("dim", "coords", "levels", "units"),
    [
        ("bottom_top", {}, [0, 1], "levels"),
        ("s_rho", {"s_rho": [-0.75, -0.25]}, [0, 1], "levels"),
        ("p", {"p": ("p", [850, 500], {"units": "hPa"})}, [850, 500], "hPa"),
        ("n", {"d": ("n", [5, 20], {"units": "m", "positive": "down"})}, [5, 20], "m"),
    ],
)
def test_the_vertical_is_found_without_a_horizontal_grid(dim, coords, levels, units):
    vertical = find_vertical(xr.DataArray(np.zeros((3, 2)), coords, ("member", dim)))
    assert (vertical.dim, list(vertical.levels), vertical.units) == (dim, levels, units)


def test_a_field_without_levels_has_no_vertical():
    with pytest.raises(XlscaleError, match=r"no vertical dimension.*'lat', 'lon'"):
        find_vertical(lat_lon().assign_coords(height=2.0))
