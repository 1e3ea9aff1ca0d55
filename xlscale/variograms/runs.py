"""The sums that involve the mask, from the ends of its runs of valid points.

Land cuts a line into a few runs. When the shift grows by one, the sum of a term over a shifted
run gains one point and loses one, so g⋆I + I⋆g takes a pass for each end and no transform.
"""

import numpy as np

from xlscale.arrays import Array
from xlscale.jit import kernel
from xlscale.variograms.rules import DIFFERENCES, PAIRS, PRODUCTS

# The passes for this many ends take as long as the two transforms that they save.
_MOST_ENDS = 32
_LINES_INSPECTED = 32


def has_few_runs(values: Array) -> bool:
    """Whether runs are the quicker way for (snapshot, line, n), judged from some of its lines."""
    valid = ~np.isnan(values[0, :: 1 + values.shape[1] // _LINES_INSPECTED])
    ends = np.count_nonzero(np.diff(valid, prepend=False, append=False))
    # Transforms serve all the snapshots that share a mask, while each needs its own passes.
    return bool(len(values) * ends <= _MOST_ENDS * len(valid))


@kernel
def _add_end(terms: Array, end: int, sign: float, changes: Array) -> None:
    """Add the changes (3, shift) due to a run that starts (+1) or stops (-1) at `end`."""
    one, at, last = np.uint64(1), np.uint64(end), changes.shape[1] - 1
    for row in range(3):
        for k in range(np.uint64(min(last, end))):
            changes[row, k + one] += sign * terms[row, at - one - k]
        for k in range(np.uint64(min(last, terms.shape[1] - end))):
            changes[row, k + one] -= sign * terms[row, at + k]


@kernel(reorder=True)
def add_changes(values: Array, means: Array, centred: Array, changes: Array) -> None:
    """Write z into `centred`, and add to `changes` (1 or line, 3, shift) for (snapshot, line, n).

    Their running totals along the shifts are g⋆I + I⋆g, where g is I/2, z² and w in turn.
    """
    snapshots, lines, n = values.shape
    terms = np.empty((3, n))
    for t in range(snapshots):
        for line in range(lines):
            given, z, mean = values[t, line], centred[t, line], means[t, line]
            out = changes[line % len(changes)]
            for k in range(n):
                missing = np.isnan(given[k])
                z[k] = 0.0 if missing else given[k] - mean
                terms[PAIRS, k] = 0.0 if missing else 0.5
            for k in range(n):
                terms[DIFFERENCES, k] = z[k] * z[k]
                terms[PRODUCTS, k] = mean * (z[k] + mean * terms[PAIRS, k])
            for row in range(3):
                total = 0.0
                for k in range(n):
                    total += terms[row, k]
                out[row, 0] += 2 * total
            inside = False
            for k in range(n + 1):
                if inside != (k < n and terms[PAIRS, k] > 0):
                    inside = not inside
                    _add_end(terms, k, 1.0 if inside else -1.0, out)
