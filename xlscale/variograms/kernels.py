"""Compiled loops over pairs of points. Points are (3, n) Cartesian positions.

Offsets are unsigned, because a check for negative indices would stop a loop from vectorising.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from xlscale.arrays import Array, Ints
from xlscale.jit import kernel
from xlscale.variograms.rules import DIFFERENCES, DISTANCES, PAIRS, PRODUCTS, Rule, Space

Indices: TypeAlias = NDArray[np.uint32]
Words: TypeAlias = NDArray[np.uint64]

# Pairs are taken in runs short enough for the work arrays to stay in the first-level cache.
_RUN = 256

# Successive pairs often share a bin. With several tallies, they need not wait for each other.
_LANES = 4

# The series of asin(x)/x in x², highest power first. It is good to 1e-14 up to the limit.
_ARCSINE = tuple(math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(9, -1, -1))
_ARCSINE_LIMIT = 0.25


@kernel
def _wrapped(offset: float, period: float) -> float:
    return offset - period * np.rint(offset * (1 / period if period else 0.0))


@kernel
def _on_plane(dx: float, dy: float, space: Space) -> float:
    return math.sqrt(_wrapped(dx, space.period_x) ** 2 + _wrapped(dy, space.period_y) ** 2)


@kernel
def _short_arc(dx: float, dy: float, dz: float, radius: float) -> float:
    """The arc over a chord. math.asin does not vectorise, so a long chord comes back negative."""
    square = dx * dx + dy * dy + dz * dz
    sine, series = square * (0.25 / radius**2), 0.0
    for term in _ARCSINE:
        series = series * sine + term
    return math.sqrt(square) * (-1.0 if sine > _ARCSINE_LIMIT**2 else series)


@kernel
def _long_arc(chord: float, radius: float) -> float:
    return 2 * radius * math.asin(min(chord / (2 * radius), 1.0))


@kernel
def _measure(a: Array, i: int, b: Array, j: int, size: int, space: Space, out: Array) -> None:
    """Distances from a[i + k] to b[j + k], for k below `size`."""
    p, q, far = np.uint64(i), np.uint64(j), 0
    if space.radius == 0:
        for k in range(np.uint64(size)):
            out[k] = _on_plane(b[0, q + k] - a[0, p + k], b[1, q + k] - a[1, p + k], space)
        return
    for k in range(np.uint64(size)):
        dx, dy, dz = b[0, q + k] - a[0, p + k], b[1, q + k] - a[1, p + k], b[2, q + k] - a[2, p + k]
        out[k] = _short_arc(dx, dy, dz, space.radius)
        far += out[k] < 0
    for k in range(size if far else 0):
        if out[k] < 0:
            out[k] = _long_arc(-out[k], space.radius)


@kernel
def _orient(a: Array, i: int, b: Array, j: int, size: int, space: Space, out: Array) -> None:
    """Unit vectors (east, north) from a[i + k] to b[j + k], as seen halfway between them."""
    p, q = np.uint64(i), np.uint64(j)
    if space.radius == 0:
        for k in range(np.uint64(size)):
            out[0, k] = _wrapped(b[0, q + k] - a[0, p + k], space.period_x)
            out[1, k] = _wrapped(b[1, q + k] - a[1, p + k], space.period_y)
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
def _sift(
    distance: Array, heading: Array, size: int, rule: Rule, sector: int, out: Indices
) -> np.uint64:
    """List in `out` the pairs that count, without a branch to mispredict. Give their number."""
    count, reach = np.uint64(0), rule.reach
    if not rule.directional:
        for k in range(size):
            out[count] = k
            count += np.uint64(distance[k] < reach)
        return count
    cos, sin = rule.sectors[sector, 0], rule.sectors[sector, 1]
    widest, band = rule.sectors[sector, 2], rule.sectors[sector, 3]
    for k in range(size):
        across, d = abs(heading[1, k] * cos - heading[0, k] * sin), distance[k]
        out[count] = k
        count += np.uint64((d < reach) & (across <= widest) & (across * d <= band))
    return count


@kernel
def _deposit(
    sums: Array, distance: Array, heading: Array, size: int, rule: Rule, work: Indices, tally: Array
) -> None:
    """Add sums[:, k] to the slot of distance[k], in each sector that holds heading[:, k]."""
    edges, lookup = rule.edges, rule.lookup
    scale, lanes = (lookup.size - 1) / rule.reach, np.uint64(_LANES)
    for sector in range(len(tally)):
        count = _sift(distance, heading, size, rule, sector, work)
        for n in range(count):
            pair = work[n]
            d, pairs = distance[pair], sums[PAIRS, pair]
            differences, products = sums[DIFFERENCES, pair], sums[PRODUCTS, pair]
            slot = np.uint64(lookup[np.uint32(np.int32(d * scale))])
            while d >= edges[slot]:
                slot += np.uint64(1)
            at = np.uint64(4) * (slot * lanes + n % lanes)
            tally[sector, at + np.uint64(PAIRS)] += pairs
            tally[sector, at + np.uint64(DIFFERENCES)] += differences
            tally[sector, at + np.uint64(PRODUCTS)] += products
            tally[sector, at + np.uint64(DISTANCES)] += pairs * d


def new_tally(rule: Rule) -> Array:
    """Zeroed space for `tally_sums` and `tally_pairs` to add to."""
    return np.zeros((len(rule.sectors), rule.edges.size * _LANES * 4))


def total(tally: Array) -> Array:
    """A tally as sums (4, direction, lag), without the pairs that were too near or too far."""
    return np.moveaxis(tally.reshape(len(tally), -1, _LANES, 4)[:, 1:-1].sum(axis=2), -1, 0)


@kernel
def tally_sums(a: Array, b: Array, sums: Array, rule: Rule, tally: Array) -> None:
    """Bin sums (3, n) that were taken over pairs which lie as a[:, k] and b[:, k] do."""
    distance, heading, run = np.empty(_RUN), np.empty((2, _RUN)), np.empty((3, _RUN))
    work = np.empty(_RUN, np.uint32)
    for i in range(0, a.shape[1], _RUN):
        size = min(_RUN, a.shape[1] - i)
        _measure(a, i, b, i, size, rule.space, distance)
        if rule.directional:
            _orient(a, i, b, i, size, rule.space, heading)
        for term in range(3):
            for k in range(size):
                run[term, k] = sums[term, i + k]
        _deposit(run, distance, heading, size, rule, work, tally)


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
    work = np.empty(_RUN, np.uint32)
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
                _deposit(sums, distance, heading, size, rule, work, tally)
            elif 0 < stride < np.inf:
                nearest = np.inf
                for k in range(size):
                    nearest = min(nearest, distance[k])
                shift += int((nearest - rule.reach) / stride)


@kernel
def distances(a: Array, b: Array, space: Space) -> Array:
    """The distance from each point of `a` to the same point of `b`."""
    out = np.empty(a.shape[1])
    for i in range(0, out.size, _RUN):
        _measure(a, i, b, i, min(_RUN, out.size - i), space, out[i:])
    return out


@kernel
def headings(a: Array, b: Array, space: Space) -> Array:
    """Unit vectors (east, north) from each point of `a` to the same point of `b`."""
    out = np.empty((2, a.shape[1]))
    _orient(a, 0, b, 0, a.shape[1], space, out)
    return out


@kernel
def _bits_set(word: np.uint64) -> np.uint64:
    """Count bits in the form that LLVM turns into one instruction."""
    pairs, nibbles = np.uint64(0x5555555555555555), np.uint64(0x3333333333333333)
    word = word - ((word >> np.uint64(1)) & pairs)
    word = (word & nibbles) + ((word >> np.uint64(2)) & nibbles)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (word * np.uint64(0x0101010101010101)) >> np.uint64(56)


@kernel
def _add_distances(line: Array, flags: Words, i: int, size: int, space: Space, out: Array) -> None:
    """Add to out[k] the distance from point i to i + k, for each snapshot that has them both."""
    p, x, y, z, own, far = np.uint64(i), line[0, i], line[1, i], line[2, i], flags[i], 0
    if space.radius == 0:
        for k in range(np.uint64(size)):
            d = _on_plane(line[0, p + k] - x, line[1, p + k] - y, space)
            out[k] += _bits_set(own & flags[p + k]) * (d if d > 0 else 0.0)
        return
    for k in range(np.uint64(size)):
        d = _short_arc(line[0, p + k] - x, line[1, p + k] - y, line[2, p + k] - z, space.radius)
        out[k] += _bits_set(own & flags[p + k]) * (d if d > 0 else 0.0)
        far += d < 0
    for k in range(np.uint64(size if far else 0)):
        d = _short_arc(line[0, p + k] - x, line[1, p + k] - y, line[2, p + k] - z, space.radius)
        if d < 0:
            out[k] += _bits_set(own & flags[p + k]) * _long_arc(-d, space.radius)


@kernel
def distance_sums(points: Array, valid: Words, starts: int, last: int, space: Space) -> Array:
    """The distances of valid pairs along lines (line, 3, n), summed for each shift up to `last`.

    `valid` (line, word, n) has a bit for each snapshot, so one pass measures 64 of them. Pairs
    begin at the first `starts` points.
    """
    out, n = np.zeros(last + 1), points.shape[2]
    for line in range(len(points)):
        for word in range(valid.shape[1]):
            places, flags = points[line], valid[line, word]
            for i in range(starts):
                if flags[i]:
                    _add_distances(places, flags, i, min(last + 1, n - i), space, out)
    return out


@kernel(reorder=True)
def _root_sum(a: Array, b: Array) -> float:
    added = 0.0
    for k in range(a.size):
        gap = abs(b[k] - a[k])
        added += math.sqrt(gap if gap > 0 else 0.0)
    return added


@kernel(reorder=True)
def add_roots(values: Array, dj: Ints, di: Ints, periodic: tuple[bool, bool], out: Array) -> None:
    """Add the sum of |z₂ - z₁|^½ at each shift (dj ≥ 0, di) to `out` (1 or row, shift)."""
    snapshots, ny, nx = values.shape
    for t in range(snapshots):
        for row in range(ny):
            for s in range(dj.size):
                if row + dj[s] >= ny and not periodic[0]:
                    continue
                left, right, shift = values[t, row], values[t, (row + dj[s]) % ny], abs(di[s])
                if di[s] < 0:
                    left, right = right, left
                added = _root_sum(left[: nx - shift], right[shift:])
                if periodic[1]:
                    added += _root_sum(left[nx - shift :], right[:shift])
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
