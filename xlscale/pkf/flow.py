"""The wind at one instant, in the forms that transport and deformation need."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xlscale.arrays import Array, Bools
from xlscale.jit import kernel
from xlscale.pkf.lattice import GHOSTS, Lattice

# Poleward of 70° the columns crowd too closely for their spacing to set the time step.
POLAR_TANGENT = math.tan(math.radians(70))


class Rates(NamedTuple):
    """The fastest changes that a flow makes, per second.

    `crossing` is in cells, summed over both axes. `strain` is the norm of ∇u, and `folding` its
    largest eigenvalue in size: trajectories can cross in a step longer than 1 / folding.
    """

    crossing: float
    strain: float
    folding: float


@dataclass(frozen=True)
class Flow:
    """A wind on a lattice. Every array is a stack of planes, NaN on land.

    Attributes
    ----------
    wind
        km/s along the two axes of the lattice's frame.
    velocity
        Rows and columns crossed per second, and the radians per second that the frame twists.
    gradient
        The covariant ∇u per second: ∂u/∂x, ∂u/∂y, ∂v/∂x, ∂v/∂y.
    """

    lattice: Lattice
    wind: Array
    velocity: Array
    gradient: Array
    rates: Rates

    @classmethod
    def of(cls, lattice: Lattice, wind: Array) -> "Flow":
        """The flow of a `wind` (2, ny, nx) in km/s toward east and north, which it takes over."""
        if lattice.turn.any():
            cos, sin = np.cos(lattice.turn), np.sin(lattice.turn)
            wind = np.stack([cos * wind[0] + sin * wind[1], cos * wind[1] - sin * wind[0]])
        if lattice.line:
            wind[1] *= 0
        ny, nx = lattice.mesh.shape
        velocity, gradient = np.empty((3, ny, nx)), np.empty((4, ny, nx))
        padded = lattice.padded(wind, sign=-1, repeat_edges=False)
        lattice.over_rows(partial(_differentiate, padded, lattice.metric, velocity, gradient))
        for pole, beside in lattice.pole_rows:
            ring = gradient[:, beside]
            gradient[:, pole] = np.nan_to_num((ring + np.roll(ring, nx // 2, axis=-1)) / 2)
        polar = lattice.rows_beyond(POLAR_TANGENT)
        rates = lattice.over_rows(partial(_rates, wind, lattice.metric, velocity, gradient, polar))
        return cls(lattice, wind, velocity, gradient, Rates(*np.max(rates, axis=0)))


@kernel
def _slope(before: float, here: float, after: float) -> float:
    """A centred difference, or a one-sided one beside land and edges."""
    if math.isnan(before):
        return 0.0 if math.isnan(after) else after - here
    return here - before if math.isnan(after) else (after - before) / 2


@kernel
def _differentiate(
    wind: Array, metric: Array, velocity: Array, gradient: Array, start: int, stop: int
) -> None:
    for j in range(start, stop):
        row, y = min(j, metric.shape[0] - 1), j + GHOSTS
        for i in range(velocity.shape[2]):
            column, x = min(i, metric.shape[1] - 1), i + GHOSTS
            i_x, i_y = metric[row, column, 0], metric[row, column, 1]
            j_x, j_y = metric[row, column, 2], metric[row, column, 3]
            twist_i, twist_j = metric[row, column, 4], metric[row, column, 5]
            u, v = wind[0, y, x], wind[1, y, x]
            rows, columns = j_x * u + j_y * v, i_x * u + i_y * v
            velocity[0, j, i], velocity[1, j, i] = rows, columns
            velocity[2, j, i] = twist_i * columns + twist_j * rows
            u_i = _slope(wind[0, y, x - 1], u, wind[0, y, x + 1]) - twist_i * v
            v_i = _slope(wind[1, y, x - 1], v, wind[1, y, x + 1]) + twist_i * u
            u_j = _slope(wind[0, y - 1, x], u, wind[0, y + 1, x]) - twist_j * v
            v_j = _slope(wind[1, y - 1, x], v, wind[1, y + 1, x]) + twist_j * u
            gradient[0, j, i], gradient[1, j, i] = u_i * i_x + u_j * j_x, u_i * i_y + u_j * j_y
            gradient[2, j, i], gradient[3, j, i] = v_i * i_x + v_j * j_x, v_i * i_y + v_j * j_y


@kernel
def _rates(
    wind: Array,
    metric: Array,
    velocity: Array,
    gradient: Array,
    polar: Bools,
    start: int,
    stop: int,
) -> tuple[float, float, float]:
    crossing = strain_squared = folding = 0.0
    for j in range(start, stop):
        rows_per_km = abs(metric[min(j, metric.shape[0] - 1), 0, 3])
        for i in range(velocity.shape[2]):
            if math.isnan(wind[0, j, i]):
                continue
            columns = wind[0, j, i] * rows_per_km if polar[j] else velocity[1, j, i]
            crossing = max(crossing, abs(velocity[0, j, i]) + abs(columns))
            a, b, c, d = gradient[0, j, i], gradient[1, j, i], gradient[2, j, i], gradient[3, j, i]
            strain_squared = max(strain_squared, a * a + b * b + c * c + d * d)
            mean, split = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
            largest = abs(mean) + math.sqrt(split) if split > 0 else math.sqrt(mean**2 - split)
            # Many a usable wind, such as a constant u and v, is singular at the poles.
            folding = folding if polar[j] else max(folding, largest)
    return crossing, math.sqrt(strain_squared), folding
