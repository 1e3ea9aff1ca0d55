"""Semi-Lagrangian transport: each point takes the values at the start of its trajectory.

Land is NaN, so a stencil that touches it shows in the result and is replaced by a shorter one.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from xlscale.arrays import Array, Bools
from xlscale.jit import kernel
from xlscale.pkf.flow import Flow
from xlscale.pkf.lattice import GHOSTS, Lattice

# A trajectory is straight enough in index space while the frame twists by less than this.
_LARGEST_TWIST = 0.03
_MIDPOINT_ITERATIONS = 2

Weights = tuple[float, float, float, float]


@dataclass(frozen=True)
class Lagrangian:
    """One step's trajectories.

    `departure` is (ny, nx, 3): the fractional row and column where each trajectory began, and the
    tangent of the angle that a vector gains on the way.
    """

    lattice: Lattice
    departure: Array

    @classmethod
    def along(cls, flow: Flow, dt: float) -> "Lagrangian":
        """Trace the trajectories back for `dt` seconds, by the midpoint rule."""
        lattice = flow.lattice
        ny, nx = lattice.mesh.shape
        wraps_y, wraps_x = lattice.mesh.periodic
        departure = np.empty((ny, nx, 3))
        velocity = lattice.padded(flow.velocity)
        coasts = bool(np.isnan(flow.wind[0]).any())
        lattice.over_rows(partial(_trace, velocity, dt, wraps_y, wraps_x, coasts, departure))
        if lattice.latitudes is not None:
            fastest = max(
                np.fmax.reduce(flow.wind, axis=None), -np.fmin.reduce(flow.wind, axis=None)
            )
            arc = max(fastest * dt / lattice.mesh.radius, 1e-9)
            rows = lattice.rows_beyond(_LARGEST_TWIST / arc)
            if rows.any():
                departure[rows] = _trace_on_sphere(flow, dt, rows, arc)
        return cls(lattice, departure)

    def carry(self, values: Array) -> Array:
        """Transport a stack of scalars (n, ny, nx)."""
        out = np.empty_like(values)
        self.lattice.over_rows(partial(_carry, self.lattice.padded(values), self.departure, out))
        return out

    def carry_statistics(self, values: Array) -> Array:
        """Transport the variance and the tensor (4, ny, nx), and keep both positive."""
        out = np.empty_like(values)
        padded = self.lattice.padded(values)
        self.lattice.over_rows(partial(_carry_statistics, padded, self.departure, out))
        return out


def _cartesian_wind(flow: Flow, rows: Bools) -> Array:
    """The wind along the axes of space, (3, ny, nx). It is zero but in the `rows`."""
    mesh = flow.lattice.mesh
    lon, lat = np.radians(mesh.x), np.radians(mesh.y[rows])
    (u, v), out = flow.wind[:, rows], np.zeros((3, *mesh.shape))
    inward = v * np.sin(lat)
    out[0, rows] = -u * np.sin(lon) - inward * np.cos(lon)
    out[1, rows] = u * np.cos(lon) - inward * np.sin(lon)
    out[2, rows] = v * np.cos(lat)
    return out


def _trace_on_sphere(flow: Flow, dt: float, rows: Bools, arc: float) -> Array:
    """Departures along great circles, for rows where the coordinates bend too fast.

    No component of the wind covers more than `arc` radians in the step.
    """
    lattice, latitudes = flow.lattice, flow.lattice.latitudes
    assert latitudes is not None
    lon, lat = np.radians(lattice.mesh.x), latitudes[rows, None]
    slack = arc + 2 * np.abs(np.diff(latitudes)).max(initial=0)
    cartesian = _cartesian_wind(flow, (np.abs(latitudes - lat) <= slack).any(axis=0))
    padded, reach = lattice.padded(cartesian), dt / (2 * lattice.mesh.radius)
    arrival = np.stack(
        np.broadcast_arrays(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
    )
    wind = np.ascontiguousarray(np.nan_to_num(cartesian[:, rows]))
    for _ in range(_MIDPOINT_ITERATIONS):
        _resample(padded, *lattice.index_of(*_angles(arrival - reach * wind)), wind)
    middle = arrival - reach * wind
    start = middle * (2 * (arrival * middle).sum(axis=0) / (middle**2).sum(axis=0)) - arrival
    start_lon, start_lat = _angles(start)
    # Carried along a great circle a vector turns by -2 atan(across / along). Half a turn is the
    # same to a tensor, so the pole of the tangent does no harm.
    across = np.sin((lon - start_lon) / 2) * np.sin((lat + start_lat) / 2)
    along = np.cos((lon - start_lon) / 2) * np.cos((lat - start_lat) / 2)
    turn = np.tan(-2 * np.arctan2(across, along))
    return np.stack([*lattice.index_of(start_lon, start_lat), turn], axis=-1)


def _angles(vectors: Array) -> tuple[Array, Array]:
    x, y, z = vectors
    return np.arctan2(y, x), np.arctan2(z, np.sqrt(x * x + y * y))


@kernel
def _cell(index: float) -> tuple[np.uint64, float]:
    """The padded index at or below a fractional one, and the fraction left over."""
    # Unsigned indices spare Numba a test for negative ones at every access.
    below = np.uint64(index + GHOSTS)
    return below, index + GHOSTS - below


@kernel
def _linear(values: Array, n: int, row: float, column: float, otherwise: float) -> float:
    """Bilinear interpolation from the corners that are not land, if there are any."""
    (j, y), (i, x), one = _cell(row), _cell(column), np.uint64(1)
    corners = (
        values[n, j, i],
        values[n, j, i + one],
        values[n, j + one, i],
        values[n, j + one, i + one],
    )
    weights = (1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x
    total = _dot(weights, corners)
    if not math.isnan(total):
        return total
    total = share = 0.0
    for corner in range(4):
        if not math.isnan(corners[corner]):
            total += weights[corner] * corners[corner]
            share += weights[corner]
    return total / share if share > 1e-9 else otherwise


@kernel
def _dot(weights: Weights, values: Weights) -> float:
    return (weights[0] * values[0] + weights[1] * values[1]) + (
        weights[2] * values[2] + weights[3] * values[3]
    )


@kernel
def _cubic_weights(t: float) -> Weights:
    inner, outer = (t + 1) * (t - 2) / 2, t * (t - 1) * (1 / 6)
    return outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)


@kernel
def _four(flat: Array, first: np.uint64) -> Weights:
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    return flat[first], flat[first + one], flat[first + two], flat[first + three]


@kernel
def _cubic(padded: Array, departure: Array, out: Array, j: int) -> None:
    """Bicubic Lagrange interpolation to one row. All the planes share the weights."""
    nx, width = out.shape[2], np.uint64(padded.shape[2])
    corners, weights = np.empty(nx, np.uint64), np.empty((nx, 8))
    for i in range(nx):
        (row, y), (column, x) = _cell(departure[j, i, 0] - 1), _cell(departure[j, i, 1] - 1)
        corners[i] = row * width + column
        weights[i, 0], weights[i, 1], weights[i, 2], weights[i, 3] = _cubic_weights(x)
        weights[i, 4], weights[i, 5], weights[i, 6], weights[i, 7] = _cubic_weights(y)
    flat_weights = weights.ravel()
    for n in range(len(out)):
        plane = padded[n].ravel()
        for i in range(nx):
            corner, across = corners[i], _four(flat_weights, np.uint64(8 * i))
            rows = (
                _dot(across, _four(plane, corner)),
                _dot(across, _four(plane, corner + width)),
                _dot(across, _four(plane, corner + width + width)),
                _dot(across, _four(plane, corner + width + width + width)),
            )
            out[n, j, i] = _dot(_four(flat_weights, np.uint64(8 * i + 4)), rows)


@kernel
def _resample(padded: Array, rows: Array, columns: Array, out: Array) -> None:
    for n in range(len(out)):
        for j in range(out.shape[1]):
            for i in range(out.shape[2]):
                out[n, j, i] = _linear(padded, n, rows[j, i], columns[j, i], out[n, j, i])


@kernel
def _inside(index: float, size: int, wraps: bool) -> float:
    if 0 <= index <= size - 1:
        return index
    return index % size if wraps else min(max(index, 0.0), size - 1.0)


@kernel
def _trace(
    velocity: Array,
    dt: float,
    wraps_y: bool,
    wraps_x: bool,
    coasts: bool,
    departure: Array,
    start: int,
    stop: int,
) -> None:
    ny, nx = departure.shape[0], departure.shape[1]
    speeds = np.empty((3, nx))
    for j in range(start, stop):
        for n in range(3):
            for i in range(nx):
                speeds[n, i] = velocity[n, j + GHOSTS, i + GHOSTS]
        # A pass for each iteration lets the processor overlap the work on neighbouring points.
        for _ in range(_MIDPOINT_ITERATIONS):
            for i in range(nx):
                if not math.isnan(speeds[0, i]):
                    row = _inside(j - speeds[0, i] * dt / 2, ny, wraps_y)
                    column = _inside(i - speeds[1, i] * dt / 2, nx, wraps_x)
                    for n in range(3):
                        speeds[n, i] = _linear(velocity, n, row, column, speeds[n, i])
        for i in range(nx):
            rows, columns, turn = -speeds[0, i] * dt, -speeds[1, i] * dt, -speeds[2, i] * dt
            if math.isnan(rows):
                rows = columns = turn = 0.0
            share = _at_sea(velocity, j, i, rows, columns, wraps_y, wraps_x) if coasts else 1.0
            departure[j, i, 0] = _inside(j + share * rows, ny, wraps_y)
            departure[j, i, 1] = _inside(i + share * columns, nx, wraps_x)
            departure[j, i, 2] = share * turn * (1 + (share * turn) ** 2 / 3)


@kernel
def _at_sea(
    velocity: Array, j: int, i: int, rows: float, columns: float, wraps_y: bool, wraps_x: bool
) -> float:
    """The share of a path from (j, i) that is travelled before it meets land."""
    ny, nx = velocity.shape[1] - 2 * GHOSTS, velocity.shape[2] - 2 * GHOSTS
    strides = math.ceil(2 * max(abs(rows), abs(columns)))
    for stride in range(1, strides):
        share = stride / strides
        row = _cell(_inside(j + share * rows, ny, wraps_y) + 0.5)[0]
        column = _cell(_inside(i + share * columns, nx, wraps_x) + 0.5)[0]
        if math.isnan(velocity[0, row, column]):
            return share
    return 1.0


@kernel
def _make_linear(padded: Array, departure: Array, out: Array, n: int, j: int, i: int) -> None:
    """Replace one value by the linear one. Land stays land."""
    own = padded[n, j + GHOSTS, i + GHOSTS]
    row, column = departure[j, i, 0], departure[j, i, 1]
    out[n, j, i] = own if math.isnan(own) else _linear(padded, n, row, column, own)


@kernel
def _carry(padded: Array, departure: Array, out: Array, start: int, stop: int) -> None:
    for j in range(start, stop):
        _cubic(padded, departure, out, j)
        for n in range(len(out)):
            for i in range(out.shape[2]):
                if math.isnan(out[n, j, i]):
                    _make_linear(padded, departure, out, n, j, i)


@kernel
def _carry_statistics(padded: Array, departure: Array, out: Array, start: int, stop: int) -> None:
    """Cubic interpolation, but linear where that leaves under half of the nearest point's value.

    For a tensor that means in any direction. Linear interpolation keeps it positive definite.
    """
    for j in range(start, stop):
        _cubic(padded, departure, out, j)
        for i in range(out.shape[2]):
            y, x = _cell(departure[j, i, 0] + 0.5)[0], _cell(departure[j, i, 1] + 0.5)[0]
            first = 1 if 2 * out[0, j, i] >= padded[0, y, x] else 0
            spare_xx = 2 * out[1, j, i] - padded[1, y, x]
            spare_xy = 2 * out[2, j, i] - padded[2, y, x]
            spare_yy = 2 * out[3, j, i] - padded[3, y, x]
            last = 1 if spare_xx > 0 and spare_xx * spare_yy > spare_xy * spare_xy else 4
            for n in range(first, last):
                _make_linear(padded, departure, out, n, j, i)
            xx, xy, yy, tangent = out[1, j, i], out[2, j, i], out[3, j, i], departure[j, i, 2]
            change = tangent / (1 + tangent * tangent)
            gap = change * (tangent * (xx - yy) + 2 * xy)
            out[1, j, i], out[3, j, i] = xx - gap, yy + gap
            out[2, j, i] = xy + change * (xx - yy - 2 * tangent * xy)
