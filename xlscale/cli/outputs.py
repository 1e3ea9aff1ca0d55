"""Write results so that no input, and no earlier output, can come to harm."""

import os
import secrets
import shutil
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path
from typing import Any

import click
import xarray as xr

import xlscale
from xlscale.cli.signals import postponed_signals
from xlscale.errors import XlscaleError

_PLANE_POINTS = 4096
_KEPT_ENCODING = ("units", "calendar")
# Attributes that name other variables, which a result may have left behind.
_REFERENCES = ("bounds", "climatology", "formula_terms", "grid_mapping")


def check_targets(targets: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, the outputs that could not or must not be written."""
    inputs, seen = list(inputs), set()
    for target in filter(None, targets):
        real = target.resolve()
        for source in inputs:
            if real.is_relative_to(source.resolve()) or (real.exists() and real.samefile(source)):
                raise XlscaleError(
                    f"{target} would overwrite the input {source}. Choose another name or folder."
                )
        if real in seen:
            raise XlscaleError(f"{target} is named for two outputs. Give each its own name.")
        seen.add(real)
        if real.suffix == ".zarr" or (real.exists() and not real.is_file()):
            raise XlscaleError(f"{target} is not an ordinary file. Name one, such as out.nc.")
        if not real.parent.is_dir():
            raise XlscaleError(f"{target} cannot be written: the folder {real.parent} is missing.")
        if not os.access(real.parent, os.W_OK) or (real.exists() and not os.access(real, os.W_OK)):
            raise XlscaleError(f"{target} cannot be written: permission denied.")


def check_picture(target: Path | None) -> None:
    """Refuse a picture's name if its ending is no format that Matplotlib writes."""
    if target is None:
        return
    formats = import_module("matplotlib.backend_bases").FigureCanvasBase.get_supported_filetypes()
    if target.suffix.lower().lstrip(".") not in formats:
        raise XlscaleError(f"{target} names no picture format. End it with .png, .pdf or .svg.")


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Give a name to write under, and move that file onto `target` only when it is whole."""
    real = target.resolve()
    draft = real.with_name(f".xlscale-{secrets.token_hex(4)}.part")
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        if real.exists():
            shutil.copymode(real, draft)
        draft.replace(real)
    except (OSError, RuntimeError) as error:  # The NetCDF library raises both.
        cause = getattr(error, "strerror", None) or error
        raise XlscaleError(
            f"{target} could not be written: {cause}. Is the disk full? "
            "An earlier file of that name is unchanged."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def write_netcdf(contents: Mapping[Path, xr.Dataset | xr.DataTree], command: str) -> None:
    """Write compressed CF files that record `command`. None is moved until all are written."""
    from dask.callbacks import Callback

    # A name that the file system could not decode must not stop the file from being written.
    command = command.encode(errors="backslashreplace").decode()
    record = {
        "Conventions": "CF-1.10",
        "source": f"xlscale {xlscale.__version__}",
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command}",
    }
    with ExitStack() as stack:
        for target, data in contents.items():
            tidy = data.map_over_datasets(_tidy) if isinstance(data, xr.DataTree) else _tidy(data)
            tidy.attrs = {"title": "Correlation statistics"} | tidy.attrs | record
            draft = stack.enter_context(staged(target))
            with postponed_signals() as deliver, Callback(pretask=deliver):
                tidy.to_netcdf(draft, engine="netcdf4")
    for target in contents:
        click.echo(f"Wrote {target}")


def _tidy(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        variable.encoding = _encoding(variable, name in dataset.coords)
        for key in _REFERENCES:
            words = str(variable.attrs.get(key, "")).split()
            if any(word not in dataset.variables for word in words if not word.endswith(":")):
                del variable.attrs[key]
        variable.attrs.pop("coordinates", None)
        variable.attrs = _required(name, variable) | variable.attrs
    return dataset


def _required(name: Hashable, variable: xr.Variable) -> dict[str, str]:
    """The attributes that CF asks for, and that models often leave off their coordinates."""
    if variable.attrs.get("standard_name") == "realization":
        return {"units": "1"}
    units = str(variable.attrs.get("units")).replace("degrees_", "degree_")
    if position := {"degree_north": "latitude", "degree_east": "longitude"}.get(units):
        return {"standard_name": position}
    return {} if "standard_name" in variable.attrs else {"long_name": str(name)}


def _encoding(variable: xr.Variable, is_coordinate: bool) -> dict[str, Any]:
    """Compress, and forget how the input was packed and chunked."""
    encoding = {key: variable.encoding[key] for key in _KEPT_ENCODING if key in variable.encoding}
    if variable.dtype.kind in "mM" or "calendar" in encoding:
        encoding["dtype"] = "float64"
    if is_coordinate:
        encoding["_FillValue"] = None
    elif "_FillValue" in variable.encoding:
        encoding["_FillValue"] = variable.encoding["_FillValue"]
    if variable.ndim and variable.dtype.kind in "biuf":
        encoding |= {"zlib": True, "complevel": 1, "shuffle": True}
        if variable.ndim > 2 and variable.shape[-2] * variable.shape[-1] >= _PLANE_POINTS:
            # Maps are written, and viewed, one at a time.
            encoding["chunksizes"] = (1,) * (variable.ndim - 2) + variable.shape[-2:]
    return encoding
