"""Derivatives that are exact for every wave that the grid resolves."""

import functools

import numpy as np
import scipy
import xarray as xr

from xlscale.arrays import Array
from xlscale.grids import Mesh
from xlscale.spectral.harmonics import Harmonics
from xlscale.spectral.planes import Axis, map_planes, period, refusal


def derivative(field: xr.DataArray, mesh: Mesh, axis: Axis, order: int) -> xr.DataArray:
    """The first or second derivative of an arranged field, per km toward the forward direction.

    A periodic axis goes by FFT, and the meridians of a whole sphere by spherical harmonics.
    Along x a pole row is NaN.
    """
    index = "yx".index(axis)
    if axis == "y" and mesh.kind == "line":
        raise refusal("a line has no y axis")
    if axis == "y" and mesh.spherical and not mesh.periodic[0]:
        transform = functools.partial(_meridional, Harmonics.of(mesh), mesh.radius, order)
    else:
        fundamental = 2 * np.pi * mesh.forward[index] / period(mesh, axis)
        transform = functools.partial(_fourier, index - 2, fundamental, order)
    sizes = {dim: field.sizes[dim] for dim in mesh.dims}
    return map_planes(transform, field, mesh, sizes).transpose(*field.dims)


def _fourier(axis: int, fundamental: Array, order: int, values: Array) -> Array:
    size = values.shape[axis]
    waves = np.arange(size // 2 + 1).reshape((-1, 1) if axis == -2 else -1)
    coefficients = scipy.fft.rfft(values, axis=axis)
    # The inverse ignores the imaginary part of the two-cell wave, whose slope is indeed zero.
    coefficients *= (1j * waves) ** order
    result = scipy.fft.irfft(coefficients, size, axis=axis, overwrite_x=True)
    result *= fundamental**order
    return result


def _meridional(harmonics: Harmonics, radius: float, order: int, values: Array) -> Array:
    northward = harmonics.slope if order == 1 else harmonics.curvature
    return northward(harmonics.analyse(values)) / radius**order
