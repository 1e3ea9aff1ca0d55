"""What drives a forecast, checked against the grid of the state: its winds, and its clock."""

import datetime
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xlscale.arrays import Array
from xlscale.errors import XlscaleError
from xlscale.grids import decode
from xlscale.pkf.state import Index, State
from xlscale.units import km_per

Duration: TypeAlias = float | datetime.timedelta | np.timedelta64
Values: TypeAlias = float | xr.DataArray

_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60}
_SECONDS |= {"h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
_RATE = re.compile(
    r"([a-z]+)(?:\^|\*\*)?(2?)"  # A length, maybe squared,
    r"(?:\s*(?:/|per )\s*([a-z]+)"  # over a time,
    r"|(?:[ .*·]|(?<=[m2]))([a-z]+)(?:\^|\*\*)?-1)"  # or times its reciprocal.
)
_KM_PER_HOUR = dict.fromkeys(("kt", "kts", "knot", "knots"), 1.852) | {"mph": 1.609344}


def in_seconds(option: str, duration: object) -> float:
    """A span of time that is given in seconds or as a timedelta."""
    value = duration.values if isinstance(duration, xr.DataArray) else duration
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value).total_seconds()
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf:
        return float(value)
    raise XlscaleError(
        f"{option} is {duration!r}, but must be seconds or a timedelta, and not negative: "
        'for instance 21600 or np.timedelta64(6, "h").'
    )


def _seconds_in(unit: str) -> int | None:
    return _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))


def _scale(name: str, units: object, power: int) -> float:
    """The factor to km**power per second. Metres and seconds, unless `units` names others."""
    text = unicodedata.normalize("NFKC", str(units)).replace("\N{MINUS SIGN}", "-").strip().lower()
    if power == 1 and text in _KM_PER_HOUR:
        return _KM_PER_HOUR[text] / 3600
    match = _RATE.fullmatch(text)
    # Units that are no such rate are common, as arithmetic passes on those of a coordinate.
    if not match or int(match[2] or 1) != power:
        return 1e-3**power
    length, time = km_per(match[1]), _seconds_in(match[3] or match[4])
    if not (length and time):
        wanted = "m s-1" if power == 1 else "m2 s-1"
        raise XlscaleError(
            f"{name} has units={units!r}, which are not known. Convert it to {wanted}, and say "
            f"so with .assign_attrs(units={wanted!r})."
        )
    return length**power / time


def conformed(name: str, values: object, state: State, *, timed: bool = False) -> xr.DataArray:
    """A number or a field, checked to lie on the state's grid. If `timed`, it may vary in time."""
    layout = state.layout
    if isinstance(values, Real) and not isinstance(values, bool):
        values = xr.DataArray(float(values))
    elif isinstance(values, np.ndarray) and values.shape in ((), layout.shape):
        values = xr.DataArray(values, dims=layout.dims[: values.ndim])
    if not isinstance(values, xr.DataArray):
        raise XlscaleError(
            f"{name} is a {type(values).__name__}, but must be a number, or a DataArray on the "
            f"state's dimensions {dict(layout.sizes)}."
        )
    foreign = [dim for dim in values.dims if dim not in layout.dims]
    single = [dim for dim in foreign if values.sizes[dim] == 1]
    values, foreign = values.squeeze(single, drop=True), [d for d in foreign if d not in single]
    if timed and len(foreign) == 1 and _is_time(values[foreign[0]]):
        foreign = []
    sized = [
        dim for dim in values.dims if values.sizes[dim] != layout.sizes.get(dim, values.sizes[dim])
    ]
    if differing := foreign or sized or _differing_coordinates(values, layout):
        raise XlscaleError(
            f"{name} is on another grid than the state: they differ in {differing}. It has the "
            f"dimensions {dict(values.sizes)}, and the state has {dict(layout.sizes)}. Bring it to "
            "the state's points first, for instance with .interp_like(state)."
        )
    return decode(values)


def _differing_coordinates(values: xr.DataArray, layout: xr.DataArray) -> list[Hashable]:
    def agree(ours: xr.Variable, theirs: xr.Variable) -> bool:
        if set(ours.dims) != set(theirs.dims):
            return False
        first, second = ours.values, theirs.transpose(*ours.dims).values
        if np.array_equal(first, second):
            return True
        if first.dtype.kind not in "fiu" or second.dtype.kind not in "fiu":
            return False
        # Allow for single precision, at the size of the largest value.
        slack = 2e-7 * float(np.fmax.reduce(np.abs(first), axis=None))
        return bool(np.allclose(first, second, rtol=0, atol=slack, equal_nan=True))

    ours, theirs = layout.coords.variables, values.coords.variables
    shared = [name for name in ours if name in theirs and ours[name].ndim and theirs[name].ndim]
    return [name for name in shared if not agree(ours[name], theirs[name])]


def _is_date(data: xr.DataArray) -> bool:
    """Whether the data are dates, of NumPy or of another calendar."""
    return data.dtype.kind == "M" or hasattr(data.values.flat[0], "calendar")


def _is_time(axis: xr.DataArray) -> bool:
    named = "time" in str(axis.name).lower() or axis.name == "t" or _time_unit(axis) is not None
    return named or axis.dtype.kind == "m" or _is_date(axis)


def _time_unit(axis: xr.DataArray) -> int | None:
    return _seconds_in(str(axis.attrs.get("units")).lower().partition(" since ")[0])


def _clocks(dataset: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    scalars = {name: coord for name, coord in dataset.coords.items() if coord.ndim == 0}
    return {name: coord for name, coord in scalars.items() if _is_date(coord)}


def advanced(dataset: xr.Dataset, seconds: float) -> xr.Dataset:
    """The Dataset with its scalar dates moved on."""
    span = pd.Timedelta(seconds=seconds)
    dates = {}
    for name, clock in _clocks(dataset).items():
        step = span.to_timedelta64() if clock.dtype.kind == "M" else span.to_pytimedelta()
        dates[name] = xr.Variable((), clock.values + step, clock.attrs)
    return dataset.assign_coords(dates)


def _times(name: str, data: xr.DataArray, dim: Hashable, state: State) -> Array:
    """The seconds from the start of the forecast to each entry along a dimension of time."""
    axis = data[dim]
    if dim not in data.coords or axis.dtype.kind in "SU":
        raise XlscaleError(
            f"{name} varies along {dim!r}, which has no times. Give it dates, timedeltas or "
            f"seconds with .assign_coords({dim}=...)."
        )
    times: Any = axis.values
    if axis.dtype.kind in "fiu":
        return (times.astype(float) - float(times[0])) * (_time_unit(axis) or 1)
    clocks = _clocks(state.dataset) if _is_date(axis) else {}
    clock = next((clocks[key] for key in ("valid_time", dim, *clocks) if key in clocks), axis[0])
    try:
        return pd.to_timedelta(times - clock.values).total_seconds().to_numpy()
    except TypeError as error:
        raise XlscaleError(
            f"The dates of {name} and the state's {clock.name!r} are in different calendars. "
            "Bring them to one with .convert_calendar()."
        ) from error


@dataclass(frozen=True)
class Forcing:
    """A wind component or a diffusivity, in km and seconds, linear in time between its `times`."""

    data: xr.Variable
    scale: float
    state: State
    time_dim: Hashable | None
    times: Array

    @classmethod
    def read(cls, name: str, values: object, state: State, seconds: float, power: int) -> "Forcing":
        """Check a forcing in metres**`power` per second, for a forecast of so many `seconds`."""
        data = conformed(name, 0.0 if values is None else values, state, timed=True)
        scale = _scale(name, data.attrs.get("units"), power)
        dim = next((dim for dim in data.dims if dim not in state.layout.dims), None)
        if dim is None:
            return cls(data.variable, scale, state, None, np.empty(0))
        times = _times(name, data, dim, state)
        if not (np.diff(times) > 0).all():
            raise XlscaleError(
                f"The times of {name} must increase, but do not. Use "
                f".sortby({dim!r}).drop_duplicates({dim!r})."
            )
        if times[0] > 1e-3 or times[-1] < seconds * (1 - 1e-9) - 1e-3:
            raise XlscaleError(
                f"{name} covers {times[0]:g} s to {times[-1]:g} s from the start of the forecast, "
                f"but 0 s to {seconds:g} s are needed. The forecast starts at the state's scalar "
                "date, or at the first time if it has none. Pass more times or a shorter duration."
            )
        return cls(data.variable, scale, state, dim, times)

    def on_plane(self, index: Index) -> Callable[[float], Array]:
        """One plane's values (ny, nx) as a function of time. It reads only what it needs."""
        level = dict(zip(self.state.levels, index, strict=True))
        data = self.data.isel(level, missing_dims="ignore")

        @functools.lru_cache(maxsize=2)
        def snapshot(entry: int) -> Array:
            plane = data if self.time_dim is None else data.isel({self.time_dim: entry})
            return self.state.spread(plane.compute().astype(float) * self.scale)[index]

        def at(time: float) -> Array:
            if self.time_dim is None:
                return snapshot(0)
            entry, share = divmod(np.interp(time, self.times, np.arange(len(self.times))), 1)
            before = snapshot(int(entry))
            return (1 - share) * before + share * snapshot(int(entry) + 1) if share else before

        return at
