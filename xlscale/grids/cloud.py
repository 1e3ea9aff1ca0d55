"""Points without axes. Positions are (n, 3) Cartesian km, with NaN where unknown."""

from functools import partial

import numpy as np
import scipy

from xlscale.arrays import Array, Bools, Ints
from xlscale.threads import bands, spread_over

NEIGHBOURS = 8
"""The most that a point is given: the ring of a square lattice."""

# Under 45°, to admit the diagonals of a square lattice, and over 30°, to leave out the second
# ring of a hexagonal one.
_APART = np.cos(np.radians(35))
# The least `_determinacy` with which neighbours fix a tensor. Three axes 60° apart have 0.3.
_ENOUGH = 0.05
_CANDIDATES = (16, 64, 256, 1024, 4096)
_BLOCK = 2**16
# Closer than this share of the cloud's size, two stations are one.
_SAME_POINT = 1e-10


def is_transect(points: Array) -> bool:
    """Whether points in their stored order follow a path rather than cover an area.

    A path is at most 4 times as long as the diagonal of its bounding box (a circle is 2.2 times).
    It turns back at no more than a quarter of its points, and never by a leap of half that
    diagonal, as a grid does at the end of each row.
    """
    points = points[_known(points)]
    steps = np.diff(points, axis=0)
    lengths, diagonal = np.linalg.norm(steps, axis=1), np.linalg.norm(np.ptp(points, axis=0))
    turns_back = np.einsum("ij,ij->i", steps[1:], steps[:-1]) < 0
    leaps_back = turns_back & (lengths[1:] > diagonal / 2)
    return bool(
        lengths.sum() <= 4 * diagonal
        and 4 * turns_back.sum() <= turns_back.size
        and not leaps_back.any()
    )


def neighbours(points: Array, spherical: bool) -> Ints:
    """Indices (k, n) of near points in distinct directions from each point; -1 where none.

    The nearest points alone may all lie on one line, as along a row near a pole. So each point
    takes its candidates nearest first, passing over those in a direction that it already has,
    and looks further afield only if the directions found cannot fix a tensor.
    """
    known = np.flatnonzero(_known(points))
    tree = _tree(points[known])
    found = np.full((len(points), NEIGHBOURS), -1, np.intp)
    # In the tree's own order, successive queries touch the same memory.
    pending = tree.indices
    for count in _CANDIDATES:
        # Points that all lie on one line would search in vain, at a cost without bound.
        if not 0 < pending.size * count <= 64 * known.size + 2**24:
            break
        blocks = [pending[band] for band in bands(pending.size, max(_BLOCK // count, 1))]
        answers = spread_over(partial(_surround, tree, count, spherical), blocks)
        chosen, enough = (np.concatenate(part) for part in zip(*answers, strict=True))
        found[known[pending]] = np.where(chosen < 0, -1, known[chosen])
        pending = pending[~enough & (count < known.size)]
    rows = max(int((found >= 0).any(axis=0).sum()), 1)
    return np.ascontiguousarray(found[:, :rows].T)


def areas(points: Array) -> Array:
    """The km² that each point stands for: the disc to its k-th neighbour holds k + ½."""
    known = _known(points)
    ranks = np.arange(2, min(19, known.sum()) + 1)
    tree = _tree(points[known])

    def block(band: slice) -> Array:
        radii = tree.query(tree.data[band], ranks)[0]
        return np.pi * (radii**2).sum(axis=1) / (ranks - 0.5).sum()

    result = np.zeros(len(points))
    result[known] = np.concatenate(list(spread_over(block, bands(tree.n, _BLOCK))))
    return result


def spacing(points: Array) -> float:
    """The median km to the three nearest points, from an even sample of the cloud."""
    tree = _tree(points[_known(points)])
    distance = tree.query(tree.data[:: tree.n // 4096 + 1], 16)[0]
    apart = np.isfinite(distance) & (distance > _resolution(tree))
    nearest = distance[apart & (apart.cumsum(axis=1) <= 3)]
    return float(np.median(nearest)) if nearest.size else np.nan


def _known(points: Array) -> Bools:
    return np.isfinite(points.sum(axis=1))


def _tree(points: Array) -> "scipy.spatial.KDTree":
    return scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)


def _resolution(tree: "scipy.spatial.KDTree") -> float:
    return _SAME_POINT * float(np.linalg.norm(tree.maxes - tree.mins))


def _surround(
    tree: "scipy.spatial.KDTree", count: int, spherical: bool, block: Ints
) -> tuple[Ints, Bools]:
    """Choose among the `count` nearest, and say for which points that is enough."""
    centres = tree.data[block]
    distance, index = tree.query(centres, min(count + 1, tree.n))
    free = distance > _resolution(tree)
    towards = tree.data[index] - centres[:, np.newaxis]
    towards /= np.where(free, distance, np.inf)[..., np.newaxis]
    rows = np.arange(block.size)
    chosen = np.empty((block.size, NEIGHBOURS), np.intp)
    directions = np.empty((block.size, NEIGHBOURS, 3))
    for k in range(NEIGHBOURS):
        first = free.argmax(axis=1)
        exists = free[rows, first]
        chosen[:, k] = np.where(exists, index[rows, first], -1)
        directions[:, k] = towards[rows, first] * exists[:, np.newaxis]
        free &= (towards @ directions[:, k, :, np.newaxis])[..., 0] < _APART
    if spherical:  # Chords dip below the horizon, and that is no further direction.
        up = (centres / np.linalg.norm(centres, axis=1, keepdims=True))[:, np.newaxis]
        directions -= (directions @ up.mT) * up
    return chosen, _determinacy(directions) > _ENOUGH


def _determinacy(directions: Array) -> Array:
    """About the third eigenvalue of the least-squares fit of a tensor along unit `directions`.

    It is 0 unless they lie along three different axes. The traces of the powers of the Gram matrix
    give the sums of products of two and of three eigenvalues, far faster than the eigenvalues.
    """
    gram = (directions @ directions.mT) ** 2
    first = np.trace(gram, axis1=1, axis2=2)
    second = np.einsum("nij,nij->n", gram, gram)
    third = np.einsum("nij,nij->n", gram @ gram, gram)
    pairs, triples = (first**2 - second) / 2, (first**3 - 3 * first * second + 2 * third) / 6
    return triples / np.maximum(pairs, _ENOUGH)
