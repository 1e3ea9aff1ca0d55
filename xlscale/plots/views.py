"""Lay a grid flat on the page: as a plane, by longitude and latitude, or round a pole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from xlscale.arrays import Array
from xlscale.grids import Mesh

# A grid whose longitudes leave no wider gap than this, in degrees, goes all the way round.
_CLOSED_GAP = 20.0
_GRATICULE: dict[str, Any] = {"color": "0.35", "linewidth": 0.4, "linestyle": ":", "zorder": 3}


class View:
    """A plane in km, drawn as it is. The other views map the sphere onto the page."""

    def project(self, x: Array, y: Array) -> tuple[Array, Array]:
        """From the mesh's positions to the page."""
        return x, y

    def unproject(self, u: Array, v: Array) -> tuple[Array, Array]:
        """From the page to the mesh's positions."""
        return u, v

    def jumps(self, u: Array, axis: int) -> Any:
        """True between neighbours along `axis` that lie at opposite edges of the page."""
        return np.zeros_like(np.diff(u, axis=axis), dtype=bool)

    def aspect(self, v: Array) -> float:
        """The length on the page of a unit of v, in units of u."""
        return 1.0

    def label(self, ax: Axes) -> None:
        """Mark the positions, on axes that have their limits."""
        ax.set(xlabel="x (km)", ylabel="y (km)")


@dataclass(frozen=True)
class LonLat(View):
    """Longitude and latitude as the page's axes, cut at the meridian `west`."""

    west: float

    def project(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Move each longitude into the 360° east of the cut."""
        return (x - self.west) % 360 + self.west, y

    def jumps(self, u: Array, axis: int) -> Any:
        """True across the cut, and across a pole."""
        return np.abs(np.diff(u, axis=axis)) > 120

    def aspect(self, v: Array) -> float:
        """Shapes are true at the middle latitude."""
        return float(1 / max(np.cos(np.radians((v.min() + v.max()) / 2)), 0.1))

    def label(self, ax: Axes) -> None:
        """Write degrees east, west, north and south."""
        mark_degrees(ax.xaxis, longitude)
        mark_degrees(ax.yaxis, latitude)


@dataclass(frozen=True)
class Polar(View):
    """The stereographic view of the north (+1) or south (-1) pole, which keeps angles true."""

    pole: int

    def project(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Put Greenwich toward the bottom in the north, and toward the top in the south."""
        radius = np.tan(np.radians(90 - self.pole * y) / 2)
        return radius * np.sin(np.radians(x)), -self.pole * radius * np.cos(np.radians(x))

    def unproject(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The inverse of `project`."""
        colatitude = 2 * np.degrees(np.arctan(np.hypot(u, v)))
        return np.degrees(np.arctan2(u, -self.pole * v)), self.pole * (90 - colatitude)

    def label(self, ax: Axes) -> None:
        """Draw labelled parallels and meridians in place of ticks."""
        ax.set(xticks=[], yticks=[])
        reach = np.abs([*ax.get_xlim(), *ax.get_ylim()]).max()
        edge = float(self.unproject(np.array(reach), np.array(0.0))[1])
        around = np.linspace(0, 360, 181)
        marks = []
        for lat in np.ravel(MaxNLocator(3, steps=[1, 2, 5]).tick_values(edge, 90 * self.pole)):
            if abs(edge) < abs(lat) < 90:
                ax.plot(*self.project(around, np.array(lat)), **_GRATICULE)
                marks.append((45.0, lat, latitude(lat)))
        for lon in (0.0, 90.0, 180.0, 270.0):
            ax.plot(*self.project(np.array(lon), np.array([0, 90.0 * self.pole])), **_GRATICULE)
            marks.append((lon, edge + (90 * self.pole - edge) / 8, longitude(lon)))
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        for lon, lat, text in marks:
            u, v = map(float, self.project(np.array(lon), np.array(lat)))
            ax.text(u, v, text, size="x-small", ha="center", va="center", bbox=box, clip_on=True)


def mark_degrees(axis: Axis, text: Callable[[float], str]) -> None:
    """Tick an axis at round degrees, which `text` writes."""
    wide = np.ptp(axis.get_view_interval()) > 100
    axis.set_major_locator(MaxNLocator(7 if wide else 5, steps=[3, 6] if wide else [2, 5]))
    axis.set_major_formatter(lambda degrees, _position: text(degrees))


def longitude(degrees: float) -> str:
    """Write a longitude as ``30°W``."""
    degrees = round((degrees + 180) % 360 - 180, 6)
    return f"{abs(degrees):g}°" + ("" if degrees % 180 == 0 else "E" if degrees > 0 else "W")


def latitude(degrees: float) -> str:
    """Write a latitude as ``30°S``."""
    degrees = round(degrees, 6)
    return f"{abs(degrees):g}°" + ("" if degrees == 0 else "N" if degrees > 0 else "S")


def view_of(mesh: Mesh, polar: bool = True) -> View:
    """The view that shows a mesh in one piece. Without `polar`, it keeps to longitudes."""
    if not mesh.spherical:
        return View()
    lon = np.unique(mesh.x[np.isfinite(mesh.x)] % 360)
    gaps = np.diff(lon, append=lon[0] + 360)
    south, north = np.nanmin(mesh.y), np.nanmax(mesh.y)
    if polar and gaps.max() < 3 * _CLOSED_GAP and south * north > 0 and max(north, -south) > 75:
        return Polar(1 if north > 0 else -1)
    if mesh.kind != "cloud" and mesh.x.shape[0] == 1 and np.isfinite(mesh.x).all():
        return LonLat(np.unwrap(mesh.x[0], period=360)[[0, -1]].mean() - 180)
    if gaps.max() < _CLOSED_GAP:
        return LonLat(-180.0)
    return LonLat((lon[gaps.argmax()] + gaps.max() / 2) % 360 - 360)
