"""Eulerian transport: fifth-order upwind differences and a third-order Runge-Kutta step.

Beside land and edges the stencil repeats the last value at sea. Near a pole the columns crowd
together, and their spacing would shrink the time step without limit, so those rows are
semi-Lagrangian.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from xlscale.arrays import Array, Bools
from xlscale.jit import kernel
from xlscale.pkf.flow import POLAR_TANGENT, Flow
from xlscale.pkf.lagrangian import Lagrangian
from xlscale.pkf.lattice import GHOSTS

# Each stage of Shu and Osher's scheme is a mean of the start and a forward step, so whatever keeps
# the forward step positive keeps the whole step positive. These are the weights of the start.
_STAGES = (0.0, 3 / 4, 1 / 3)

Stencil = tuple[float, float, float, float, float, float, float]


@dataclass(frozen=True)
class Eulerian:
    """One step of a flow on the fixed grid."""

    flow: Flow
    dt: float
    polar_rows: Bools
    polar: Lagrangian | None

    @classmethod
    def along(cls, flow: Flow, dt: float) -> "Eulerian":
        """Prepare a step of `dt` seconds, in which the flow crosses at most one cell."""
        rows = flow.lattice.rows_beyond(POLAR_TANGENT)
        return cls(flow, dt, rows, Lagrangian.along(flow, dt) if rows.any() else None)

    def carry(self, values: Array) -> Array:
        """Transport a stack of scalars (n, ny, nx)."""
        return self._step(values, self.polar.carry(values) if self.polar else values, False)

    def carry_statistics(self, values: Array) -> Array:
        """Transport the variance and the tensor (4, ny, nx), and keep both positive."""
        arrived = self.polar.carry_statistics(values) if self.polar else values
        return self._step(values, arrived, True)

    def _step(self, start: Array, arrived: Array, statistics: bool) -> Array:
        lattice, rows = self.flow.lattice, self.polar_rows
        stage, elapsed = start, 0.0
        for weight in _STAGES:
            padded, stage = lattice.padded(stage, repeat_edges=False), np.empty_like(start)
            arguments = padded, self.flow.velocity, self.dt, statistics, start, weight, stage
            lattice.over_rows(partial(_stage, *arguments))
            elapsed = (1 - weight) * (elapsed + 1)
            stage[:, rows] = (1 - elapsed) * start[:, rows] + elapsed * arrived[:, rows]
        return stage


@kernel
def _seven(flat: Array, point: np.uint64, stride: np.uint64) -> Stencil:
    two, three = stride + stride, stride + stride + stride
    return (
        flat[point - three],
        flat[point - two],
        flat[point - stride],
        flat[point],
        flat[point + stride],
        flat[point + two],
        flat[point + three],
    )


@kernel
def _at_sea(q: Stencil) -> Stencil:
    """A stencil in which land, and whatever lies behind it, repeats the last value at sea."""
    before1 = q[3] if math.isnan(q[2]) else q[2]
    before2 = before1 if math.isnan(q[2] + q[1]) else q[1]
    before3 = before2 if math.isnan(q[2] + q[1] + q[0]) else q[0]
    after1 = q[3] if math.isnan(q[4]) else q[4]
    after2 = after1 if math.isnan(q[4] + q[5]) else q[5]
    after3 = after2 if math.isnan(q[4] + q[5] + q[6]) else q[6]
    return before3, before2, before1, q[3], after1, after2, after3


@kernel
def _fifth_order(q: Stencil, cells: float) -> float:
    """What a wind of so many `cells` takes from a value: nothing, if it comes from land."""
    inflow = math.isnan(q[2] if cells > 0 else q[4])
    q = _at_sea(q)
    centred = 45 * (q[4] - q[2]) - 9 * (q[5] - q[1]) + (q[6] - q[0])
    damping = 20 * q[3] - 15 * (q[4] + q[2]) + 6 * (q[5] + q[1]) - (q[6] + q[0])
    return 0.0 if inflow else (cells * centred + abs(cells) * damping) * (1 / 60)


@kernel
def _first_order(padded: Array, n: int, j: int, i: int, rows: float, columns: float) -> float:
    """One value after a first-order forward step: a mean of it and its upwind neighbours."""
    y, x = j + GHOSTS, i + GHOSTS
    here = padded[n, y, x]
    along_y = padded[n, y - 1 if rows > 0 else y + 1, x]
    along_x = padded[n, y, x - 1 if columns > 0 else x + 1]
    cells = max(1.0, abs(rows) + abs(columns))
    share_y, share_x = abs(rows) / cells, abs(columns) / cells
    return (
        max(1 - share_y - share_x, 0.0) * here
        + share_y * (here if math.isnan(along_y) else along_y)
        + share_x * (here if math.isnan(along_x) else along_x)
    )


@kernel
def _forward(padded: Array, velocity: Array, dt: float, out: Array, j: int) -> None:
    """A fifth-order forward step of one row."""
    nx, width, one = out.shape[2], np.uint64(padded.shape[2]), np.uint64(1)
    first = np.uint64((j + GHOSTS) * padded.shape[2] + GHOSTS)
    rows, columns = velocity[0, j], velocity[1, j]
    for n in range(len(out)):
        plane, moved = padded[n].ravel(), out[n, j]
        for i in range(nx):
            point = first + np.uint64(i)
            moved[i] = (
                plane[point]
                - _fifth_order(_seven(plane, point, width), rows[i] * dt)
                - _fifth_order(_seven(plane, point, one), columns[i] * dt)
            )


@kernel
def _turn_and_limit(padded: Array, velocity: Array, dt: float, out: Array, j: int) -> None:
    """Turn a row's tensors against the frame, and take first order where over half was lost."""
    for i in range(out.shape[2]):
        y, x = j + GHOSTS, i + GHOSTS
        xx, xy, yy, twist = (
            padded[1, y, x],
            padded[2, y, x],
            padded[3, y, x],
            velocity[2, j, i] * dt,
        )
        out[1, j, i] += 2 * twist * xy
        out[2, j, i] -= twist * (xx - yy)
        out[3, j, i] -= 2 * twist * xy
        spare_xx, spare_xy, spare_yy = (
            2 * out[1, j, i] - xx,
            2 * out[2, j, i] - xy,
            2 * out[3, j, i] - yy,
        )
        first = 0 if 2 * out[0, j, i] < padded[0, y, x] else 1
        last = 4 if spare_xx <= 0 or spare_xx * spare_yy <= spare_xy * spare_xy else 1
        for n in range(first, last):
            out[n, j, i] = _first_order(
                padded, n, j, i, velocity[0, j, i] * dt, velocity[1, j, i] * dt
            )


@kernel
def _stage(
    padded: Array,
    velocity: Array,
    dt: float,
    statistics: bool,
    initial: Array,
    weight: float,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """The mean of the `initial` values, with their `weight`, and a forward step."""
    for j in range(start, stop):
        _forward(padded, velocity, dt, out, j)
        if statistics:
            _turn_and_limit(padded, velocity, dt, out, j)
        for n in range(len(out)):
            for i in range(out.shape[2]):
                out[n, j, i] = weight * initial[n, j, i] + (1 - weight) * out[n, j, i]
