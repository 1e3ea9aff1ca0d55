"""From a correlation back to distance/length, in closed form or for any falling function."""

from collections.abc import Callable

import numpy as np

from xlscale.arrays import UNRESOLVED, Array, Bools
from xlscale.errors import XlscaleError

# Nearer to 1 than this, a correlation is rounding error and says nothing of a length.
RESOLUTION = 1e-12

_NODES = 2**14
_TOLERANCE = 1e-7
_TABLE_END = 8.0  # The Gaussian's distance/length at ρ = 1e-14.


def _mark(ratio: Array, unresolved: Bools) -> Array:
    np.copyto(ratio, UNRESOLVED, where=unresolved)
    return ratio


def gaussian_inverse(rho: Array) -> Array:
    """δ/L = √(-2 ln ρ) (Pannekoucke et al. 2008, eq. 5)."""
    ratio = np.empty(np.shape(rho))
    with np.errstate(invalid="ignore", divide="ignore"):
        np.log(rho, out=ratio)
        ratio *= -2
        np.sqrt(ratio, out=ratio)
    return _mark(ratio, (rho <= 0) | (rho > 1 - RESOLUTION))


def parabola_inverse(rho: Array) -> Array:
    """δ/L = √(2(1 - ρ)) (Pannekoucke et al. 2008, eq. 4)."""
    with np.errstate(invalid="ignore"):
        ratio = np.asarray(np.sqrt(2 * (1 - rho)))
    return _mark(ratio, rho > 1 - RESOLUTION)


class Inverse:
    """The inverse of a correlation function on its first falling branch.

    A table holds the answer as a multiple of the Gaussian's, which varies slowly. Each cell of the
    table is checked when it is built. Correlations that fall in a cell that failed, or outside the
    table, are solved by bisection.
    """

    def __init__(self, name: str, shape: Callable[[Array], Array], scale: float) -> None:
        self._shape, self._scale = shape, scale
        self._ratios, self._values = self._falling_branch(name)
        halves = np.arange(1, 2 * _NODES + 1) * (_TABLE_END / (2 * _NODES))
        factor = self._bisect(np.exp(-0.5 * halves**2)) / halves
        nodes = np.concatenate([[2 * factor[1] - factor[3]], factor[1::2]])
        trusted = np.abs((nodes[:-1] + nodes[1:]) / (2 * factor[::2]) - 1) < _TOLERANCE
        self._start = np.append(np.where(trusted, nodes[:-1], np.nan), np.nan)
        self._slope = np.append(np.diff(nodes), np.nan)

    def __call__(self, rho: Array) -> Array:
        """Distance/length for each correlation."""
        flat = np.ravel(rho)
        ratio = gaussian_inverse(flat)
        position = np.fmin(ratio * (_NODES / _TABLE_END), _NODES)
        cell = position.astype(np.intp)
        position -= cell
        position *= self._slope.take(cell)
        position += self._start.take(cell)
        ratio *= position
        left = np.flatnonzero(np.isnan(ratio) & ~np.isnan(flat))
        solvable = (flat[left] > self._values[-1]) & (flat[left] <= 1 - RESOLUTION)
        ratio[left] = UNRESOLVED
        if solvable.any():
            ratio[left[solvable]] = self._bisect(flat[left[solvable]])
        return ratio.reshape(np.shape(rho))

    def _falling_branch(self, name: str) -> tuple[Array, Array]:
        """Samples of the function from the origin to its first minimum."""
        ratios = np.geomspace(1e-9, 1e6, 4096)
        values = self._shape(ratios * self._scale)
        lowest = np.minimum.accumulate(values)
        # Rounding makes a function wobble where it is flat, so only a clear rise ends the branch.
        ended = ~np.isfinite(values) | (values > lowest + 1e-6) | (lowest < -1)
        end = int(np.argmax(ended)) + 1 if ended.any() else ratios.size
        end = int(np.nanargmin(np.append(values[:end], np.inf))) + 1
        if not lowest[end - 1] < 0.5:
            raise XlscaleError(
                f"The model {name} cannot be inverted: with distance it falls steadily only to "
                f"ρ = {lowest[end - 1]:.3g}, so one correlation does not give one length. Pass a "
                "function f(distance, length) that falls from 1 toward 0, or model='gaussian'."
            )
        return np.append(0.0, ratios[:end]), np.append(1.0, np.minimum(lowest[:end], 1))

    def _bisect(self, rho: Array) -> Array:
        above = np.searchsorted(-self._values, -rho).clip(1, self._values.size - 1)
        low, high = self._ratios[above - 1], self._ratios[above]
        for _ in range(28):  # The bracket starts 1% wide, and ends at 3e-11.
            middle = (low + high) / 2
            beyond = self._shape(middle * self._scale) > rho
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        return np.where(rho > self._values[-1], (low + high) / 2, np.nan)
