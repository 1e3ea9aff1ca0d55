"""The compiled loops over the samples and over their sums.

The samples are never reshaped or copied here. A value's address in `flat` is the sum of its
sample's offset, its row's offset and its column. Indices are cast to unsigned integers, because
Numba's test for negative ones would stop the loops from being vectorised.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from xlscale.arrays import Array, Bools, Ints
from xlscale.jit import kernel

Floats: TypeAlias = NDArray[np.floating[Any]]
Quartet: TypeAlias = tuple[u64, u64, u64, u64]


@kernel
def _quartet(offsets: Ints, first: int) -> Quartet:
    """Four samples, taken together so that each sum is loaded and stored a quarter as often."""
    return (
        u64(offsets[first]),
        u64(offsets[first + 1]),
        u64(offsets[first + 2]),
        u64(offsets[first + 3]),
    )


@kernel
def _live_samples(flat: Floats, samples: Ints, rows: Ints, width: int, live: Ints) -> int:
    """List the samples that have any value in the window, and count them."""
    found, last = 0, rows[0]
    for sample in samples:
        present = np.isfinite(flat[sample + last])  # Where the last had one is the best guess.
        row = 0
        while not present and row < rows.size:
            values = flat[sample + rows[row] : sample + rows[row] + width]
            finite = 0
            for i in range(width):
                finite += abs(values[i]) < np.inf
            if finite:
                present, last = True, rows[row] + np.argmax(np.isfinite(values))
            row += 1
        if present:
            live[found] = sample
            found += 1
    return found


@kernel
def _add_squares(
    flat: Floats, four: Quartet, row: int, reference: Array, total: Array, squares: Array
) -> None:
    for i in range(total.size):
        first, second = total[i], squares[i]
        for k in range(4):
            deviation = flat[four[k] + u64(row + i)] - reference[i]
            first += deviation
            second += deviation * deviation
        total[i], squares[i] = first, second


@kernel
def _count_finite(flat: Floats, live: Ints, row: int, squares: Array, count: Floats) -> None:
    """Count the values of one row. Only the stretch where the sums were spoilt is read again."""
    count[:] = live.size
    start, stop = 0, count.size
    while start < stop and squares[start] < np.inf:
        start += 1
    while start < stop and squares[stop - 1] < np.inf:
        stop -= 1
    spoilt = count[start:stop]
    one, zero = np.float32(1), np.float32(0)
    for sample in live:
        values = flat[sample + row + start : sample + row + stop]
        for i in range(spoilt.size):
            spoilt[i] -= zero if values[i] - values[i] == 0 else one


@kernel
def _pass_over_samples(
    flat: Floats,
    live: Ints,
    found: int,
    rows: Ints,
    row_partners: Ints,
    runs: Ints,
    count: Floats,
    reference: Array,
    total: Array,
    products: Array,
) -> None:
    """Sum deviations from the first sample, their squares and their products along the links.

    A missing value is not tested for: it spoils the sums of its own point and links, and no others.
    """
    for j in range(rows.size):
        for first in range(1, found, 4):
            four = _quartet(live, first)
            _add_squares(flat, four, rows[j], reference[j], total[j], products[0, j])
            for run in range(1, len(runs)):
                link, start, partner = runs[run, 0], u64(runs[run, 1]), u64(runs[run, 2])
                other = row_partners[link, j]
                if other < 0:
                    continue
                here, there = u64(rows[j]) + start, u64(rows[other]) + partner
                for i in range(u64(runs[run, 3])):
                    near, far = reference[j, start + i], reference[other, partner + i]
                    product = products[link, j, start + i]
                    for k in range(4):
                        product += (flat[four[k] + here + i] - near) * (
                            flat[four[k] + there + i] - far
                        )
                    products[link, j, start + i] = product
        _count_finite(flat, live[:found], rows[j], products[0, j], count[j])


@kernel
def _centre(
    found: int,
    row_partners: Ints,
    runs: Ints,
    count: Floats,
    mean: Array,
    total: Array,
    products: Array,
) -> int:
    """Centre the sums on the mean, clear the spoilt ones, and count the gappy points."""
    gappy, share = 0, 1 / found
    for j in range(len(count)):
        for run in range(1, len(runs)):
            link, start, partner = runs[run, 0], u64(runs[run, 1]), u64(runs[run, 2])
            other = row_partners[link, j]
            for i in range(u64(runs[run, 3] if other >= 0 else 0)):
                both = total[j, start + i] * total[other, partner + i]
                centred = products[link, j, start + i] - both * share
                products[link, j, start + i] = centred if abs(centred) < np.inf else 0.0
        for i in range(count.shape[1]):
            complete, shift = count[j, i] == found, total[j, i] * share
            products[0, j, i] = products[0, j, i] - total[j, i] * shift if complete else 0.0
            mean[j, i] = mean[j, i] + shift if complete else 0.0
            gappy += (count[j, i] > 0) & (not complete)
    return gappy


@kernel
def accumulate(
    flat: Floats,
    samples: Ints,
    rows: Ints,
    row_partners: Ints,
    runs: Ints,
    size: Ints,
    count: Floats,
    mean: Array,
    products: Array,
) -> int:
    """Fill the fields of `Sums` for complete points, and return the number of gappy ones."""
    gappy, width = 0, count.shape[2]
    live = np.empty(samples.shape[1] + 4, np.int64)
    total = np.empty(count.shape[1:])
    for group in range(len(samples)):
        found = size[group] = _live_samples(flat, samples[group], rows, width, live)
        products[group] = 0
        if found == 0:
            count[group], mean[group] = 0, 0
            continue
        live[found:] = live[0]  # The reference pads the last quartet, and adds exactly nothing.
        total[:] = 0
        for j in range(rows.size):
            for i in range(width):
                mean[group, j, i] = flat[u64(live[0] + rows[j] + i)]
                # A lone sample enters no loop, so its own gaps must spoil the sums here.
                products[group, 0, j, i] = mean[group, j, i] - mean[group, j, i]
        sums = count[group], mean[group], total, products[group]
        _pass_over_samples(flat, live, found, rows, row_partners, runs, *sums)
        gappy += _centre(found, row_partners, runs, *sums)
    return gappy


@kernel
def pair_sums(flat: Floats, samples: Ints, group: Ints, here: Ints, there: Ints) -> Array:
    """For listed pairs, the sums over the samples that are valid at both ends.

    The lines are the count, the centred squares here and there, their product, and the two means.
    """
    sums = np.empty((6, group.size))
    for pair in range(group.size):
        n = near = far = sum_a = sum_b = aa = bb = ab = 0.0
        for sample in samples[group[pair]]:
            a, b = (
                np.float64(flat[u64(sample + here[pair])]),
                np.float64(flat[u64(sample + there[pair])]),
            )
            if abs(a) < np.inf and abs(b) < np.inf:
                if n == 0:
                    near, far = a, b
                a, b = a - near, b - far
                n, sum_a, sum_b = n + 1, sum_a + a, sum_b + b
                aa, bb, ab = aa + a * a, bb + b * b, ab + a * b
        shift_a, shift_b = sum_a / max(n, 1), sum_b / max(n, 1)
        sums[0, pair], sums[1, pair] = n, aa - sum_a * shift_a
        sums[2, pair], sums[3, pair] = bb - sum_b * shift_b, ab - sum_a * shift_b
        sums[4, pair], sums[5, pair] = near + shift_a, far + shift_b
    return sums


@kernel
def mark_links(marked: Bools, row_partners: Ints, runs: Ints, touched: Bools) -> None:
    """Set `touched` on the links that have a `marked` point at either end."""
    for group in range(len(marked)):
        for j in range(marked.shape[1]):
            for run in range(len(runs)):
                link, start, partner = runs[run, 0], u64(runs[run, 1]), u64(runs[run, 2])
                other = row_partners[link, j]
                for i in range(u64(runs[run, 3] if other >= 0 else 0)):
                    touched[group, link, j, start + i] = (
                        marked[group, j, start + i] | marked[group, other, partner + i]
                    )


@kernel
def add_link_products(
    weight: Array, step: Array, row_partners: Ints, runs: Ints, products: Array
) -> None:
    """Add to each link's product `weight` × `step` here × `step` there."""
    for group in range(len(step)):
        for j in range(step.shape[1]):
            for run in range(1, len(runs)):
                link, start, partner = runs[run, 0], u64(runs[run, 1]), u64(runs[run, 2])
                other = row_partners[link, j]
                for i in range(u64(runs[run, 3] if other >= 0 else 0)):
                    products[group, link, j, start + i] += (
                        weight[group] * step[group, j, start + i] * step[group, other, partner + i]
                    )


@kernel
def pool(
    size: Ints,
    count: Floats,
    mean: Array,
    products: Array,
    row_partners: Ints,
    runs: Ints,
    center: bool,
    totals: Array,
) -> None:
    """Add the links between complete points to `totals`: freedom, squares and product."""
    for group in range(size.size):
        n = np.float32(size[group])
        freedom, about_zero = (n - 1.0, 0.0) if center else (n + 0.0, n + 0.0)
        present, means, squares = count[group], mean[group], products[group, 0]
        for j in range(count.shape[1] if n > 0 else 0):
            for run in range(len(runs)):
                link, start, partner = runs[run, 0], u64(runs[run, 1]), u64(runs[run, 2])
                other = row_partners[link, j]
                for i in range(u64(runs[run, 3] if other >= 0 else 0)):
                    a, b = start + i, partner + i
                    use = 1.0 if (present[j, a] == n) & (present[other, b] == n) else 0.0
                    near, far = means[j, a], means[other, b]
                    product = products[group, link, j, a] + about_zero * near * far
                    here = squares[j, a] + about_zero * near * near
                    there = squares[other, b] + about_zero * far * far
                    totals[0, link, j, a] += use * freedom
                    totals[1, link, j, a] += use * here
                    totals[2, link, j, a] += use * there
                    totals[3, link, j, a] += use * product


@kernel
def correlate(
    totals: Array, own: tuple[int, int, int, int], top: int, left: int, plane: Array
) -> None:
    """Write variances and correlations of the rectangle `own` into `plane`, at (top, left)."""
    first_row, last_row, start, stop = own
    for link in range(totals.shape[1]):
        for j in range(first_row, last_row):
            freedom, here = totals[0, link, j, start:stop], totals[1, link, j, start:stop]
            there, product = totals[2, link, j, start:stop], totals[3, link, j, start:stop]
            value = plane[0, link, top + j - first_row, left:]
            dof = plane[1, link, top + j - first_row, left:]
            if link == 0:
                for i in range(freedom.size):
                    value[i] = here[i] / freedom[i] if freedom[i] > 0 else np.nan
                    dof[i] = freedom[i]
                continue
            for i in range(freedom.size):
                rho = product[i] / np.sqrt(here[i] * there[i])
                rho = 1.0 if rho > 1 else -1.0 if rho < -1 else rho
                present = (freedom[i] >= 2) & (here[i] > 0) & (there[i] > 0)
                value[i], dof[i] = rho if present else np.nan, freedom[i]


@kernel
def gather(flat: Floats, samples: Ints, rows: Ints, columns: Ints, out: Floats) -> None:
    """Copy a window out of any memory layout, in strips that stay in cache across the samples."""
    for j in range(rows.size):
        for start in range(0, columns.size, 64):
            strip = columns[start : start + 64]
            for sample in range(samples.size):
                base = samples[sample] + rows[j]
                for i in range(strip.size):
                    out[sample, j, u64(start + i)] = flat[u64(base + strip[i])]
