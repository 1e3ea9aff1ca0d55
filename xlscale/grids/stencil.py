"""Reach a neighbour on the last two axes of an array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def shift(
    array: NDArray[Any], dj: int, di: int, periodic: tuple[bool, bool], fill: float = np.nan
) -> NDArray[Any]:
    """A new array that holds at (j, i) the value at (j + dj, i + di).

    It is `fill` beyond an edge that does not wrap. An axis of length 1 is an axis like any other,
    so broadcast the compact arrays of a mesh first.
    """
    shifted = np.roll(array, (-dj, -di), axis=(-2, -1))
    if np.isnan(fill) and shifted.dtype.kind not in "fc":
        shifted = shifted.astype(np.float64)
    if dj and not periodic[0]:
        shifted[..., _beyond(dj), :] = fill
    if di and not periodic[1]:
        shifted[..., _beyond(di)] = fill
    return shifted


def _beyond(step: int) -> slice:
    return slice(-step, None) if step > 0 else slice(None, -step)
