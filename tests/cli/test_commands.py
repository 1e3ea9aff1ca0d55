import inspect
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import dask
import numpy as np
import pytest
import xarray as xr

import xlscale
from tests.cli.conftest import SAMPLES, assert_maps
from xlscale.cli import main, methods, running

ROMS = shlex.quote(str(SAMPLES / "roms_run.nc"))


def row(output, name):
    return re.split(r"\s{2,}", next(x for x in output.splitlines() if x.startswith(f"{name} ")))


def test_help_has_examples_and_loads_neither_dask_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "xlscale", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "xlscale info ensemble.nc" in done.stdout
    assert not re.search(r"\| +(dask|matplotlib|numba)$", done.stderr, re.MULTILINE)


def test_the_version_is_the_packages(run):
    assert run("--version") == f"xlscale {xlscale.__version__}\n"


@pytest.mark.parametrize("command", [main, *main.commands.values()])
def test_the_examples_in_the_help_parse(command):
    examples = re.findall(r"^ +xlscale (.*)$", command.help, re.MULTILINE)
    assert examples
    for name, *words in map(shlex.split, examples):
        assert main.commands[name].make_context(name, words).params["files"]


@pytest.mark.parametrize(
    ("command", "functions", "renamed"),
    [
        ("map", methods.METHODS.values(), set()),
        ("variogram", [xlscale.variogram, xlscale.variogram_map, xlscale.fit], set()),
        ("export", [xlscale.exports.roms, xlscale.exports.saber, xlscale.gaussian], {"params"}),
    ],
)
def test_every_keyword_of_the_library_has_an_option(command, functions, renamed):
    keywords = {name for function in functions for name in inspect.signature(function).parameters}
    assert keywords - {param.name for param in main.commands[command].params} == {"data", *renamed}


def test_info_says_what_was_detected_and_its_advice_works(run, ensemble):
    output = run("info ens.nc")
    for fact in ("latitude-longitude grid", "wraps", "ensemble dimension: member (6)", "level: 2"):
        assert fact in output
    run(output.partition("Next: xlscale")[2])
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_info_describes_a_grid_file_and_data_that_need_one(run):
    whole = xr.load_dataset(SAMPLES / "roms_run.nc")
    whole[["mask_rho", "pm", "pn"]].to_netcdf("grid.nc")
    whole[["zeta"]].reset_coords(drop=True).to_netcdf("his.nc")
    assert "mask: mask_rho" in run("info grid.nc")
    assert "mask: mask_rho" in run("info his.nc --grid grid.nc")
    assert "his.nc" in run.refusal("info his.nc")


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ("--method parabola --side forward", lambda t: t.parabola(side="forward")),
        ("--method soar --lag 2 --units m", lambda t: t.soar(lag=2, units="m")),
        ("--method gaspari-cohn --no-center", lambda t: t.from_model("gaspari_cohn", center=False)),
        ("--method daley --over time,level", lambda t: t.daley(over=["time", "level"])),
        ("--smooth 2000 --no-debias", lambda t: t.gaussian(smooth=2000, debias=False)),
        ("--smooth auto", lambda t: t.gaussian(smooth="auto")),
        (
            "--direction 0,45",
            lambda t: t.gaussian(direction=[0, 45]).assign_coords(direction=[0, 45]),
        ),
        ("--direction z", lambda t: t.gaussian(direction="z").expand_dims("direction")),
        ("--method correlation", lambda t: t.correlation()),
        (
            "--method belo_pereira_berre --derivative spectral --direction x",
            lambda t: t.belo_pereira_berre(derivative="spectral", direction=["x"]),
        ),
    ],
)
def test_map_gives_what_the_library_gives(run, ensemble, options, call):
    assert_maps(run.written(f"map ens.nc {options}"), call(ensemble.t.lscale))


@pytest.mark.parametrize(
    ("options", "name", "call"),
    [
        ("tensor", "t_major", lambda t: t.tensor().major),
        (
            "tensor --tensor-method derivative",
            "t_angle",
            lambda t: t.tensor(method="derivative").angle,
        ),
        ("interval --level 0.5", "t_upper_x", lambda t: t.interval(level=0.5, direction="x").upper),
        ("spread", "t_spread", lambda t: t.spread()),
        ("asymmetry", "t_x", lambda t: t.asymmetry(direction="x")),
        (
            "correlation_with --point -20,30",
            "t_correlation_map",
            lambda t: t.correlation_with((-20, 30)),
        ),
        ("spectrum --sel lat=0", "t_spectrum", None),
    ],
)
def test_every_other_method_is_written_and_drawn(run, ensemble, options, name, call):
    field = ensemble.t.isel(time=0, level=0)
    expected = call(field.lscale) if call else field.sel(lat=0).lscale.spectrum()
    written = run.written(
        f"map ens.nc --isel time=0 --isel level=0 --plot a.svg --method {options}"
    )
    np.testing.assert_allclose(written[name], expected, rtol=1e-6, atol=1e-12)
    assert "<svg" in Path("a.svg").read_text()


def test_saved_sums_merge_into_the_map_of_all_members(run, ensemble):
    run("map ens.nc --method moments --isel member=:3 -o a.nc")
    run("map ens.nc --method moments --isel member=3: -o b.nc")
    assert_maps(run.written("map a.nc b.nc"), ensemble.t.lscale.gaussian())
    with xr.open_datatree("a.nc") as tree:
        assert tree.lscale.gaussian().t.sample_size == 3


def test_the_summary_gives_the_median_range_cells_and_unresolved_share(run, ensemble):
    length = ensemble.t.lscale.gaussian(direction="y")
    _, units, median, ends, cells, share = row(run("map ens.nc"), "t_y")
    figures = [float(text) for text in (median, *ends.split(" to "), cells)]
    expected = [length.median(), length.min(), length.max(), length.median() / 1111.95]
    np.testing.assert_allclose(figures, expected, rtol=5e-3)
    assert (units, share) == ("km", f"{float(length.isnull().mean()):.1%}")


def test_the_summary_warns_only_of_what_is_wrong(run, ensemble):
    assert "Warning" not in run("map ens.nc --over time,level")
    few, coarse = run("map ens.nc"), run("map ens.nc --over time,level --isel lat=::3")
    assert ("too few members" in few, "too coarse" in few) == (True, False)
    assert ("too few members" in coarse, "too coarse for t_y:" in coarse) == (False, True)


def test_a_vertical_length_under_one_level_is_called_coarse(run):
    output = run(f"map {ROMS} --dim ocean_time --var temp --direction z")
    assert "too coarse for temp_z" in output


def test_a_field_copied_from_a_coarser_grid_is_explained_and_cured_by_a_lag(run, members):
    copied = members.isel(lon=np.repeat(np.arange(36), 2))
    copied.assign_coords(lon=np.arange(0, 360, 5.0)).to_netcdf("ens.nc")
    line = "map ens.nc --over time,level --direction x"
    assert "copied from a coarser grid" in " ".join(run(line).split())
    assert "Warning" not in run(f"{line} --lag 2")


def test_missing_members_do_not_count_as_samples(run, members):
    members.where(members.member < 3).to_netcdf("lagged.nc")
    assert "they give 8 degrees of freedom" in run("map lagged.nc --over time,level")


def test_the_picture_shows_the_surface_if_the_levels_do_not_fit(run):
    output = run(f"map {ROMS} --dim ocean_time --var zeta,temp --plot a.png")
    assert "at s_rho=2" in output


def test_a_field_without_spread_is_named_and_not_drawn(run, members):
    members.assign(terrain=members.t * 0).to_netcdf("ens.nc")
    output = run("map ens.nc --over time,level --plot a.png")
    assert "only t (" in output
    assert "terrain_x, terrain_y: no values" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("map ens.nc --method tensor --side forward", "--side does not apply to --method tensor"),
        ("map ens.nc --tensor-method derivative", "goes with --method tensor"),
        ("map ens.nc --method correlation_with", "--point"),
        ("map ens.nc --isel member=0", "dim= is --dim"),
        ("map ens.nc --smooth lots", "smooth= is --smooth"),
        ("map ens.nc --level 500", "--sel DIM=VALUE"),
        ("variogram ens.nc --fit cubic", "exponential"),
        ("variogram ens.nc --map --nugget 0", "--nugget needs a fit"),
        ("variogram ens.nc --map --bins 5", "--bins does not apply"),
        ("export saber ens.nc -o a.nc --std b.nc", "ROMS only"),
        ("export saber ens.nc -o a.nc", "over= is --over"),
        ("export roms ens.nc -o a.nc --over time", "--as"),
    ],
)
def test_options_that_cannot_work_are_refused(run, ensemble, line, message):
    assert message in run.refusal(line)


def test_variogram_prints_and_writes_the_librarys_fits(run):
    options = "--var zeta,ubar --over ocean_time --anomaly ocean_time --detrend none --max-lag 35"
    output = run(f"variogram {ROMS} {options} --weights pairs --nugget 0 -o a.nc --plot a.png")
    curves = (
        xr.load_dataset(SAMPLES / "roms_run.nc")
        .lscale.variogram(
            "ocean_time", anomaly="ocean_time", detrend=None, max_lag=35, direction="x"
        )["zeta"]
        .to_dataset()
    )
    fit, written = curves.lscale.fit(weights="pairs", nugget=0), xr.load_dataset("a.nc")
    np.testing.assert_allclose(written.zeta_semivariance_x, curves.semivariance, atol=1e-12)
    assert float(written.zeta_range_x) == pytest.approx(float(fit["range"]))
    assert float(row(output, "zeta")[2]) == pytest.approx(float(fit["range"]), rel=5e-3)
    assert Path("a.png").exists()


def test_export_gives_the_same_from_model_output_and_from_any_saved_tensor(run):
    whole = xr.load_dataset(SAMPLES / "roms_run.nc").drop_vars(["ubar", "vbar"])
    whole = whole.isel(eta_rho=slice(-30, None), xi_rho=slice(30)).drop_dims(["xi_u", "xi_v"])
    whole.to_netcdf("his.nc")
    tensors = whole.lscale.tensor("ocean_time")
    expected = xlscale.exports.roms(tensors, grid=whole)
    tensors.to_netcdf("tree.nc")
    tensors["temp"].to_dataset().to_netcdf("lone.nc")
    run("map his.nc --dim ocean_time --method tensor -o flat.nc")
    for source in ("his.nc --dim ocean_time", "tree.nc", "flat.nc", "lone.nc"):
        output = run(f"export roms {source} -o b.nc --std std.nc")
        np.testing.assert_allclose(xr.load_dataset("b.nc").temp_Bcorr, expected.temp_Bcorr)
        deviation = whole.temp.astype(float).std("ocean_time", ddof=1).where(whole.mask_rho, 0)
        np.testing.assert_allclose(xr.load_dataset("std.nc").temp[0], deviation, rtol=1e-6)
        assert "HdecayI(isTvar)" in output
        assert "sea points filled" in output
    assert "would change nothing" in run.refusal("export roms tree.nc --smooth auto -o b.nc")


def test_the_exported_scales_are_the_true_lengths(run):
    written = run.written(f"export saber {ROMS} --var zeta --dim ocean_time --smooth auto --as ssh")
    truth = xr.load_dataset(SAMPLES / "roms_run.nc")
    ratio = (written.ssh / 1000 / truth.true_length_scale_zeta).where(truth.mask_rho)
    assert float(ratio.median()) == pytest.approx(1, abs=0.05)


def test_export_takes_the_other_methods_too(run):
    whole = xr.load_dataset(SAMPLES / "roms_run.nc")
    written = run.written(
        f"export roms {ROMS} --dim ocean_time --method soar --std s.nc --var ubar"
    )
    length = whole.lscale.soar("ocean_time").ubar
    assert float((written.ubar_Bcorr[0, 1] / length[1]).median()) == pytest.approx(1000)
    assert xr.load_dataset("s.nc").ubar.dims == ("ocean_time", "eta_u", "xi_u")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "shown"), [(Terminal(), True), (io.StringIO(), False)])
def test_progress_is_shown_on_a_terminal_only(members, monkeypatch, stream, shown):
    monkeypatch.setattr(sys, "stderr", stream)
    running.compute({"t": members.chunk().t.sum()}, on_cluster=False)
    assert ("100% Completed" in stream.getvalue()) == shown


def test_workers_limits_the_threads():
    with click.Context(main), running.executor(1, None):
        assert dask.config.get("num_workers") == 1


def test_a_scheduler_that_does_not_answer_gets_a_message(run, ensemble, monkeypatch):
    def time_out(*_, **__):
        raise OSError("Timed out")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", time_out)
    assert "No Dask scheduler answers at cluster" in run.refusal("map ens.nc --scheduler cluster")


def test_a_missing_extra_is_named(run, monkeypatch):
    Path("ens.grib").write_bytes(b"GRIB")
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    assert "xlscale[grib]" in run.refusal("info ens.grib")


def test_a_cluster_does_the_work(run, ensemble, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        written = run.written(f"map ens.nc --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count > 0
        both = f"map ens.nc --workers 2 --scheduler {cluster.scheduler_address}"
        assert "one of the two" in run.refusal(both)
        monkeypatch.setattr(sys, "stderr", Terminal())
        with click.Context(main), running.executor(None, cluster.scheduler_address):
            (total,) = running.compute((ensemble.chunk().t.count(),), on_cluster=True)
    assert "100% Completed" in capsys.readouterr().out
    assert total == ensemble.t.size
    assert_maps(written, ensemble.t.lscale.gaussian())
