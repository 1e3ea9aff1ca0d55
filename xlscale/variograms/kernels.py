"""Compiled loops over pairs of points. Points are (3, n) Cartesian positions.

Offsets are unsigned, because a check for negative indices would stop a loop from vectorising.
"""

import math

import numpy as np
from numpy.typing import NDArray

from xlscale.arrays import Array, Ints
from xlscale.jit import kernel
from xlscale.variograms.rules import DIFFERENCES, DISTANCES, PAIRS, PRODUCTS, Rule, Space

# Pairs are taken in runs short enough for the work arrays to stay in the first-level cache.
_RUN = 256

# Successive pairs often share a bin. With several tallies, they need not wait for each other.
_LANES = 4

# The series of asin(x)/x in x², highest power first. It is exact to rounding up to the limit.
_ARCSINE = tuple(math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(12, -1, -1))
_ARCSINE_LIMIT = 0.3


@kernel
def _wrapped(offset: float, period: float, inverse: float) -> float:
    return offset - period * np.rint(offset * inverse)


@kernel
def _measure(a: Array, i: int, b: Array, j: int, size: int, space: Space, out: Array) -> None:
    """Distances from a[i + k] to b[j + k], for k below `size`."""
    p, q = np.uint64(i), np.uint64(j)
    if space.radius == 0:
        per_x = 1 / space.period_x if space.period_x else 0.0
        per_y = 1 / space.period_y if space.period_y else 0.0
        for k in range(np.uint64(size)):
            dx = _wrapped(b[0, q + k] - a[0, p + k], space.period_x, per_x)
            dy = _wrapped(b[1, q + k] - a[1, p + k], space.period_y, per_y)
            out[k] = math.sqrt(dx * dx + dy * dy)
        return
    diameter = 2 * space.radius
    scale, limit, far = 1 / diameter**2, _ARCSINE_LIMIT**2, 0
    for k in range(np.uint64(size)):
        dx, dy, dz = b[0, q + k] - a[0, p + k], b[1, q + k] - a[1, p + k], b[2, q + k] - a[2, p + k]
        square = dx * dx + dy * dy + dz * dz
        sine, series = square * scale, 0.0
        for term in _ARCSINE:
            series = series * sine + term
        # math.asin does not vectorise, so long chords are marked by their sign and done below.
        out[k] = math.sqrt(square) * (-1.0 if sine > limit else series)
        far += sine > limit
    if far:
        for k in range(size):
            if out[k] < 0:
                out[k] = diameter * math.asin(min(-out[k] / diameter, 1.0))


@kernel
def _orient(a: Array, i: int, b: Array, j: int, size: int, space: Space, out: Array) -> None:
    """Unit vectors (east, north) from a[i + k] to b[j + k], as seen halfway between them."""
    p, q = np.uint64(i), np.uint64(j)
    if space.radius == 0:
        per_x = 1 / space.period_x if space.period_x else 0.0
        per_y = 1 / space.period_y if space.period_y else 0.0
        for k in range(np.uint64(size)):
            out[0, k] = _wrapped(b[0, q + k] - a[0, p + k], space.period_x, per_x)
            out[1, k] = _wrapped(b[1, q + k] - a[1, p + k], space.period_y, per_y)
    else:
        for k in range(np.uint64(size)):
            x, y = a[0, p + k] + b[0, q + k], a[1, p + k] + b[1, q + k]
            z = a[2, p + k] + b[2, q + k]
            out[0, k] = x * (b[1, q + k] - a[1, p + k]) - y * (b[0, q + k] - a[0, p + k])
            out[1, k] = (b[2, q + k] - a[2, p + k]) * math.sqrt(x * x + y * y + z * z)
    for k in range(size):
        length = math.sqrt(out[0, k] ** 2 + out[1, k] ** 2)
        scale = 1 / length if length > 0 else 0.0
        out[0, k] *= scale
        out[1, k] *= scale


@kernel
def _compare(a: Array, i: int, b: Array, j: int, size: int, robust: bool, out: Array) -> None:
    """Pairs, differences and products of a[:, i + k] with b[:, j + k], over the snapshots."""
    p, q = np.uint64(i), np.uint64(j)
    for k in range(size):
        out[PAIRS, k] = out[DIFFERENCES, k] = out[PRODUCTS, k] = 0.0
    for t in range(a.shape[0]):
        for k in range(np.uint64(size)):
            gap = b[t, q + k] - a[t, p + k]
            valid = gap == gap
            term = math.sqrt(abs(gap)) if robust else gap * gap
            out[PAIRS, k] += 1.0 if valid else 0.0
            out[DIFFERENCES, k] += term if valid else 0.0
            out[PRODUCTS, k] += a[t, p + k] * b[t, q + k] if valid else 0.0


@kernel
def _deposit(
    sums: Array, i: int, distance: Array, heading: Array, size: int, rule: Rule, tally: Array
) -> None:
    """Add sums[:, i + k] to the slot of distance[k], in each sector that holds heading[:, k]."""
    edges, lookup, reach = rule.edges, rule.lookup, rule.reach
    scale, p = (lookup.size - 1) / reach, np.uint64(i)
    for sector in range(rule.sectors.shape[0]):
        cos, sin = rule.sectors[sector, 0], rule.sectors[sector, 1]
        widest, band = rule.sectors[sector, 2], rule.sectors[sector, 3]
        for k in range(np.uint64(size)):
            d = distance[k] if distance[k] < reach else reach
            if rule.directional:
                across = abs(heading[1, k] * cos - heading[0, k] * sin)
                if across > widest or across * d > band:
                    continue
            slot = np.uint64(lookup[np.uint64(d * scale)])
            while d >= edges[slot]:
                slot += np.uint64(1)
            lane = k % np.uint64(_LANES)
            tally[sector, slot, lane, PAIRS] += sums[PAIRS, p + k]
            tally[sector, slot, lane, DIFFERENCES] += sums[DIFFERENCES, p + k]
            tally[sector, slot, lane, PRODUCTS] += sums[PRODUCTS, p + k]
            tally[sector, slot, lane, DISTANCES] += sums[PAIRS, p + k] * d


def new_tally(rule: Rule) -> Array:
    """Zeroed space for `tally_sums` and `tally_pairs` to add to."""
    return np.zeros((len(rule.sectors), rule.edges.size, _LANES, 4))


def total(tally: Array) -> Array:
    """A tally as sums (4, direction, lag), without the pairs that were too near or too far."""
    return np.moveaxis(tally[:, 1:-1].sum(axis=2), -1, 0)


@kernel
def tally_sums(a: Array, b: Array, sums: Array, rule: Rule, tally: Array) -> None:
    """Bin sums (3, n) that were taken over pairs which lie as a[:, k] and b[:, k] do."""
    distance, heading = np.empty(_RUN), np.empty((2, _RUN))
    for i in range(0, a.shape[1], _RUN):
        size = min(_RUN, a.shape[1] - i)
        _measure(a, i, b, i, size, rule.space, distance)
        if rule.directional:
            _orient(a, i, b, i, size, rule.space, heading)
        _deposit(sums, i, distance, heading, size, rule, tally)


@kernel
def tally_pairs(
    a: tuple[Array, Array],
    b: tuple[Array, Array],
    shifts: tuple[int, int],
    stride: float,
    robust: bool,
    rule: Rule,
    tally: Array,
) -> None:
    """Bin the pairs of a[k] and b[k + s], for s from the first of `shifts` to the last.

    `a` and `b` are each points with their values (snapshot, n). `stride` is the longest step
    between successive points of `b`, which tells how many shifts must stay out of reach.
    """
    (a_points, a_values), (b_points, b_values) = a, b
    distance, heading, sums = np.empty(_RUN), np.empty((2, _RUN)), np.empty((3, _RUN))
    first = np.int64(0)  # Typed, or Numba compiles each helper again for the literal 0.
    for i in range(0, a_points.shape[1], _RUN):
        shift = shifts[0]
        while shift <= shifts[1] and i + shift < b_points.shape[1]:
            j = i + shift
            size = min(_RUN, a_points.shape[1] - i, b_points.shape[1] - j)
            _measure(a_points, i, b_points, j, size, rule.space, distance)
            shift += 1
            near = 0
            for k in range(size):
                near += distance[k] < rule.reach
            if near:
                if rule.directional:
                    _orient(a_points, i, b_points, j, size, rule.space, heading)
                _compare(a_values, i, b_values, j, size, robust, sums)
                _deposit(sums, first, distance, heading, size, rule, tally)
            elif 0 < stride < np.inf:
                nearest = np.inf
                for k in range(size):
                    nearest = min(nearest, distance[k])
                shift += int((nearest - rule.reach) / stride)


@kernel
def distances(a: Array, b: Array, space: Space) -> Array:
    """The distance from each point of `a` to the same point of `b`."""
    out, first = np.empty(a.shape[1]), np.int64(0)
    _measure(a, first, b, first, out.size, space, out)
    return out


@kernel
def headings(a: Array, b: Array, space: Space) -> Array:
    """Unit vectors (east, north) from each point of `a` to the same point of `b`."""
    out, first = np.empty((2, a.shape[1])), np.int64(0)
    _orient(a, first, b, first, a.shape[1], space, out)
    return out


@kernel
def _bits_set(word: np.uint64) -> np.uint64:
    """Count bits in the form that LLVM turns into one instruction."""
    pairs, nibbles = np.uint64(0x5555555555555555), np.uint64(0x3333333333333333)
    word = word - ((word >> np.uint64(1)) & pairs)
    word = (word & nibbles) + ((word >> np.uint64(2)) & nibbles)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (word * np.uint64(0x0101010101010101)) >> np.uint64(56)


@kernel(reorder=True)
def distance_sums(
    points: Array, valid: NDArray[np.uint64], starts: int, last: int, space: Space
) -> Array:
    """The distances of valid pairs along one line, summed for each shift up to `last`.

    `valid` (word, n) has a bit for each snapshot, so one pass measures them all. Pairs begin at
    the first `starts` points.
    """
    out, distance = np.zeros(last + 1), np.empty(_RUN)
    for i in range(0, starts, _RUN):
        for shift in range(1, min(last + 1, points.shape[1] - i)):
            size = min(_RUN, starts - i, points.shape[1] - i - shift)
            _measure(points, i, points, i + shift, size, space, distance)
            p, q, added = np.uint64(i), np.uint64(i + shift), 0.0
            for word in range(valid.shape[0]):
                for k in range(np.uint64(size)):
                    count = _bits_set(valid[word, p + k] & valid[word, q + k])
                    added += distance[k] * count if count else 0.0
            out[shift] += added
    return out


@kernel(reorder=True)
def _root_sum(a: Array, row: int, i: int, other: int, j: int, size: int) -> float:
    p, q, added = np.uint64(i), np.uint64(j), 0.0
    for k in range(np.uint64(size)):
        root = math.sqrt(abs(a[other, q + k] - a[row, p + k]))
        added += root if root == root else 0.0
    return added


@kernel
def add_roots(values: Array, dj: Ints, di: Ints, periodic: tuple[bool, bool], out: Array) -> None:
    """Add the sum of |z₂ - z₁|^½ at each shift (dj ≥ 0, di) to `out` (1 or row, shift)."""
    _, ny, nx = values.shape
    for snapshot in values:
        for row in range(ny):
            for s in range(dj.size):
                if row + dj[s] >= ny and not periodic[0]:
                    continue
                other = (row + dj[s]) % ny
                i, j, size = max(-di[s], 0), max(di[s], 0), nx - abs(di[s])
                added = _root_sum(snapshot, row, i, other, j, size)
                if periodic[1]:
                    i, j = (size if j else 0), (size if i else 0)
                    added += _root_sum(snapshot, row, i, other, j, nx - size)
                out[row % out.shape[0], s] += added


@kernel(reorder=True)
def valid_means(values: Array) -> Array:
    """The mean of the finite values of each row, or 0. That of a constant row is exact."""
    means = np.zeros(values.shape[0])
    for row in range(values.shape[0]):
        reference, added, count = 0.0, 0.0, 0
        for k in range(values.shape[1]):
            if math.isfinite(values[row, k]):
                reference = values[row, k]
                break
        for k in range(values.shape[1]):
            valid = math.isfinite(values[row, k])
            added += values[row, k] - reference if valid else 0.0
            count += valid
        means[row] = reference + added / max(count, 1)
    return means
