"""Fourier series and spherical harmonics: derivatives, spectra and random waves."""
