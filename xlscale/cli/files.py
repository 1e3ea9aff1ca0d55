"""Find the input files, and open each one lazily, whatever its format."""

import glob
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xlscale.cli.classic import promised_size
from xlscale.cli.layout import flatten, merge_apart
from xlscale.cli.signals import postponed_signals
from xlscale.errors import XlscaleError, require
from xlscale.results import KIND

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_CLASSIC_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF_MARK = b"\x89HDF"


def expand(arguments: Iterable[str]) -> list[Path]:
    """The files that names and quoted patterns stand for, with mem2 before mem10."""
    paths: dict[Path, Path] = {}
    for argument in arguments:
        path = Path(argument).expanduser()
        # Path.glob takes no absolute pattern.
        matches = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
        if not matches:
            problem = "matches no file" if glob.has_magic(argument) else "does not exist"
            raise XlscaleError(f"{argument} {problem}. Check the name and the current folder.")
        for match in map(Path, sorted(matches, key=_natural)):
            if match.resolve() in paths:
                raise XlscaleError(f"{match} is named twice, and would count twice. Name it once.")
            paths[match.resolve()] = match
    return list(paths.values())


def _natural(name: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure to read `path` into a message that names it."""
    try:
        yield
    except (XlscaleError, MemoryError):
        raise
    except Exception as error:  # Each format's library has errors of its own.
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0].rstrip(".")
        advice = "" if isinstance(error, PermissionError) else " It may be truncated or damaged."
        raise XlscaleError(
            f"{path} cannot be read: {cause or type(error).__name__}.{advice}"
        ) from error


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Also say which file a refusal of the library concerns."""
    with reading(path), postponed_signals():
        try:
            yield
        except XlscaleError as error:
            raise XlscaleError(f"{path}: {error}") from error


def open_file(path: Path) -> xr.Dataset:
    """Open a NetCDF, GRIB or Zarr file, reading only its metadata."""
    with reading(path):
        if path.is_dir():
            if not any((path / mark).exists() for mark in _ZARR_MARKS):
                raise XlscaleError(
                    f"{path} is a folder, and no Zarr store. Name its files, as in '{path}/*.nc'."
                )
            require("zarr", "zarr")
            return _open_groups(path, engine="zarr", consolidated=False)
        with path.open("rb") as stream:
            start = stream.read(4096)
        if start.startswith(_CLASSIC_MARKS):
            _check_classic(path)
        elif _HDF_MARK not in start:
            if b"GRIB" in start:
                return _open_grib(path)
            problem = "is not a NetCDF, GRIB or Zarr file" if start else "is empty"
            raise XlscaleError(f"{path} {problem}. If it is compressed or an archive, unpack it.")
        return _open_groups(path, engine="netcdf4")


def _check_classic(path: Path) -> None:
    with path.open("rb") as stream:
        promised = promised_size(stream)
    if (size := path.stat().st_size) < promised:
        raise XlscaleError(
            f"{path} is truncated: it has {size:,} bytes, but its header describes {promised:,}. "
            "Copy it again, or wait until the model has written it."
        )


@postponed_signals()
def _open_groups(path: Path, **options: Any) -> xr.Dataset:
    """A file's root group, or else the DataTree of results that was saved in it."""
    options |= {"decode_timedelta": False, "cache": False}
    try:
        groups = xr.open_groups(path, **options)
    except (ValueError, OverflowError):
        # Times only label the samples, so those that follow no known calendar can stay numbers.
        groups = xr.open_groups(path, decode_times=False, **options)
    root = groups.pop("/")
    if root.data_vars or not groups:
        return root
    if not all(KIND in group.attrs for group in groups.values()):
        raise XlscaleError(
            f"{path} keeps its variables in the groups {list(groups)}, but the command reads the "
            "root group. Open one in Python, with xr.open_dataset(path, group=...)."
        )
    flat = flatten({name.strip("/"): group for name, group in groups.items()})
    flat.set_close(root.close)
    return flat


def _open_grib(path: Path) -> xr.Dataset:
    cfgrib, eccodes = require("cfgrib", "grib"), require("eccodes", "grib")
    # cfgrib would skip a message that is cut short, and leave a gap for it.
    with path.open("rb") as stream:
        eccodes.codes_count_in_file(stream)
    # Without an index the file is scanned for each variable, and the data's folder is not ours.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="cfgrib")
        backend = {
            "indexpath": str(Path(folder, "{short_hash}.idx")),
            # These tell a control from the perturbed members, which here form one ensemble.
            "ignore_keys": ["dataType", "totalNumber"],
        }
        parts = cfgrib.open_datasets(
            str(path.resolve()), backend_kwargs=backend, decode_timedelta=True, cache=False
        )
    merged, *others = parts
    for number, part in enumerate(others, start=2):
        merged = merge_apart(merged, part, number)
    return merged
