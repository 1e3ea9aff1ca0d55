"""Split a result into panels, and find each of them its axes."""

import itertools
import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xlscale.errors import XlscaleError
from xlscale.plots.labels import literal, selection

MOST_PANELS = 16

AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray[Any, Any] | None"
Data = TypeVar("Data", xr.DataArray, xr.Dataset)


@dataclass(frozen=True)
class Facet(Generic[Data]):
    """What one panel shows: `data` is the result at `index`, and `title` is escaped already."""

    data: Data
    title: str
    index: dict[Hashable, int]


def facets(result: Data, own: Collection[Hashable], name: Hashable = "") -> list[Facet[Data]]:
    """Split `result` along every dimension but `own`, those that a panel draws.

    Each title starts with `name`. Directions vary fastest, so that they stand side by side.
    """
    extra = sorted((d for d in result.dims if d not in own), key=lambda dim: dim == "direction")
    if 0 in result.sizes.values():
        raise XlscaleError(
            f"The result is empty (its sizes are {dict(result.sizes)}), so there is nothing to "
            "draw. Check the .sel(...) that made it."
        )
    count = math.prod(result.sizes[dim] for dim in extra)
    if count > MOST_PANELS:
        raise XlscaleError(
            f"The dimensions {_sizes(result, extra)} would need {count} panels, and a figure holds "
            f"{MOST_PANELS}. Select first, as in result{_selector(result, extra)}.lscale.plot()."
        )
    named = [key for key, coordinate in result.coords.items() if _is_selection(coordinate)]
    named += [dim for dim in extra if result.sizes[dim] > 1 or dim in result.coords]
    named.sort(key=lambda dim: dim == "direction")
    labelled = result.assign_coords({d: result[d] for d in extra if d not in result.coords})
    found = []
    for positions in itertools.product(*(range(result.sizes[dim]) for dim in extra)):
        index = dict(zip(extra, positions, strict=True))
        parts = [literal(name), selection(labelled.isel(index), named)]
        found.append(Facet(result.isel(index), ", ".join(filter(None, parts)), index))
    return found


def _is_selection(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate is what ``.sel`` left of a direction, a level or a time."""
    vertical = "positive" in coordinate.attrs or coordinate.attrs.get("axis") == "Z"
    # A forecast has both times, and the one that it is valid for says more.
    started = coordinate.attrs.get("standard_name") == "forecast_reference_time"
    timed = coordinate.dtype.kind == "M" and not started
    return coordinate.ndim == 0 and (coordinate.name == "direction" or vertical or timed)


def _sizes(result: xr.DataArray | xr.Dataset, dims: Sequence[Hashable]) -> str:
    return ", ".join(f"{dim} ({result.sizes[dim]})" for dim in dims if result.sizes[dim] > 1)


def _selector(result: xr.DataArray | xr.Dataset, dims: Sequence[Hashable]) -> str:
    """Write the ``.sel`` calls that bring `dims` within one figure, the longest one first."""
    left = sorted(dims, key=lambda dim: result.sizes[dim])
    calls = []
    while math.prod(result.sizes[dim] for dim in left) > MOST_PANELS:
        dim = left.pop()
        method, value = "isel", "0"
        if dim in result.indexes:
            first = result[dim].values[0]
            method = "sel"
            value = repr(first.item() if result[dim].dtype.kind in "iufU" else str(first))
        calls.append(
            f".{method}({dim}={value})"
            if str(dim).isidentifier()
            else f".{method}({{{dim!r}: {value}}})"
        )
    return "".join(calls)


def make_axes(
    count: int, ax: AxesLike, size: tuple[float, float] = (4.6, 3.4), columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """Give `count` axes and their figure: the caller's `ax`, or new ones of `size` inches each."""
    if ax is not None:
        return _given_axes(count, ax)
    return _new_axes(range(count), columns or _columns(count), size)


def make_groups(
    groups: Sequence[Sequence[Facet[Any]]], ax: AxesLike, size: tuple[float, float]
) -> tuple[Figure, list[list[Axes]]]:
    """As `make_axes`, for several variables. Each starts a row, to keep by its colour bar."""
    counts = [len(group) for group in groups]
    if ax is not None:
        figure, axes = _given_axes(sum(counts), ax)
    elif max(counts) == 1:
        figure, axes = _new_axes(
            range(len(counts)), _columns(len(counts)), (size[0] + 0.8, size[1])
        )
    else:
        directions = len({facet.index.get("direction") for facet in max(groups, key=len)})
        columns = _columns(max(counts))
        if directions > 1:
            columns = directions * max(1, columns // directions)
        starts = np.cumsum([0, *(math.ceil(count / columns) * columns for count in counts)])
        places = [start + i for start, n in zip(starts, counts, strict=False) for i in range(n)]
        figure, axes = _new_axes(places, columns, size)
    remaining = iter(axes)
    return figure, [list(itertools.islice(remaining, count)) for count in counts]


def _columns(count: int) -> int:
    return count if count <= 3 else math.ceil(math.sqrt(count))


def _new_axes(
    places: Sequence[int], columns: int, size: tuple[float, float]
) -> tuple[Figure, list[Axes]]:
    if len(places) > MOST_PANELS:
        raise XlscaleError(
            f"The result would need {len(places)} panels, and a figure holds {MOST_PANELS}. Plot "
            "fewer variables, as in result[name].lscale.plot(), or select with result.sel(...)."
        )
    # Importing pyplot chooses a backend, which a caller with axes of their own may not want.
    from xlscale.plots.figures import new_figure

    rows = places[-1] // columns + 1
    figure = new_figure((columns * size[0] + 0.6, rows * size[1] + 0.2))
    return figure, [figure.add_subplot(rows, columns, int(place) + 1) for place in places]


def _given_axes(count: int, ax: AxesLike) -> tuple[Figure, list[Axes]]:
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(isinstance(item, Axes) for item in axes):
        raise XlscaleError(
            f"ax= takes Matplotlib axes, but got {type(ax).__name__}. "
            "Make them with fig, ax = plt.subplots()."
        )
    if len(axes) != count:
        raise XlscaleError(
            f"The result needs {count} panel(s), but ax= holds {len(axes)}. Pass as many axes, "
            f"from plt.subplots(1, {count}), or select one panel first, as in "
            'result.sel(direction="x").lscale.plot(ax=ax).'
        )
    return axes[0].figure.figure, axes
