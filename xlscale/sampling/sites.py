"""The positions and areas of a mesh's points, in the form that local averages need."""

import functools
import math
import weakref
from dataclasses import dataclass

import numpy as np

from xlscale.arrays import Array
from xlscale.grids import Mesh
from xlscale.grids.sphere import unit_vectors

BLOCK = 3


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One coordinate of every point, in km, as an array that broadcasts to the mesh."""

    values: Array
    period: float | None

    @functools.cached_property
    def offsets(self) -> Array:
        """The km from the start of the domain, which may straddle the seam of a period."""
        values = self.values - self.values.flat[np.argmax(np.isfinite(self.values))]
        if self.period:
            values = (values + self.period / 2) % self.period
        return values - np.nanmin(values)

    @functools.cached_property
    def span(self) -> float:
        """The extent of the domain."""
        return float(np.nanmax(self.offsets))

    @functools.cached_property
    def distinct(self) -> Array | None:
        """The values that occur, in order. None where they vary along both axes."""
        if min(self.values.shape) > 1:
            return None
        return np.unique(self.values[np.isfinite(self.values)])

    @functools.cached_property
    def even_step(self) -> float | None:
        """The step, if this is an evenly spaced axis along the mesh's rows."""
        rows, count = self.values.shape
        if rows > 1 or count < 2:
            return None
        line = np.unwrap(self.values[0], period=self.period) if self.period else self.values[0]
        even, step = np.linspace(line[0], line[-1], count, retstep=True)
        return abs(float(step)) if np.abs(line - even).max() < 0.01 * abs(step) else None


@dataclass(frozen=True, eq=False)
class Sites:
    """Points on a plane, or on a sphere, where x and y are longitude and latitude times `sphere`.

    `sphere` is the sphere's radius, and `spacing` the typical km between neighbours.
    """

    y: Coordinate
    x: Coordinate
    shape: tuple[int, int]
    sphere: float | None
    spacing: float

    @classmethod
    def of(cls, mesh: Mesh) -> "Sites":
        """The points of a mesh."""
        if not mesh.spherical:
            y, x = Coordinate(mesh.y, mesh.period[0]), Coordinate(mesh.x, mesh.period[1])
            return cls(y, x, mesh.shape, None, mesh.spacing())
        degree = mesh.radius * math.pi / 180
        y, x = Coordinate(mesh.y * degree, None), Coordinate(mesh.x * degree, 360 * degree)
        return cls(y, x, mesh.shape, mesh.radius, mesh.spacing())

    @functools.cached_property
    def shrinkage(self) -> tuple[float, float]:
        """The least and the greatest true length of a unit of x: cos(latitude) on a sphere."""
        if self.sphere is None:
            return 1.0, 1.0
        latitude = np.abs(self.y.values) / self.sphere
        least, greatest = np.maximum(np.cos([np.nanmax(latitude), np.nanmin(latitude)]), 1e-12)
        return float(least), float(greatest)

    @property
    def extent(self) -> float:
        """The size of the domain along its longer side."""
        return max(self.y.span, self.x.span * self.shrinkage[1])

    def points(self) -> Array:
        """Cartesian km, one row for each point. On a periodic plane they lie within the period."""
        if self.sphere is None:
            axes = (np.broadcast_to(axis.offsets, self.shape).ravel() for axis in (self.y, self.x))
            return np.column_stack(list(axes))
        lon, lat = (np.degrees(axis.values / self.sphere) for axis in (self.x, self.y))
        vectors = np.broadcast_to(unit_vectors(lon, lat), (*self.shape, 3))
        return self.sphere * vectors.reshape(-1, 3)

    def coarsened(self) -> "Sites":
        """The middle points of the blocks that `block_sums` adds up."""
        y, x = (Coordinate(_middles(axis.values), axis.period) for axis in (self.y, self.x))
        ny, nx = (size // BLOCK for size in self.shape)
        return Sites(y, x, (ny, nx), self.sphere, self.spacing * BLOCK)


def _middles(values: Array) -> Array:
    rows, columns = (
        slice(BLOCK // 2, size - size % BLOCK, BLOCK) if size > 1 else slice(None)
        for size in values.shape
    )
    return values[rows, columns]


def block_sums(values: Array) -> Array:
    """Sums over square blocks of points. Rows and columns that fill no block are left out."""
    ny, nx = (size - size % BLOCK for size in values.shape)
    rows = values[:ny, :nx].reshape(-1, BLOCK, nx).sum(axis=1)
    return functools.reduce(np.add, (rows[:, start::BLOCK] for start in range(BLOCK)))


_KNOWN: weakref.WeakKeyDictionary[Mesh, tuple[Sites, Array]] = weakref.WeakKeyDictionary()


def survey(mesh: Mesh) -> tuple[Sites, Array]:
    """The points of a mesh and their areas, worked out once for all its planes.

    A point whose area is unknown counts for next to nothing.
    """
    if mesh not in _KNOWN:
        area = mesh.area()
        known = area > 0
        area = np.where(known, area, 1e-3 * area[known].min() if known.any() else 1.0)
        _KNOWN[mesh] = Sites.of(mesh), area
    return _KNOWN[mesh]
