"""Functions of an estimate and of its degrees of freedom, tabulated on first use."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy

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


def interpolate(table: Array, grids: Sequence[Array], points: Sequence[Array]) -> Array:
    """A table on evenly spaced grids, at some points. Linear inside, and constant beyond."""
    places = [
        np.clip((x - grid[0]) / (grid[1] - grid[0]), 0, grid.size - 1)
        for grid, x in zip(grids, points, strict=True)
    ]
    return scipy.ndimage.map_coordinates(table, places, order=1, mode="nearest")


def look_up(
    table: Callable[[float], Array], dof: Array, grids: Sequence[Array], points: Sequence[Array]
) -> Array:
    """Interpolate `table(dof)` at each point, linearly in 1/√dof. NaN where a point is NaN."""
    dof, *points = np.broadcast_arrays(dof, *points)
    known = ~np.isnan(sum(points))
    result = np.full(dof.shape, np.nan)
    if not known.any():
        return result
    dof, points = np.fmax(dof[known], 2.0), [x[known] for x in points]
    shared = dof.min() == dof.max()
    index = np.arange(_ANCHORS.size + 0.0)
    place = np.interp(-1 / np.sqrt(dof[:1] if shared else dof), -1 / np.sqrt(_ANCHORS), index)
    tables = np.zeros((math.ceil(place.max()) + 1, *map(len, grids)))
    for anchor in np.unique([np.floor(place), np.ceil(place)]).astype(int):
        tables[anchor] = table(float(_ANCHORS[anchor]))
    if shared:
        below, share = math.floor(place[0]), place[0] % 1
        result[known] = interpolate((1 - share) * tables[below] + share * tables[-1], grids, points)
    else:
        result[known] = interpolate(tables, [index[: len(tables)], *grids], [place, *points])
    return result
