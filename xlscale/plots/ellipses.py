"""The outlines of anisotropy ellipses, true to scale and angle."""

import numpy as np

from xlscale.arrays import Array, Ints
from xlscale.grids import Mesh
from xlscale.plots.cells import Cells
from xlscale.plots.views import LonLat, View

_ACROSS = 22
_TURN = np.linspace(0, 2 * np.pi, 73)


def outlines(
    mesh: Mesh, view: View, cells: Cells, major: Array, minor: Array, angle: Array
) -> list[Array]:
    """Ellipses with these semi-axes (km) on the page, at as many points as leave them apart."""
    x, y = (np.broadcast_to(part, mesh.shape).ravel() for part in (mesh.x, mesh.y))
    candidates = _lattice(cells, view)
    candidates = candidates[np.isfinite((major + minor + angle)[candidates])]
    # A few huge ellipses, from the tail of the sampling noise, must not crowd out the rest.
    if candidates.size:
        huge = major[candidates] > 2 * np.median(major[candidates])
        candidates = candidates[np.argsort(huge, kind="stable")]
    kept: list[Array] = []
    boxes = np.empty((0, 2, 2))
    for point in candidates:
        line = _outline(mesh, view, x[point], y[point], major[point], minor[point], angle[point])
        if line is None:
            continue
        low, high = line.min(axis=0), line.max(axis=0)
        if not ((low < boxes[:, 1]) & (high > boxes[:, 0])).all(axis=1).any():
            kept.append(line)
            boxes = np.concatenate([boxes, [[low, high]]])
    return kept


def _lattice(cells: Cells, view: View) -> Ints:
    """The points under an even lattice of the page's cells, from the middle outward."""
    u, v = cells.u, cells.v * view.aspect(cells.v)
    extents = [np.hypot(np.diff(u, axis=k), np.diff(v, axis=k)).sum(k).mean() for k in (0, 1)]
    picks = []
    for size, extent in zip(cells.point.shape, extents, strict=True):
        step = max(1, round(size * max(extents) / extent / _ACROSS))
        picks.append(np.arange((size - 1) % step // 2, size, step))
    rows, columns = np.meshgrid(*picks, indexing="ij")
    remoteness = np.hypot(rows - rows.mean(), columns - columns.mean())
    points = cells.point[rows, columns].ravel()[np.argsort(remoteness, axis=None, kind="stable")]
    return points[points >= 0]


def _outline(
    mesh: Mesh, view: View, x: float, y: float, major: float, minor: float, angle: float
) -> Array | None:
    """One ellipse, or None if it would enclose a pole that the view cannot show as a point."""
    offset = (major * np.cos(_TURN) + 1j * minor * np.sin(_TURN)) * np.exp(1j * np.radians(angle))
    if not mesh.spherical:
        return np.column_stack([x + offset.real, y + offset.imag])
    # Each point lies at its distance from the centre along the great circle of its bearing.
    arc, heading, lat = np.abs(offset) / mesh.radius, np.angle(offset), np.radians(y)
    east, north = np.sin(arc) * np.cos(heading), np.sin(arc) * np.sin(heading)
    outward = np.cos(arc) * np.cos(lat) - north * np.sin(lat)
    upward = np.cos(arc) * np.sin(lat) + north * np.cos(lat)
    turn = np.degrees(np.arctan2(east, outward))
    lats = np.degrees(np.arctan2(upward, np.hypot(east, outward)))
    if not isinstance(view, LonLat):
        return np.column_stack(view.project(x + turn, lats))
    if (outward <= 0).any():
        return None
    return np.column_stack([view.project(np.array(x), lats)[0] + turn, lats])
