"""Quasi-random draws of what an ensemble gives at a point and its neighbours."""

import functools

import numpy as np
import scipy

from xlscale.arrays import Array
from xlscale.models import Model
from xlscale.sampling.fisher import log_ratio

# The true values of Fisher's z at which laws are tabulated. Beyond the last, only their scale
# changes. A grid much finer than the noise is needed only near ρ = 0, where ln L is steep.
TRUE_Z = np.concatenate(
    [np.geomspace(1e-3, 0.2, 12)[:-1], np.linspace(0.2, 2, 25)[:-1], np.linspace(2, 6, 9)]
)

# The estimates ln(L̂/δ) at which corrections are tabulated.
ESTIMATES = np.linspace(-2.0, 7.0, 9 * 64 + 1)


@functools.lru_cache(maxsize=4)
def uniform_points(dimensions: int, log2_count: int) -> Array:
    """Sobol points in the unit cube, one row for each dimension. The same in every call."""
    sobol = scipy.stats.qmc.Sobol(dimensions, rng=np.random.default_rng(0))
    return sobol.random_base2(log2_count).T + 2.0**-31


def chi(dof: float, uniform: Array) -> Array:
    """The lengths of normal vectors of `dof` components, from uniform numbers."""
    if dof <= 0:
        return np.zeros_like(uniform)
    return np.sqrt(2 * scipy.special.gammaincinv(dof / 2, uniform))


def true_ratios(model: Model) -> Array:
    """ln(L/δ) at those of `TRUE_Z` that the model reaches."""
    ratios = log_ratio(TRUE_Z, model)
    return ratios[np.isfinite(ratios)]


def _partial_correlation(model: Model, ratio: float) -> float:
    """The correlation of the two neighbours, once the point between them is regressed out."""
    near, far = model.correlation([1.0, 2.0], np.exp(ratio))
    partial = (far - near**2) / (1 - near**2)
    # No three points follow a parabola, so there the errors are taken to be Gaussian-shaped.
    return float(partial if abs(partial) < 1 else -(near**2))


def two_sided_estimates(model: Model, dof: float, log2_count: int) -> list[Array]:
    """Draws of ln(L̂/δ) for the mean of L+ and L-, where both are resolved, at `true_ratios`.

    Bartlett's decomposition gives the sums of three points from six numbers, whatever the size
    of the ensemble.
    """
    uniform = uniform_points(6, log2_count)
    centre, first, second = (chi(dof - k, uniform[k]) for k in range(3))
    along, other, across = scipy.special.ndtri(uniform[3:])
    draws = []
    for ratio in true_ratios(model):
        rho, partial = model.correlation(1.0, np.exp(ratio)), _partial_correlation(model, ratio)
        signal, rest = centre * rho / np.sqrt(1 - rho**2), np.sqrt(1 - partial**2)
        forward = _correlation(signal + along, first**2)
        backward = _correlation(
            signal + partial * along + rest * other,
            (partial * first + rest * across) ** 2 + (rest * second) ** 2,
        )
        mean = (1 / model.invert(forward) + 1 / model.invert(backward)) / 2
        draws.append(np.log(mean[np.isfinite(mean)]))
    return draws


def _correlation(explained: Array, residual_square: Array) -> Array:
    return explained / np.sqrt(explained**2 + residual_square)


def ellipse_estimates(majors: Array, minors: Array, dof: float) -> list[tuple[Array, Array]]:
    """Draws of ln(L̂/δ) and ln(major/minor), fitted to the eight neighbours on a square grid.

    There is one pair for each Gaussian ellipse, whose axes are given in cells. Draws that give no
    ellipse are left out.
    """
    # The point, then its neighbours at 0°, 45°, 90° and 135°, then those opposite them.
    half = np.array([1, 1 + 1j, 1j, -1 + 1j])
    points = np.concatenate([[0], half, -half]) * np.exp(1j * np.pi / 8)
    apart = points[:, None] - points
    factors = _wishart_factors(points.size, dof)
    draws = []
    for major, minor in zip(majors, minors, strict=True):
        correlation = np.exp(-0.5 * ((apart.real / major) ** 2 + (apart.imag / minor) ** 2))
        values, vectors = np.linalg.eigh(correlation)
        # Strongest modes first: they then take the first, and most even, of Sobol's dimensions.
        errors = np.tensordot((vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1], factors, 1)
        errors /= np.sqrt(np.einsum("pkd,pkd->pd", errors, errors))[:, None]
        rho = np.einsum("pkd,kd->pd", errors[1:], errors[0])
        rho = rho[:, (rho > 0).all(axis=0)]
        star = -np.log(rho[:4] * rho[4:]) / np.abs(half[:, None]) ** 2
        mean = star.mean(axis=0)
        eccentric = np.hypot(star[0] - star[2], star[1] - star[3]) / (2 * mean)
        ellipse = eccentric < 1
        draws.append((-0.5 * np.log(mean[ellipse]), np.arctanh(eccentric[ellipse])))
    return draws


def _wishart_factors(size: int, dof: float) -> Array:
    """Bartlett's triangular factors of the sums of independent errors, on (row, column, draw)."""
    rows, columns = np.tril_indices(size)
    uniform = uniform_points(rows.size, 12)
    factors = np.zeros((size, size, uniform.shape[1]))
    for row, column, numbers in zip(rows, columns, uniform, strict=True):
        if column < dof:
            diagonal = row == column
            factors[row, column] = (
                chi(dof - row, numbers) if diagonal else scipy.special.ndtri(numbers)
            )
    return factors
