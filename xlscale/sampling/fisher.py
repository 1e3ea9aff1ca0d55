"""Fisher's z = atanh ρ, in which sampling noise is nearly normal and of one size everywhere."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xlscale.arrays import Array
from xlscale.models import Model

# Beyond this z a correlation is 1 to rounding, and no model gives a length.
LARGEST_Z = 14.0


def fisher_z(rho: ArrayLike) -> Array:
    """Fisher's z, kept finite at ρ = ±1 and beyond."""
    limit = math.tanh(LARGEST_Z + 1)
    z = np.asarray(np.clip(rho, -limit, limit), dtype=float)
    return np.arctanh(z, out=z)


def log_ratio(z: ArrayLike, model: Model) -> Array:
    """ln(L/δ) for the correlation tanh z at the distance δ. NaN where it is unresolved."""
    return -np.log(model.invert(np.asarray(np.tanh(z))))


def z_bias(dof: Array) -> Array:
    """The c for which atanh r - c r is unbiased, with r a sample correlation.

    As ρ → 1, c = [ψ(n/2) - ψ((n - 1)/2)] / 2, and this is the start of its continued fraction.
    For a large n it is Fisher's 1/2n.
    """
    return 1 / (2 * dof - 3 + 1 / (2 * dof - 2))


def _log_cosh(x: ArrayLike) -> Array:
    size = np.abs(x)
    return size + np.log1p(np.exp(-2 * size)) - math.log(2)


def _hypergeometric(c: float, x: Array) -> Array:
    """₂F₁(½, ½; c; x) on [0, 1]. SciPy's overflows at large c, where the series is quick."""
    if c < 30:
        return scipy.special.hyp2f1(0.5, 0.5, c, x)
    k = np.arange(12)
    terms = np.cumprod((k + 0.5) ** 2 / ((k + c) * (k + 1)))
    return np.polynomial.polynomial.polyval(x, np.append(1.0, terms))


def exact_density(z: Array, true_z: Array | float, dof: float) -> Array:
    """The density of z for normal samples: Hotelling's law of r, written so as not to overflow."""
    constant = (dof - 1) / (scipy.special.poch(dof, 0.5) * math.sqrt(2 * math.pi))
    log = (_log_cosh(z) - _log_cosh(true_z)) / 2 - (dof - 0.5) * _log_cosh(z - true_z)
    series = _hypergeometric(dof + 0.5, (1 + np.tanh(true_z) * np.tanh(z)) / 2)
    return constant * np.exp(log) * series


def normal_density(z: Array, true_z: Array | float, dof: float) -> Array:
    """Fisher's normal approximation to the density of z (Pannekoucke et al. 2008, eq. 8)."""
    rho, n = np.tanh(true_z), dof
    square = rho**2
    mean = true_z + rho * (
        1 / (2 * n) + (5 + square) / (8 * n**2) + (11 + 2 * square + 3 * square**2) / (16 * n**3)
    )
    variance = 1 / n + (4 - square) / (2 * n**2) + (22 - 6 * square - 3 * square**2) / (6 * n**3)
    return np.exp(-((z - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def offsets(dof: float, count: int) -> Array:
    """Values of z - E[z] that resolve the peak of its law, and reach far into both tails."""
    width = 1 / math.sqrt(dof)
    reach = math.asinh((9 * width + 40 / (dof - 1)) / width)
    return width * np.sinh(np.linspace(-reach, reach, count))


def expected_correlation(rho: Array, dof: float) -> Array:
    """E[r], which falls short of ρ by about ρ(1 - ρ²)/2n."""
    constant = 2 / dof * scipy.special.poch(dof / 2, 0.5) ** 2
    return rho * constant * _hypergeometric(dof / 2 + 1, rho**2)


def olkin_pratt(r: Array, dof: float) -> Array:
    """Olkin and Pratt's estimate of ρ, r ₂F₁(½, ½; (n - 1)/2; 1 - r²)."""
    return r * _hypergeometric((dof - 1) / 2, 1 - np.maximum(r**2, 1e-12))
