"""The wavelet-diagonal model of a correlation, on the circle and on the sphere.

The normalised errors are split into bands of wavenumbers, and only the variance of each band at
each point is kept (Pannekoucke et al. 2008, section 4.5). With ψ the wavelet of a band and v its
variance, the model's own variance is the sum over bands of v averaged under ψ², and that of its
gradient likewise under |∇ψ|². Long waves are thus averaged widely, and short ones locally.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from xlscale.arrays import Array
from xlscale.grids import Mesh, shift
from xlscale.sampling.fisher import expected_correlation, fisher_z
from xlscale.spectral.harmonics import Harmonics, is_whole_sphere
from xlscale.threads import spread_over

_PAPER_EDGES = (0, 1, 2, 3, 5, 7, 10, 15, 21, 30, 42, 63, 120)


def is_circle(mesh: Mesh) -> bool:
    """Whether a mesh is a closed line of evenly spaced points."""
    if mesh.kind != "line" or not mesh.periodic[1]:
        return False
    steps = mesh.distance(0, 1)
    return bool(np.ptp(steps) < 0.01 * steps.mean())


def has_wavelets(mesh: Mesh) -> bool:
    """Whether a mesh is a circle or a whole sphere."""
    return is_circle(mesh) or is_whole_sphere(mesh)


def windows(truncation: int) -> Array:
    """The response of each band at each wavenumber: square roots of triangles that sum to 1."""
    further = np.round(_PAPER_EDGES[-1] * math.sqrt(2) ** np.arange(1, 20))
    edges = [edge for edge in (*_PAPER_EDGES, *further) if edge < truncation] + [truncation]
    wavenumbers = np.arange(truncation + 1)
    return np.sqrt([np.interp(wavenumbers, edges, peak) for peak in np.eye(len(edges))])


class _Circle:
    """Fourier modes, with what the model needs to know of them."""

    def __init__(self, mesh: Mesh) -> None:
        self._size = mesh.shape[1]
        self.radius = float(mesh.distance(0, 1).mean()) * self._size / (2 * math.pi)
        self.degrees = np.arange(self._size // 2 + 1)
        self.multiplicity = np.where(2 * self.degrees % self._size == 0, 1.0, 2.0)
        self.curvature = self.degrees**2.0

    def analyse(self, values: Array) -> Any:
        return scipy.fft.rfft(values)

    def synthesise(self, coefficients: Any) -> Array:
        return scipy.fft.irfft(coefficients, self._size)

    def angle(self, mesh: Mesh, link: tuple[int, int]) -> Array:
        return np.full((1, 1), 2 * math.pi * link[1] / self._size)

    def modes(self, angle: Array) -> Array:
        return np.cos(np.outer(self.degrees, angle))

    def averages(self, bands: Array) -> tuple[Array, Array]:
        """The spectra of ψ² and of |∇ψ|² for each band, on a grid fine enough for squares."""
        squares = (
            scipy.fft.irfft(spectra, 2 * self._size + 2) ** 2
            for spectra in (bands, 1j * self.degrees * bands)
        )
        value, slope = (scipy.fft.rfft(square).real[:, self.degrees] for square in squares)
        return value, slope


class _Sphere:
    """Spherical harmonics, with what the model needs to know of them."""

    def __init__(self, mesh: Mesh) -> None:
        harmonics = Harmonics.of(mesh)
        self.analyse, self.synthesise = harmonics.analyse, harmonics.synthesise
        self.radius, self.degrees = mesh.radius, harmonics.degrees
        n = np.arange(harmonics.truncation + 1)
        self.multiplicity, self.curvature = 2.0 * n + 1, n * (n + 1) / 2

    def angle(self, mesh: Mesh, link: tuple[int, int]) -> Array:
        return mesh.distance(*link) / self.radius

    def modes(self, angle: Array) -> Array:
        return np.polynomial.legendre.legvander(np.cos(angle), self.multiplicity.size - 1).T

    def averages(self, bands: Array) -> tuple[Array, Array]:
        """The spectra of ψ² and of |∇ψ|² for each band, by Gauss's quadrature."""
        count = self.multiplicity.size
        cosine, weight = scipy.special.roots_legendre(3 * count // 2 + 1)
        modes, slopes = scipy.special.legendre_p_all(count - 1, cosine, diff_n=1)
        value = ((bands * self.multiplicity) @ modes) ** 2
        slope = ((bands * self.multiplicity) @ slopes) ** 2 * (1 - cosine**2)
        return (value * weight) @ modes.T, (slope * weight) @ modes.T


@dataclass(frozen=True)
class WaveletModel:
    """The model of one plane.

    `variance` is the model's own, which is near 1. `bands` holds the variance of each band as the
    gradient sees it, and `spectra` how each band's variance is shared among wavenumbers.
    """

    mesh: Mesh
    basis: _Circle | _Sphere
    variance: Array
    bands: Array
    spectra: Array

    @classmethod
    def fit(cls, errors: Array, mesh: Mesh) -> "WaveletModel":
        """From errors of unit variance, without gaps, on (samples, ny, nx)."""
        basis = _Circle(mesh) if is_circle(mesh) else _Sphere(mesh)
        responses = windows(basis.multiplicity.size - 1)
        coefficients = basis.analyse(errors)
        batches = np.array_split(coefficients, math.ceil(errors.size / 2**20))

        def band(filters: tuple[Array, Array, Array]) -> list[Array]:
            response, *averages = filters
            parts = (basis.synthesise(batch * response[basis.degrees]) for batch in batches)
            energy = functools.reduce(np.add, (np.square(part).sum(axis=0) for part in parts))
            spectrum = basis.analyse(energy / len(errors))
            # The band of wavenumber 0 has no gradient, so its second average is 0.
            return [
                np.maximum(basis.synthesise(spectrum * (one / (one[0] or 1))[basis.degrees]), 0)
                for one in averages
            ]

        filters = zip(responses, *basis.averages(responses), strict=True)
        values, slopes = zip(*spread_over(band, filters), strict=True)
        spectra = responses**2 * basis.multiplicity
        spectra /= spectra.sum(axis=1, keepdims=True)
        return cls(mesh, basis, np.sum(values, axis=0), np.array(slopes), spectra)

    def correlation(self, link: tuple[int, int]) -> Array:
        """The correlation across a link, from the variance of the difference of its ends."""
        angle = self.basis.angle(self.mesh, link)
        distinct, index = np.unique(np.nan_to_num(angle), return_inverse=True)
        drops = (self.spectra @ (1 - self.basis.modes(distinct)))[:, index.reshape(angle.shape)]
        difference = ((self.bands + self._across(self.bands, link)) * drops).sum(axis=0)
        other = self._across(self.variance, link)
        return (self.variance + other - difference) / (2 * np.sqrt(self.variance * other))

    def metric(self) -> Array:
        """The inverse square of Daley's length, in km⁻², averaged over directions."""
        gradient = np.tensordot(self.spectra @ self.basis.curvature, self.bands, 1)
        log_spread = np.log(self.variance) / 2
        links = [(0, 1)] if self.mesh.kind == "line" else [(0, 1), (1, 0)]
        slopes = [
            (self._across(log_spread, link) - log_spread) / self.mesh.distance(*link)
            for link in links
        ]
        of_spread = np.mean(np.nan_to_num(slopes) ** 2, axis=0)
        return gradient / self.variance / self.basis.radius**2 - of_spread

    def _across(self, values: Array, link: tuple[int, int]) -> Array:
        return shift(values, *link, self.mesh.periodic)


def population_correlation(mean: Array, dof: float) -> Array:
    """The ρ whose sample correlations have this mean. The model's are such means."""
    z = np.linspace(-12, 12, 2401)
    expected = fisher_z(expected_correlation(np.tanh(z), dof))
    observed = fisher_z(mean)
    return np.tanh(observed + np.interp(observed, expected, z - expected))
