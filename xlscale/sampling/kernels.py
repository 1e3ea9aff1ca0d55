"""The compiled loops of the filters. Positions and spacings broadcast to the mesh."""

import math

import numpy as np

from xlscale.arrays import Array, Ints
from xlscale.jit import kernel


@kernel
def _cell(place: float, count: int) -> tuple[np.uintp, np.uintp, float]:
    """The two nodes round a fractional index, and the share of the second."""
    first = min(int(place), count - 1)
    # Unsigned indices spare every access its check for a negative one.
    return np.uintp(first), np.uintp(first + 1 if first + 1 < count else 0), place - first


@kernel
def scatter(values: Array, weight: Array, row: Array, column: Array, lattice: Array) -> None:
    """Share weight · value and weight among the four nodes round each point."""
    for j in range(values.shape[0]):
        rows, columns = row[min(j, row.shape[0] - 1)], column[min(j, column.shape[0] - 1)]
        for i in range(values.shape[1]):
            y, x = rows[min(i, rows.size - 1)], columns[min(i, columns.size - 1)]
            if not weight[j, i] > 0 or math.isnan(x + y):
                continue
            south, north, up = _cell(y, lattice.shape[1])
            west, east, right = _cell(x, lattice.shape[2])
            for layer, amount in enumerate((weight[j, i] * values[j, i], weight[j, i])):
                lattice[layer, south, west] += amount * (1 - up) * (1 - right)
                lattice[layer, south, east] += amount * (1 - up) * right
                lattice[layer, north, west] += amount * up * (1 - right)
                lattice[layer, north, east] += amount * up * right


@kernel
def gather(lattice: Array, row: Array, column: Array, out: Array) -> None:
    """The ratio of the lattice's two layers, each interpolated to every point."""
    top, bottom = lattice[0], lattice[1]
    for j in range(out.shape[0]):
        rows, columns = row[min(j, row.shape[0] - 1)], column[min(j, column.shape[0] - 1)]
        for i in range(out.shape[1]):
            y, x = rows[min(i, rows.size - 1)], columns[min(i, columns.size - 1)]
            if math.isnan(x + y):
                out[j, i] = math.nan
                continue
            south, north, up = _cell(y, lattice.shape[1])
            west, east, right = _cell(x, lattice.shape[2])
            a, b, c, d = (1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right
            out[j, i] = (
                a * top[south, west]
                + b * top[south, east]
                + c * top[north, west]
                + d * top[north, east]
            ) / (
                a * bottom[south, west]
                + b * bottom[south, east]
                + c * bottom[north, west]
                + d * bottom[north, east]
            )


@kernel
def mix_rows(
    spectra: Array, partners: Ints, weights: Array, levels: Array, responses: Array, out: Array
) -> None:
    """Add to each row's spectrum those of its partners, each times the pair's own response."""
    for j in range(partners.shape[0]):
        for k in range(partners.shape[1]):
            if weights[j, k] == 0:
                continue
            first, second, share = _cell(levels[j, k], responses.shape[0])
            a, b = weights[j, k] * (1 - share), weights[j, k] * share
            low, high = responses[first], responses[second]
            for layer in range(spectra.shape[0]):
                source, target = spectra[layer, partners[j, k]], out[layer, j]
                for m in range(target.size):
                    target[m] += (a * low[m] + b * high[m]) * source[m]


@kernel
def linearise(
    log_length: Array,
    log_spacing: Array,
    z: Array,
    weight: Array,
    curve: Array,
    start: float,
    step: float,
    implied: Array,
    trust: Array,
) -> None:
    """The ln L that each z implies if z(ln L/δ) is straight about `log_length`, and its weight.

    `curve` holds z at ln(L/δ) = start, start + step, and so on. Beyond its end it goes straight on.
    """
    for j in range(z.shape[0]):
        spacings = log_spacing[min(j, log_spacing.shape[0] - 1)]
        for i in range(z.shape[1]):
            spacing = spacings[min(i, spacings.size - 1)]
            place = (log_length[j, i] - spacing - start) / step
            if not weight[j, i] > 0 or math.isnan(place):
                implied[j, i] = trust[j, i] = 0.0
                continue
            node = min(int(max(place, 0.0)), curve.size - 2)
            slope = (curve[node + 1] - curve[node]) / step
            implied[j, i] = spacing + start + node * step + (z[j, i] - curve[node]) / slope
            trust[j, i] = weight[j, i] * slope * slope
