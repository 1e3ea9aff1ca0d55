"""Which points touch which, on any mesh, and the filling of holes from their neighbours."""

import numpy as np

from xlscale.arrays import Array, Bools, Ints
from xlscale.grids import Mesh
from xlscale.jit import kernel


def neighbours(mesh: Mesh, sea: Bools) -> Ints:
    """The flat indices (points, k) of each point's neighbours at `sea`, and -1 for the rest."""
    index = np.where(sea, np.arange(sea.size).reshape(sea.shape), -1)
    if mesh.kind == "cloud":
        return np.ascontiguousarray(np.append(index, -1)[mesh.neighbours().T])
    for axis, wraps in enumerate(mesh.periodic):
        width = [(1, 1) if other == axis else (0, 0) for other in range(2)]
        index = np.pad(index, width, "wrap") if wraps else np.pad(index, width, constant_values=-1)
    # With the neighbours in the row last, a depth-first walk runs along memory.
    sides = index[:-2, 1:-1], index[2:, 1:-1], index[1:-1, :-2], index[1:-1, 2:]
    return np.stack(sides, axis=-1).reshape(-1, 4)


def fill_holes(values: Array, mesh: Mesh, sea: Bools) -> None:
    """Give the NaN points of a stack (n, ny, nx) the values of the nearest point by sea, in place.

    Holes that no path by sea leads to stay NaN.
    """
    known = sea & ~np.isnan(values).any(axis=0)
    holes = sea & ~known
    if holes.any():
        source = _nearest_known(known.ravel(), holes.ravel(), neighbours(mesh, sea))[holes.ravel()]
        values[:, holes] = np.where(source >= 0, values.reshape(len(values), -1)[:, source], np.nan)


@kernel
def _nearest_known(known: Bools, holes: Bools, links: Ints) -> Ints:
    """For each point, the known one that is fewest links away, or -1: a breadth-first search."""
    source, queue = np.full(len(known), -1), np.empty(len(known), dtype=np.int64)
    done = found = 0
    for point in range(len(known)):
        if known[point]:
            source[point], queue[found] = point, point
            found += 1
    while done < found:
        point = queue[done]
        done += 1
        for other in links[point]:
            if other >= 0 and holes[other] and source[other] < 0:
                source[other], queue[found] = source[point], other
                found += 1
    return source
