"""What changes the statistics at a point, apart from transport. Each keeps them positive.

The statistics are a stack (4, ny, nx): the variance V, then xx, xy and yy of s = g⁻¹ = 2ν in km².
On a line xy = 0 and yy = 1.
"""

import math

import numpy as np

from xlscale.arrays import Array
from xlscale.jit import kernel
from xlscale.tensors import inverse

# Steady strain flattens an ellipse exponentially. These bounds on s, which keep lengths between
# 1 mm and 1e6 km and their ratio under 1e4, stop it before rounding makes it singular.
_SMALLEST, _LARGEST, _FLATTEST = 1e-12, 1e12, 1e-8


@kernel
def deform(values: Array, gradient: Array, dt: float, line: bool, start: int, stop: int) -> None:
    """Stretch the tensors in place: s ← D s Dᵀ with D = exp(∇u dt), for |eig(∇u) dt| ≤ 1/2."""
    for j in range(start, stop):
        for i in range(values.shape[2]):
            mean = (gradient[0, j, i] + gradient[3, j, i]) * (dt / 2)
            a, b, c = gradient[0, j, i] * dt - mean, gradient[1, j, i] * dt, gradient[2, j, i] * dt
            # The traceless part squares to a multiple of the identity, so its exponential needs
            # only cosh and sinh, whose series serve for either sign of that multiple.
            square = a * a + b * c
            even, odd = _cosh(square), _sinhc(square)
            growth = (_cosh(mean * mean) + mean * _sinhc(mean * mean)) ** 2
            p, q, r, t = even + odd * a, odd * b, odd * c, even - odd * a
            xx, xy, yy = (
                values[1, j, i] * growth,
                values[2, j, i] * growth,
                values[3, j, i] * growth,
            )
            xx, xy, yy = (
                p * p * xx + 2 * p * q * xy + q * q * yy,
                p * r * xx + (p * t + q * r) * xy + q * t * yy,
                r * r * xx + 2 * r * t * xy + t * t * yy,
            )
            size = xx if line else xx + yy
            if not line and xx * yy - xy * xy < _FLATTEST * size * size:
                xx, yy = xx + _FLATTEST * size, yy + _FLATTEST * size
            if size < _SMALLEST or size > _LARGEST:
                scale = min(max(size, _SMALLEST), _LARGEST) / size
                xx, xy, yy = xx * scale, xy * scale, yy * scale
            values[1, j, i], values[2, j, i], values[3, j, i] = xx, xy, 1.0 if line else yy


@kernel
def _cosh(square: float) -> float:
    return 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720 + square * (1 / 40320))))


@kernel
def _sinhc(square: float) -> float:
    return 1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * (1 / 362880))))


@kernel
def diffuse(values: Array, kappa: Array, dt: float, line: bool, start: int, stop: int) -> None:
    """Diffuse in place: s' = s + 4κ dt, and V ← V √(|s| / |s'|)."""
    for j in range(start, stop):
        for i in range(values.shape[2]):
            xx, xy, yy = values[1, j, i], values[2, j, i], values[3, j, i]
            added = 4 * kappa[j, i] * dt
            wider_xx, wider_yy = xx + added, yy if line else yy + added
            values[0, j, i] *= math.sqrt((xx * yy - xy * xy) / (wider_xx * wider_yy - xy * xy))
            values[1, j, i], values[3, j, i] = wider_xx, wider_yy


def add_error(values: Array, error: Array, share: float) -> None:
    """Add a `share` of an independent error in place: V ← V + Q, g ← (V g + Q g_q) / (V + Q).

    An `error` of one plane is a variance alone, and takes the correlation that it meets.
    """
    added = error[0] * share
    values[0] += added
    if len(error) > 1:
        weight = added / np.where(added > 0, values[0], 1.0)
        pairs = zip(inverse(*values[1:]), inverse(*error[1:]), strict=True)
        values[1:] = inverse(*(own + weight * (other - own) for own, other in pairs))


def nudge(values: Array, climatology: Array, share: float) -> None:
    """Move the statistics a `share` of the way to a climatology, or to its variance alone."""
    nudged = values[: len(climatology)]
    nudged += share * (climatology - nudged)
