"""Functions of an estimate and of its degrees of freedom, tabulated on first use."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from xlscale.arrays import Array
from xlscale.models import Model

# Tables are built for these degrees of freedom only, so that gaps in the data, which give each
# point its own, cost a few tables and not hundreds.
_ANCHORS = np.concatenate([[2, 2.25, 2.5], np.arange(3, 12), np.round(12 * 1.25 ** np.arange(72))])


@dataclass(frozen=True)
class ModelKey:
    """A model as a key to cached tables. A user's function is known by its values alone."""

    model: Model = field(compare=False)
    values: bytes

    @classmethod
    def of(cls, model: Model) -> "ModelKey":
        """The key of a model."""
        return cls(model, model.correlation(np.geomspace(0.01, 10, 64), 1.0).tobytes())


def look_up(table: Callable[[float], Array], grid: Array, x: Array, dof: Array) -> Array:
    """Interpolate `table(dof)`, given on the even `grid`, at each x and its own dof.

    It is linear in x and in 1/√dof, and constant beyond the grid. NaN where x is NaN.
    """
    x, dof = np.broadcast_arrays(x, dof)
    known = ~np.isnan(x)
    result = np.full(x.shape, np.nan)
    if not known.any():
        return result
    x, dof = x[known], dof[known]
    if dof.min() == dof.max():
        dof = dof[:1]
    place = np.interp(-1 / np.sqrt(np.fmax(dof, 2.0)), -1 / np.sqrt(_ANCHORS), range(_ANCHORS.size))
    below, above = np.floor(place).astype(np.intp), np.ceil(place).astype(np.intp)
    rows = np.empty((above.max() + 1, grid.size))
    for anchor in np.flatnonzero(np.bincount(np.append(below, above))):
        rows[anchor] = table(float(_ANCHORS[anchor]))

    column = np.clip((x - grid[0]) / (grid[1] - grid[0]), 0, math.nextafter(grid.size - 1, 0))
    left = column.astype(np.intp)
    column -= left

    def along(row: Array) -> Array:
        start = rows.take(row * grid.size + left)
        return start + column * (rows.take(row * grid.size + left + 1) - start)

    first = along(below)
    result[known] = first + (place - below) * (along(above) - first)
    return result
