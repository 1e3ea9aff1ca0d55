"""A grid as the pair counters see it: Cartesian points, and the regularity that saves work."""

import functools
from dataclasses import dataclass

import numpy as np

from xlscale.arrays import Array, Ints
from xlscale.grids import Mesh
from xlscale.variograms import kernels
from xlscale.variograms.rules import Space

# Spacing is uniform if it varies by no more than this part of its mean, from least to greatest.
UNIFORM = 0.06

# Points of a grid that are closer than this part of its spacing, as on a pole row, are one point.
COINCIDENT = 1e-6


def cartesian(x: Array, y: Array, space: Space) -> Array:
    """Points (3, ...) from positions on a plane, or from degrees of longitude and latitude."""
    points = np.zeros((3, *np.broadcast_shapes(x.shape, y.shape)))
    if space.radius:
        lon, lat = np.radians(x), np.radians(y)
        ring = space.radius * np.cos(lat)
        np.multiply(ring, np.cos(lon), out=points[0])
        np.multiply(ring, np.sin(lon), out=points[1])
        points[2] = space.radius * np.sin(lat)
    else:
        points[0], points[1] = x, y
    return points


def flat(points: Array) -> Array:
    """Points (3, ...) as the contiguous, writable (3, n) that the kernels are compiled for."""
    points = np.ascontiguousarray(points).reshape(len(points), -1)
    return points if points.flags.writeable else points.copy()


def evenly_spaced(axis: Array, period: float) -> Array | None:
    """`axis` without its rounding errors if its steps are all equal, and else None."""
    if axis.size < 2 or not np.isfinite(axis).all():
        return None
    step = (axis[-1] - axis[0]) / (axis.size - 1)
    if period:
        step = np.copysign(period / axis.size, step)
    even = axis[0] + step * np.arange(axis.size)
    # Many files hold their coordinates in single precision.
    allowed = min(4 * float(np.finfo(np.float32).eps) * np.abs(axis).max(), 0.01 * abs(step))
    return even if np.abs(even - axis).max() <= allowed else None


@dataclass(frozen=True)
class Lines:
    """The grid's lines along one axis.

    `points` is (3, line, n), with one line if all are alike. On `even` lines the distance depends
    on the shift alone. `transposed` lines run along y.
    """

    points: Array
    space: Space
    periodic: bool
    even: bool
    transposed: bool = False

    @property
    def size(self) -> int:
        """The number of points on a line."""
        return self.points.shape[2]

    def separations(self, shift: int) -> Array:
        """Distances (line, start) at a shift, from the first point alone if the lines are even."""
        starts = min(1, self.size - shift) if self.even else self.size - shift
        a, b = self.points[:, :, :starts], self.points[:, :, shift : shift + starts]
        return kernels.distances(flat(a), flat(b), self.space).reshape(a.shape[1:])

    @functools.cached_property
    def steps(self) -> tuple[float, float, float, float]:
        """The least, median, mean and greatest distance between neighbours, or NaN without any."""
        steps = self.separations(1).ravel()
        steps = steps[steps > COINCIDENT * np.fmax.reduce(steps, initial=0)]
        if not steps.size:
            return (np.nan,) * 4
        return float(steps.min()), float(np.median(steps)), float(steps.mean()), float(steps.max())

    @property
    def spacing(self) -> float:
        """The typical distance between neighbours."""
        return self.steps[1]

    @property
    def uniform(self) -> bool:
        """Whether the spacing is the same everywhere, to a few percent."""
        least, _, mean, greatest = self.steps
        return not greatest - least > UNIFORM * mean

    def oriented(self, values: Array) -> Array:
        """Snapshots (snapshot, y, x) as (snapshot, line, n)."""
        return values.swapaxes(1, 2) if self.transposed else values


def levels_as_lines(levels: Array) -> Lines:
    """A vertical coordinate as one straight line."""
    even = evenly_spaced(levels, 0)
    points = cartesian((levels if even is None else even)[None], np.zeros((1, 1)), Space())
    return Lines(points, Space(), periodic=False, even=even is not None)


@dataclass(frozen=True)
class Lattice:
    """The mean steps (east, north) along a grid's x and y axes.

    `aligned` says that the axes point the same way everywhere, to a few degrees.
    """

    step_x: Array
    step_y: Array
    aligned: bool

    def displacement(self, dj: Ints, di: Ints) -> Array:
        """(east, north) of whole-cell shifts."""
        return np.multiply.outer(self.step_x, di) + np.multiply.outer(self.step_y, dj)


class Geometry:
    """A mesh in the unit of length that the caller wants, `scale` to the km."""

    def __init__(self, mesh: Mesh, scale: float) -> None:
        self.mesh = mesh
        if mesh.spherical:
            self.space = Space(radius=mesh.radius * scale)
            self.x, self.y = mesh.x, mesh.y
        else:
            period_y, period_x = (scale * (period or 0.0) for period in mesh.period)
            self.space = Space(0.0, period_x, period_y)
            self.x, self.y = mesh.x * scale, mesh.y * scale
        self.scale = scale
        ny, nx = mesh.shape
        self.separable = mesh.kind != "cloud" and (self.x.shape, self.y.shape) == ((1, nx), (ny, 1))

    @functools.cached_property
    def points(self) -> Array:
        """Every point, as (3, y, x)."""
        points = cartesian(self.x, self.y, self.space)
        shape = (3, *self.mesh.shape)
        return points if points.shape == shape else np.broadcast_to(points, shape)

    @functools.cached_property
    def located(self) -> tuple[Array, Ints]:
        """The points (3, n) that have a position, and their indices in a flattened snapshot."""
        points = flat(self.points)
        indices = np.flatnonzero(np.isfinite(points).all(axis=0))
        return points.take(indices, axis=1), indices

    @functools.cached_property
    def even_x(self) -> Array | None:
        """The x axis of a separable grid, if it is evenly spaced."""
        if not self.separable:
            return None
        period = 360.0 * self.mesh.periodic[1] if self.space.radius else self.space.period_x
        return evenly_spaced(self.x[0], period)

    def _for_axis(self, axis: int) -> Array:
        """The points for lines along x (0) or y (1). Summed widths hold along their own alone."""
        return self.points * np.eye(3)[axis, :, None, None] if self.mesh.summed else self.points

    @functools.cached_property
    def rows(self) -> Lines:
        """The lines along x."""
        even = self.even_x
        if self.separable:
            x = self.x if even is None else even[None]
            points = cartesian(x, self.y if self.space.radius else self.y[:1], self.space)
        else:
            points = self._for_axis(0)
        return Lines(points, self.space, self.mesh.periodic[1], even is not None)

    @functools.cached_property
    def columns(self) -> Lines:
        """The lines along y."""
        even = evenly_spaced(self.y[:, 0], self.space.period_y) if self.separable else None
        if self.separable:
            points = cartesian(self.x[:, :1], self.y.T if even is None else even[None], self.space)
        else:
            points = np.ascontiguousarray(self._for_axis(1).swapaxes(1, 2))
        return Lines(points, self.space, self.mesh.periodic[0], even is not None, transposed=True)

    @property
    def axes(self) -> list[Lines]:
        """The lines along each axis that has neighbours."""
        return [lines for lines in (self.rows, self.columns) if lines.spacing > 0]

    @property
    def spacing(self) -> float:
        """The typical distance between neighbours, along the axis where it is least."""
        return min(lines.spacing for lines in self.axes)

    @property
    def uniform(self) -> bool:
        """Whether each axis has one spacing, to a few percent."""
        return self.mesh.kind != "cloud" and self.rows.uniform and self.columns.uniform

    @property
    def regular(self) -> bool:
        """Whether each shift has exactly one length and one angle."""
        return not self.space.radius and self.rows.even and self.columns.even

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The mean steps. Only a 2-D grid has them."""
        if self.mesh.summed:
            step_x, step_y = np.diag([self.rows.steps[2], self.columns.steps[2]])
            return Lattice(step_x, step_y, aligned=True)
        # Headings change slowly, so a few dozen rows and columns tell their mean and their drift.
        j, i = np.ix_(*(np.linspace(0, n - 2, min(n - 1, 64), dtype=int) for n in self.mesh.shape))
        corner = flat(self.points[:, j, i])
        along_x, along_y = (
            np.array([1, 1j]) @ kernels.headings(corner, flat(neighbour), self.space)
            for neighbour in (self.points[:, j, i + 1], self.points[:, j + 1, i])
        )
        known = (along_x != 0) & (along_y != 0) & np.isfinite(along_x + along_y)
        along_x, along_y = along_x[known], along_y[known]
        heading = np.angle(along_x.sum())
        # The angle between the axes is averaged on its own, since both may turn, as round a pole.
        between = np.angle(np.vdot(along_x, along_y))
        drift = np.abs(np.angle(along_x * np.exp(-1j * heading))).max(initial=0)
        step_x = self.rows.steps[2] * np.array([np.cos(heading), np.sin(heading)])
        step_y = self.columns.steps[2] * np.array(
            [np.cos(heading + between), np.sin(heading + between)]
        )
        return Lattice(step_x, step_y, aligned=bool(drift <= UNIFORM))

    def trend_basis(self) -> Array:
        """The coordinates (term, point) in which a plane is fitted."""
        x, y = self.x, self.y
        if self.space.radius and not self.separable:
            x = (x - np.angle(np.nansum(np.exp(1j * np.radians(x))), deg=True) + 180) % 360
            if np.nanmax(x) - np.nanmin(x) >= 180:  # Longitude is no coordinate round a pole.
                return flat(self.points)
        # A slope along an axis that wraps would put a jump at the seam.
        terms = [axis for axis, wraps in zip((y, x), self.mesh.periodic, strict=True) if not wraps]
        shape = self.mesh.shape
        return np.reshape([np.broadcast_to(term, shape) for term in terms], (-1, np.prod(shape)))
