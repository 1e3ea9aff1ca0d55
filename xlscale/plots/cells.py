"""The quadrilaterals that show a mesh's points on the page."""

from dataclasses import dataclass

import numpy as np
import scipy

from xlscale.arrays import Array, Ints
from xlscale.grids import Mesh
from xlscale.grids.sphere import unit_vectors
from xlscale.plots.views import LonLat, View

_PIXELS = 400_000


@dataclass(frozen=True)
class Cells:
    """Corners `u`, `v`, and the flat index of the point that each cell shows: -1 for none."""

    u: Array
    v: Array
    point: Ints

    def take(self, values: Array) -> Array:
        """The value of each cell, from those of the mesh's points."""
        return np.append(values, np.nan)[self.point]


def cells_of(mesh: Mesh, view: View) -> Cells:
    """The grid's own cells where they tile the page, and otherwise a raster of nearest points.

    A cell that straddles the cut of a map would be smeared across it. A raster has no such cells,
    and serves tripolar grids, point clouds and grids with holes alike.
    """
    u, v = np.broadcast_arrays(*view.project(mesh.x, mesh.y))
    whole = mesh.kind != "cloud" and min(u.shape) > 1 and np.isfinite(u + v).all()
    if whole and not (view.jumps(u, 0).any() or view.jumps(u, 1).any()):
        cells = Cells(_corners(u), _corners(v), np.arange(u.size).reshape(u.shape))
    else:
        cells = _raster(mesh, view, u, v)
    if isinstance(view, LonLat):
        return Cells(cells.u, np.clip(cells.v, -90, 90), cells.point)
    return cells


def _corners(centres: Array) -> Array:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def _raster(mesh: Mesh, view: View, u: Array, v: Array) -> Cells:
    placed = np.flatnonzero(np.isfinite(u + v))
    x, y = (np.broadcast_to(part, mesh.shape).ravel()[placed] for part in (mesh.x, mesh.y))
    tree = scipy.spatial.KDTree(_in_space(mesh, x, y), balanced_tree=False)
    corner_u, corner_v = _pixel_corners(view, u.ravel()[placed], v.ravel()[placed])
    centres = view.unproject(*((c[1:, 1:] + c[:-1, :-1]) / 2 for c in (corner_u, corner_v)))
    reach = _reach(mesh, tree, placed)
    distance, nearest = tree.query(_in_space(mesh, *centres), distance_upper_bound=reach.max())
    covered = distance <= np.append(reach, 0)[nearest]
    return Cells(corner_u, corner_v, np.where(covered, np.append(placed, -1)[nearest], -1))


def _in_space(mesh: Mesh, x: Array, y: Array) -> Array:
    return mesh.radius * unit_vectors(x, y) if mesh.spherical else np.stack([x, y], axis=-1)


def _reach(mesh: Mesh, tree: "scipy.spatial.KDTree", placed: Ints) -> Array:
    """How far each point's cell extends, in km: a little more than to its corners."""
    if mesh.kind == "cloud":
        reach = 0.8 * tree.query(tree.data, k=[min(8, tree.n)])[0][:, 0]
        # A lone station must not colour all the land around it.
        return np.minimum(reach, 2 * np.quantile(reach, 0.9))
    dx, dy = (np.broadcast_to(mesh.distance(*step), mesh.shape) for step in ((0, 1), (1, 0)))
    dx = np.pad(dx[:, :-1], ((0, 0), (0, 1)), "edge") if mesh.shape[1] > 1 else dy
    dy = np.pad(dy[:-1], ((0, 1), (0, 0)), "edge") if mesh.shape[0] > 1 else dx
    return np.nan_to_num(0.6 * np.hypot(dx, dy), nan=mesh.spacing()).ravel()[placed]


def _pixel_corners(view: View, u: Array, v: Array) -> tuple[Array, Array]:
    margin = max(np.ptp(u), np.ptp(v)) / np.sqrt(u.size) / 2
    left, right, bottom, top = (
        u.min() - margin,
        u.max() + margin,
        v.min() - margin,
        v.max() + margin,
    )
    if isinstance(view, LonLat):
        left, right = max(left, view.west), min(right, view.west + 360)
    columns = np.sqrt(_PIXELS * (right - left) / ((top - bottom) * view.aspect(v)))
    columns = int(np.clip(columns, 100, _PIXELS / 100))
    corner_u, corner_v = np.meshgrid(
        np.linspace(left, right, columns + 1), np.linspace(bottom, top, _PIXELS // columns + 1)
    )
    return corner_u, corner_v
