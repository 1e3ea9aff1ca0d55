"""Results along one dimension: curves, with bands, and sections where there are levels too."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xlscale.arrays import is_unresolved
from xlscale.plots.colours import NO_DATA, UNRESOLVED, Colours, add_bar
from xlscale.plots.labels import brief, direction, literal, quantity, set_title, wrapped
from xlscale.plots.panels import AxesLike, facets, make_groups
from xlscale.plots.subjects import Subject
from xlscale.plots.views import latitude, longitude, mark_degrees

_PRESSURE_UNITS = ("pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar")
_DEGREES = {"degrees_north": latitude, "degrees_east": longitude}
# Fewer levels than this are clearer as panels of curves.
_SECTION_LEVELS = 4


@dataclass(frozen=True)
class Abscissa:
    """The positions along the dimension `dim`, and how to mark them."""

    dim: Hashable
    positions: xr.DataArray
    upright: bool

    @classmethod
    def of(cls, subject: Subject, dim: Hashable) -> "Abscissa":
        """The levels, the distance along a line, or else the dimension's own coordinate."""
        mesh, vertical, positions = subject.mesh, subject.vertical, subject.data[dim]
        if mesh is not None and dim in mesh.dims:
            x, y = (np.broadcast_to(part, mesh.shape)[0] for part in (mesh.x, mesh.y))
            if mesh.spherical and np.ptp(y) == 0:
                values, attrs = np.unwrap(x, period=360), {"units": "degrees_east"}
            elif mesh.spherical and np.ptp(x) == 0:
                values, attrs = y, {"units": "degrees_north"}
            elif np.ptp(y) == 0:
                values, attrs = x, {"long_name": str(dim), "units": "km"}
            else:
                steps = np.nan_to_num(np.broadcast_to(mesh.distance(0, 1), mesh.shape)[0, :-1])
                values = np.append(0, np.cumsum(steps))
                attrs = {"long_name": "distance along the line", "units": "km"}
            positions = xr.DataArray(values, attrs=attrs)
        elif vertical is not None and dim == vertical.dim and dim not in subject.data.coords:
            attrs = {"long_name": str(dim), "units": vertical.units}
            positions = xr.DataArray(vertical.levels, attrs=attrs)
        return cls(dim, positions, vertical is not None and dim == vertical.dim)

    @property
    def values(self) -> Any:
        """Numbers and dates as they are, and any other label as text."""
        values = self.positions.values
        return values if values.dtype.kind in "fiuM" else [literal(brief(v)) for v in values]

    def mark(self, ax: Axes) -> None:
        """Label the axis. Depth and pressure grow downward."""
        axis: Axis = ax.yaxis if self.upright else ax.xaxis
        attrs = self.positions.attrs
        if text := _DEGREES.get(attrs.get("units", "")):
            mark_degrees(axis, text)
        else:
            axis.set_label_text(wrapped(quantity(self.positions), 36))
        if self.upright:
            pressure = str(attrs.get("units", "")).lower() in _PRESSURE_UNITS
            deep = "depth" in str(self.dim).lower()
            axis.set_inverted(attrs.get("positive", "down" if pressure or deep else "up") == "down")


def draw_curves(
    subjects: Sequence[tuple[Subject, Hashable]], ax: AxesLike, colours: Colours
) -> Figure:
    """Draw each subject along its dimension, with one curve for each direction."""
    levels = [_section_levels(subject, dim) for subject, dim in subjects]
    groups = [
        facets(subject.data, [dim, "direction" if level is None else level.dim], subject.name)
        for (subject, dim), level in zip(subjects, levels, strict=True)
    ]
    figure, axes = make_groups(groups, ax, (5.4, 3.8))
    for (subject, dim), level, group, row in zip(subjects, levels, groups, axes, strict=True):
        data, abscissa = subject.data.compute(), Abscissa.of(subject, dim)
        scale = colours.scale(data["value"]) if level else {}
        for facet, panel in zip(group, row, strict=True):
            if level is None:
                _draw_lines(panel, data.isel(facet.index), abscissa)
            else:
                _draw_section(panel, data["value"].isel(facet.index), abscissa, level, scale)
            abscissa.mark(panel)
            set_title(panel, facet.title)
        if level is not None:
            add_bar(row, scale, data["value"])
    return figure


def _section_levels(subject: Subject, dim: Hashable) -> Abscissa | None:
    vertical = subject.vertical
    if vertical is None or vertical.dim == dim or vertical.levels.size < _SECTION_LEVELS:
        return None
    return Abscissa.of(subject, vertical.dim)


def _draw_lines(ax: Axes, data: xr.Dataset, abscissa: Abscissa) -> None:
    several = "direction" in data.dims and abscissa.dim != "direction"
    positions = abscissa.values
    for index in range(data.sizes["direction"] if several else 1):
        curve = data.isel(direction=index) if several else data
        pair = (positions, curve["value"].values)[:: -1 if abscissa.upright else 1]
        label = direction(curve["direction"].item()) if several else None
        (line,) = ax.plot(*pair, label=label, marker="." if len(positions) < 50 else "")
        if "lower" in curve:
            _draw_band(ax, curve, abscissa, line.get_color())
    _mark_unresolved(ax, data["value"], abscissa)
    (ax.set_xlabel if abscissa.upright else ax.set_ylabel)(wrapped(quantity(data["value"]), 36))
    ax.grid(alpha=0.3)
    handles = ax.get_legend_handles_labels()[0]
    if "lower" in data:
        band = data.attrs.get("band", "confidence interval")
        handles.append(Patch(color="0.5", alpha=0.3, linewidth=0, label=band))
    if handles:
        ax.legend(handles=handles, fontsize="small")


def _draw_band(ax: Axes, curve: xr.Dataset, abscissa: Abscissa, colour: Any) -> None:
    fill = ax.fill_betweenx if abscissa.upright else ax.fill_between
    fill(abscissa.values, curve["lower"], curve["upper"], color=colour, alpha=0.25, linewidth=0)


def _mark_unresolved(ax: Axes, values: xr.DataArray, abscissa: Abscissa) -> None:
    """Put a tick on the axis at each position where a curve has no answer."""
    flags = is_unresolved(values.transpose(abscissa.dim, ...).values)
    positions = np.asarray(abscissa.values)[flags.reshape(len(flags), -1).any(axis=1)]
    if positions.size:
        pair = (positions, np.full(positions.size, 0.02))[:: -1 if abscissa.upright else 1]
        transform = ax.get_yaxis_transform() if abscissa.upright else ax.get_xaxis_transform()
        marker = "_" if abscissa.upright else "|"
        ax.plot(*pair, marker, color=UNRESOLVED, transform=transform, label="unresolved")


def _draw_section(
    ax: Axes, values: xr.DataArray, abscissa: Abscissa, levels: Abscissa, scale: dict[str, Any]
) -> None:
    table = values.transpose(levels.dim, abscissa.dim).values
    ax.set_facecolor(NO_DATA)
    ax.pcolormesh(
        abscissa.values, levels.values, table, shading="nearest", rasterized=True, **scale
    )
    rows, columns = np.nonzero(is_unresolved(table))
    if rows.size:
        where = np.asarray(abscissa.values)[columns], np.asarray(levels.values)[rows]
        ax.plot(*where, ".", markersize=3, color=UNRESOLVED, label="unresolved")
        ax.legend(fontsize="small")
    levels.mark(ax)
