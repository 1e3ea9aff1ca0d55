import io
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.cli.conftest import SAMPLES, assert_maps
from xlscale import XlscaleWarning
from xlscale.cli import inputs
from xlscale.cli.classic import promised_size


def split(data, dims, drop=False, keep=False):
    """Write one file for each entry of `dims`, under names that are not in order."""
    entries = list(np.ndindex(*(data.sizes[dim] for dim in dims)))
    for number, entry in enumerate(entries[::-1]):
        at = {dim: [i] if keep else i for dim, i in zip(dims, entry, strict=True)}
        part = data.isel(at).drop_vars("member") if drop else data.isel(at)
        part.to_netcdf(f"part{number}.nc")


@pytest.mark.parametrize(
    ("dims", "how", "options"),
    [
        (["member"], {"drop": True}, "--dim member"),
        (["member"], {"drop": True}, "--dim run"),
        (["member"], {"drop": True}, ""),
        (["member"], {}, ""),
        (["member"], {"keep": True}, ""),
        (["member"], {"keep": True, "drop": True}, ""),
        (["time"], {"keep": True}, ""),
        (["time"], {}, ""),
        (["member", "time"], {}, ""),
        (["member", "time"], {"drop": True}, "--dim member"),
    ],
)
def test_many_files_give_the_result_of_one(run, members, dims, how, options):
    split(members, dims, **how)
    written = run.written(f"map 'part*.nc' --over time {options}")
    assert_maps(written, members.t.lscale.gaussian("member", over="time"))


def test_files_of_other_dates_are_stacked_as_samples(run, members):
    field = members.isel(time=[0])
    for k in range(6):
        dated = field.isel(member=k, drop=True).assign_coords(time=[np.datetime64(f"200{k}", "ns")])
        dated.to_netcdf(f"error{k}.nc")
    written = run.written("map 'error*.nc' --dim case --no-center")
    assert_maps(written, field.t.lscale.gaussian("member", center=False))


def test_tiles_and_files_of_other_variables_are_joined(run, members):
    members.isel(lon=slice(20, None)).to_netcdf("a.nc")
    members.isel(lon=slice(20)).to_netcdf("b.nc")
    members.rename(t="q").to_netcdf("c.nc")
    written = run.written("map a.nc b.nc c.nc")
    for name in ("t", "q"):
        assert_maps(written, members.t.lscale.gaussian(), name)


def test_a_time_in_two_files_counts_once_and_masks_are_not_stacked(run):
    whole = xr.load_dataset(SAMPLES / "roms_run.nc")[["zeta", "mask_rho"]]
    whole.isel(ocean_time=slice(21)).to_netcdf("his1.nc")
    whole.isel(ocean_time=slice(20, None)).to_netcdf("his2.nc")
    with pytest.raises(XlscaleWarning, match="count once"):
        run("map his2.nc his1.nc --dim ocean_time --var zeta")
    whole.isel(ocean_time=slice(21, None)).to_netcdf("his3.nc")
    written = run.written("map his3.nc his1.nc --dim ocean_time --var zeta")
    assert_maps(written, whole.lscale.gaussian("ocean_time").zeta, "zeta")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda ds: ds.isel(lon=slice(30)), "lon"),
        (lambda ds: ds.assign_coords(lon=ds.lon + 5), "its lon has other values"),
        (lambda ds: ds.assign_coords(lat=ds.lat[::-1]), "its lat has other values"),
        (lambda ds: ds.isel(level=0), "dimensions"),
        (lambda ds: ds.assign(t=ds.t.assign_attrs(units="degC")), "degC"),
        (lambda ds: ds.assign(q=ds.t), "different variables"),
        (lambda ds: ds.assign_coords(level=[1000.0, 300.0]), "level"),
    ],
)
@pytest.mark.parametrize("labelled", [True, False])
def test_a_member_that_does_not_fit_is_named(run, members, spoil, cause, labelled):
    for k in range(4):
        member = members.isel(member=k, drop=not labelled)
        (spoil(member) if k == 2 else member).to_netcdf(f"m{k}.nc")
    message = run.refusal("map 'm*.nc' --dim member")
    assert "m2.nc" in message
    assert cause in message


def test_zarr_gives_the_result_of_netcdf(run, members):
    pytest.importorskip("zarr")
    members.chunk(member=2, lon=7).to_zarr("ens.zarr")
    assert_maps(run.written("map ens.zarr"), members.t.lscale.gaussian())


def test_a_grib_control_joins_the_perturbed_members_and_leaves_no_index(run, real):
    pytest.importorskip("cfgrib")
    Path("ens.grib").write_bytes(real.path("ens_ecmwf_z500.grib").read_bytes())
    assert run.written("map ens.grib").z_x.sample_size == 51
    perturbed = run.written("map ens.grib --sel number=1..50")
    assert float(perturbed.z_x.median()) == pytest.approx(610.408, rel=1e-5)
    assert {path.name for path in Path().iterdir()} == {"ens.grib", "out.nc"}


def write_grib(path, keys):
    eccodes = pytest.importorskip("eccodes")
    rng = np.random.default_rng(0)
    with Path(path).open("wb") as stream:
        for each in keys:
            message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
            eccodes.codes_set_key_vals(message, {"productDefinitionTemplateNumber": 1} | each)
            eccodes.codes_set_values(message, rng.random(eccodes.codes_get_size(message, "values")))
            eccodes.codes_write(message, stream)
            eccodes.codes_release(message)


def test_grib_files_of_one_member_each_with_several_sorts_of_level(run):
    for k in range(4):
        member = {"number": k, "typeOfProcessedData": 4 if k else 3}
        levels = [("t", 500), ("t", 850), ("u", 300), ("u", 500), ("u", 700)]
        write_grib(f"m{k}.grib", [member | {"shortName": n, "level": p} for n, p in levels])
    written = run.written("map 'm*.grib'")
    assert (written.t_x.sample_size, len(written.t_x), len(written.u_x)) == (4, 2, 3)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [(), ("i2",), ("i2", "f8"), ("f4", "i1", "f4")])
def test_the_header_tells_where_a_classic_files_data_end(tmp_path, form, records):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=form) as file:
        file.title, file.numbers = "odd length", np.arange(3, dtype="i2")
        file.createDimension("time"), file.createDimension("x", 3)
        file.createVariable("fixed", "f8", ["x"])[:] = 1
        for k, dtype in enumerate(records):
            file.createVariable(f"v{k}", dtype, ["time", "x"])[:] = np.ones((5, 3))
            file[f"v{k}"].units = "m"
    data = (tmp_path / "a.nc").read_bytes()
    assert 0 <= len(data) - promised_size(io.BytesIO(data)) < 4


@pytest.mark.parametrize("kept", [0.0, 0.0005, 0.5, 0.9999])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", "GRIB"])
def test_a_truncated_file_is_named(run, members, form, kept):
    if form == "GRIB":
        write_grib("cut.nc", [{"number": k} for k in range(5)])
    else:
        members.to_netcdf("cut.nc", format=form)
    data = Path("cut.nc").read_bytes()
    Path("cut.nc").write_bytes(data[: int(len(data) * kept)])
    assert "cut.nc" in run.refusal("map cut.nc")


def test_damage_that_shows_only_on_reading_names_the_file(run, members):
    for k in range(4):
        members.isel(member=k).to_netcdf(f"m{k}.nc", encoding={"t": {"zlib": True}})
    data = bytearray(Path("m2.nc").read_bytes())
    start = data.index(b"\x78\x5e") + 500
    data[start : start + 100] = bytes(100)
    Path("m2.nc").write_bytes(data)
    assert "m2.nc cannot be read" in run.refusal("map 'm*.nc'")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gone.nc", "gone.nc does not exist"),
        ("'x*.nc'", "x*.nc matches no file"),
        ("ens.nc ./ens.nc", "named twice"),
        ("notes.txt", "notes.txt is not a NetCDF"),
        (".", "is a folder"),
        ("ens.nc --grid gone.nc", "gone.nc does not exist"),
        ("ens.nc --var q", "Choose from t"),
        ("ens.nc --sel level=700", "level has 850, 500"),
        ("ens.nc --sel time=soon", "matches nothing"),
        ("ens.nc --sel height=2", "DIM=VALUE"),
        ("ens.nc --isel level=2", "positions 0 to 1"),
        ("ens.nc --region 0,10", "four numbers"),
        ("ens.nc --region 0,10,70,80", "holds no point"),
        ("ens.nc --spacing lon", "--spacing i=2.2"),
    ],
)
def test_bad_input_gets_one_message(run, ensemble, arguments, message):
    Path("notes.txt").write_text("no data")
    assert message in run.refusal(f"map {arguments}")


@pytest.mark.parametrize(
    ("options", "at"),
    [
        ("--sel level=500", {"level": 1}),
        ("--sel level=500.1", {"level": 1}),
        ("--sel level=400:600 --sel time=2024-02 --over time", {"level": 1, "time": 1}),
        ("--sel time=2024-01-15..2024-02-01T06:00", {"time": [1]}),
        ("--sel member=1,2,5 --isel time=-1", {"member": [1, 2, 5], "time": 1}),
        ("--isel member=::2 --sel lat=0..", {"member": [0, 2, 4], "lat": slice(6, None)}),
        ("--region 100,200,-20,20", {"lon": slice(10, 21), "lat": slice(4, 9)}),
        ("--region -20,20,-90,90", {"lon": [0, 1, 2, 34, 35]}),
    ],
)
def test_selections_take_what_they_say(run, ensemble, options, at):
    assert_maps(run.written(f"map ens.nc {options}"), ensemble.t.isel(at).lscale.gaussian())


def test_a_region_cuts_staggered_variables_and_the_grid_file_alike(run):
    whole = xr.load_dataset(SAMPLES / "roms_run.nc")
    whole[["zeta", "ubar"]].reset_coords(drop=True).to_netcdf("his.nc")
    whole.drop_dims("ocean_time").to_netcdf("grid.nc")
    lon, lat = float(whole.lon_rho.mean()), float(whole.lat_rho.mean())
    box = f"{lon - 0.3},{lon + 0.3},{lat - 0.2},{lat + 0.2}"
    written = run.written(f"map his.nc --grid grid.nc --dim ocean_time --region={box}")
    assert 3 < written.sizes["xi_u"] == written.sizes["xi_rho"] - 1 < 60
    full = whole.lscale.gaussian("ocean_time").ubar.sel(direction="x")
    (j,), (i,) = np.nonzero(full.lon_u.values == written.lon_u.values[2, 2])
    assert float(written.ubar_x[2, 2]) == pytest.approx(float(full[j, i]))


def test_a_file_without_coordinates_takes_a_stated_spacing(run, members):
    bare = members.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    bare.to_netcdf("bare.nc")
    assert "--spacing" in run.refusal("map bare.nc")
    km = {"units": "km"}
    placed = bare.rename(j="y", i="x").assign_coords(
        x=("x", 2.0 * np.arange(36), km), y=("y", 3.0 * np.arange(13), km)
    )
    written = run.written("map bare.nc --spacing i=2,j=3").rename(j="y", i="x")
    assert_maps(written, placed.t.lscale.gaussian())


def test_a_model_variable_may_be_called_variance(run, members):
    members.rename(t="variance").to_netcdf("ens.nc")
    assert_maps(run.written("map ens.nc"), members.t.lscale.gaussian(), "variance")


def test_a_large_field_has_one_level_in_each_chunk(members, monkeypatch):
    monkeypatch.setattr(inputs, "_CHUNK_BYTES", 3 * 13 * 36 * 4)
    monkeypatch.setattr(inputs, "_LEVELS_BYTES", 1000)
    chunked = inputs._chunked(members.t.variable, Path("ens.nc"), ["lat", "lon"], [])
    largest = {dim: max(sizes) for dim, sizes in chunked.chunksizes.items()}
    assert largest == {"member": 3, "time": 1, "level": 1, "lat": 13, "lon": 36}
    np.testing.assert_equal(chunked.values, members.t.values)
