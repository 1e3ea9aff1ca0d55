"""Fourier series and spherical harmonics: derivatives, spectra and random waves."""

from xlscale.spectral.derivatives import derivative
from xlscale.spectral.power import power

__all__ = ["derivative", "power"]
