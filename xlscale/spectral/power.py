"""The mean square of a field, shared out among its wavenumbers."""

import functools

import numpy as np
import scipy
import xarray as xr

from xlscale.arrays import Array, Ints
from xlscale.grids import Mesh
from xlscale.spectral.harmonics import Harmonics
from xlscale.spectral.planes import map_planes, period, refusal


def power(field: xr.DataArray, mesh: Mesh) -> tuple[xr.DataArray, Array]:
    """The variance of an arranged field along ``wavenumber``, from 0 up, and the wavelengths."""
    if mesh.spherical and len(mesh.dims) == 2 and mesh.shape[0] > 1:
        harmonics = Harmonics.of(mesh)
        degrees = np.arange(1, harmonics.truncation + 2)
        wavelengths = 2 * np.pi * mesh.radius / np.sqrt(degrees * (degrees + 1.0))
        transform = functools.partial(_by_degree, harmonics, mesh.area().mean(axis=1))
    else:
        rings, longest = _rings(mesh)
        wavelengths = longest / np.arange(1, rings.max() + 1)
        transform = functools.partial(_by_ring, rings)
    variance = map_planes(transform, field, mesh, {"wavenumber": len(wavelengths) + 1})
    return variance, np.append(np.nan, wavelengths)


def _rings(mesh: Mesh) -> tuple[Ints, float]:
    """The whole wavenumber nearest to each Fourier mode, in waves along the longer side."""
    ny, nx = mesh.shape
    width = float(period(mesh, "x").mean())
    if np.isnan(width):
        raise refusal("these points all lie at one pole")
    height = float(period(mesh, "y").mean()) if ny > 1 else width
    longest = max(width, height)
    waves = np.hypot(
        scipy.fft.fftfreq(ny, 1 / ny)[:, None] / height, np.arange(nx // 2 + 1) / width
    )
    return np.rint(waves * longest).astype(np.int64), longest


def _by_ring(rings: Ints, values: Array) -> Array:
    modes = scipy.fft.rfft2(values, norm="forward")
    parts = modes.real**2 + modes.imag**2
    parts[..., 1 : (values.shape[-1] + 1) // 2] *= 2  # These stand for their mirror images too.
    return np.array([np.bincount(rings.ravel(), part.ravel()) for part in parts])


def _by_degree(harmonics: Harmonics, row_areas: Array, values: Array) -> Array:
    """The power up to the truncation, followed by all that the grid holds beyond it."""
    coefficients = harmonics.analyse(values)
    rest = values - harmonics.synthesise(coefficients)
    beyond = np.average(np.mean(rest**2, axis=-1), axis=-1, weights=row_areas)
    return np.column_stack([harmonics.power(coefficients), beyond])
