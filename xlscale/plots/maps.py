"""Maps of lengths and other results, with the ellipses of a tensor."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from xlscale.arrays import Array, is_unresolved
from xlscale.grids import Mesh
from xlscale.plots.cells import Cells, cells_of
from xlscale.plots.coastlines import coastline
from xlscale.plots.colours import NO_DATA, UNRESOLVED, Colours, add_bar
from xlscale.plots.ellipses import outlines
from xlscale.plots.labels import set_title
from xlscale.plots.panels import AxesLike, facets, make_groups
from xlscale.plots.subjects import Subject
from xlscale.plots.views import View, view_of

_PANEL_AREA = 14.0  # square inches
_GAPS = {"land or no data": NO_DATA, "unresolved": UNRESOLVED}


@dataclass(frozen=True)
class Sheet:
    """The geometry that all of a variable's panels share."""

    mesh: Mesh
    view: View
    cells: Cells
    coast: tuple[Array, Array] | None
    # On Cartopy's axes, the transform from longitudes and latitudes.
    placing: dict[str, Any]

    @classmethod
    def of(cls, mesh: Mesh, ax: AxesLike, coastlines: bool | None) -> "Sheet":
        """Lay `mesh` out for the caller's axes, or for new ones."""
        projected = mesh.spherical and hasattr(np.ravel(np.asarray(ax, object))[0], "projection")
        placing = {"transform": sys.modules["cartopy.crs"].PlateCarree()} if projected else {}
        view = view_of(mesh, polar=not projected)
        width = float(np.nanmax(np.nanmax(mesh.points(), 0) - np.nanmin(mesh.points(), 0)))
        coast = coastline(view, width, coastlines) if mesh.spherical else None
        return cls(mesh, view, cells_of(mesh, view), coast, placing)

    @property
    def size(self) -> tuple[float, float]:
        """The inches that a panel takes, with its labels."""
        u, v = self.cells.u, self.cells.v
        ratio = float(np.clip(np.ptp(v) * self.view.aspect(v) / np.ptp(u), 0.3, 1.7))
        width = (_PANEL_AREA / ratio) ** 0.5
        return width + 0.9, width * ratio + 0.75

    def flat(self, array: xr.DataArray) -> Array:
        """One value for each point of the mesh."""
        return array.transpose(*self.mesh.dims).values.astype(float).ravel()

    def paint(self, ax: Axes, values: Array, **style: Any) -> None:
        """Colour the cells by `values`, and leave those without one clear."""
        painted = np.ma.masked_invalid(self.cells.take(values))
        ax.pcolormesh(self.cells.u, self.cells.v, painted, rasterized=True, **style, **self.placing)

    def frame(self, ax: Axes) -> None:
        """Fit the axes to the cells, and add the coast and the positions."""
        u, v = self.cells.u, self.cells.v
        ax.grid(False)
        if not self.placing:
            ax.set(xlim=(u.min(), u.max()), ylim=(v.min(), v.max()), aspect=self.view.aspect(v))
            self.view.label(ax)
        if self.coast is not None:
            fixed: dict[str, Any] = {"scalex": False, "scaley": False} | self.placing
            ax.plot(*self.coast, color="black", linewidth=0.5, **fixed)


def draw_maps(
    subjects: Sequence[Subject],
    ax: AxesLike,
    colours: Colours,
    coastlines: bool | None,
    magnify: float,
) -> Figure:
    """One panel for each facet, and one colour scale for each variable."""
    datasets = [_with_bounds_as_facets(subject.data) for subject in subjects]
    meshes = [subject.mesh for subject in subjects if subject.mesh is not None]
    groups = [
        facets(data, mesh.dims, subject.name)
        for subject, data, mesh in zip(subjects, datasets, meshes, strict=True)
    ]
    sheets = [Sheet.of(mesh, ax, coastlines) for mesh in meshes]
    # Only now, with the panels counted, is a lazy result worth computing.
    datasets = [data.compute() for data in datasets]
    scales = [colours.scale(data["value"]) for data in datasets]
    figure, axes = make_groups(groups, ax, sheets[0].size)
    legend: dict[str, Artist] = {}
    for data, scale, sheet, group, row in zip(datasets, scales, sheets, groups, axes, strict=True):
        for facet, panel in zip(group, row, strict=True):
            shown = data.isel(facet.index)
            legend |= _draw_values(panel, sheet, sheet.flat(shown["value"]), scale)
            if "major" in shown:
                legend |= _draw_ellipses(panel, sheet, shown, magnify)
            sheet.frame(panel)
            set_title(panel, facet.title)
        add_bar(row, scale, data["value"])
    _add_legend(figure if ax is None else axes[-1][-1], legend)
    return figure


def _with_bounds_as_facets(data: xr.Dataset) -> xr.Dataset:
    if "lower" not in data:
        return data
    stacked = data[["lower", "value", "upper"]].to_dataarray("bound")
    stacked = stacked.assign_coords(bound=["lower", "estimate", "upper"])
    return stacked.assign_attrs(data["value"].attrs).to_dataset(name="value")


def _draw_values(ax: Axes, sheet: Sheet, values: Array, scale: dict[str, Any]) -> dict[str, Artist]:
    sheet.paint(ax, values, **scale)
    gaps = np.where(np.isfinite(values), np.nan, is_unresolved(values))
    if not np.isnan(gaps).all():
        sheet.paint(ax, gaps, cmap=ListedColormap(list(_GAPS.values())), vmin=0, vmax=1)
    return {
        label: Patch(color=colour)
        for code, (label, colour) in enumerate(_GAPS.items())
        if (gaps == code).any()
    }


def _draw_ellipses(ax: Axes, sheet: Sheet, tensor: xr.Dataset, magnify: float) -> dict[str, Artist]:
    major, minor, angle = (sheet.flat(tensor[name]) for name in ("major", "minor", "angle"))
    lines = outlines(sheet.mesh, sheet.view, sheet.cells, magnify * major, magnify * minor, angle)
    # A white rim keeps the line clear on both ends of the colour scale.
    style: dict[str, Any] = {
        "linewidth": 0.9,
        "path_effects": [withStroke(linewidth=1.9, foreground="white", alpha=0.7)],
    }
    ellipses = PolyCollection(
        lines, facecolor="none", edgecolor="black", zorder=4, **style, **sheet.placing
    )
    ax.add_collection(ellipses, autolim=False)
    size = "to scale" if magnify == 1 else f"× {magnify:g}"
    key = Line2D([], [], color="black", marker="o", fillstyle="none", linestyle="none")
    return {f"semi-axes: Daley lengths, {size}": key}


def _add_legend(holder: Figure | Axes, entries: dict[str, Artist]) -> None:
    if not entries:
        return
    keys = list(entries.values()), list(entries)
    if isinstance(holder, Figure):
        holder.legend(*keys, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    else:
        holder.legend(*keys, loc="lower left", fontsize="x-small")
