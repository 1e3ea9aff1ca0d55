"""Ensembles whose length scales are known, to test a method against the truth."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlscale.arrays import Array
from xlscale.errors import XlscaleError, positive, whole
from xlscale.models import ModelLike, daley_model
from xlscale.results import attributes
from xlscale.tensors import describe
from xlscale.units import per_km

EARTH_RADIUS = 6371.0

__all__ = ["Circle", "circle"]

_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
_LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}


@dataclass(frozen=True, eq=False, repr=False)
class Circle:
    """A covariance on the equator that is known exactly. `circle` makes one.

    Attributes
    ----------
    covariance : DataArray
        The matrix B, on ``(lon, other)``.
    params : Dataset
        The true ``variance`` and ``length_scale``, as `xlscale.simulate` and the filter take them.
    spacing : float
        The distance between neighbours, in the units of the lengths.
    """

    covariance: xr.DataArray
    params: xr.Dataset
    spacing: float

    def __repr__(self) -> str:
        length = self.length_scale
        return (
            f"<Circle: {length.size} points, {self.params.attrs['model']} correlation, "
            f"L from {length.values.min():.4g} to {length.values.max():.4g} {length.units}>"
        )

    @property
    def coords(self) -> xr.Coordinates:
        """The longitudes ``lon``, and the scalar ``lat``."""
        return self.params.coords

    @property
    def length_scale(self) -> xr.DataArray:
        """The Daley length of the continuous correlation at each point."""
        return self.params["length_scale"]

    @property
    def variance(self) -> xr.DataArray:
        """The diagonal of B."""
        return self.params["variance"]

    @functools.cached_property
    def sqrt(self) -> xr.DataArray:
        """The symmetric square root of B, on ``(lon, other)``."""
        values, vectors = np.linalg.eigh(self.covariance.values)
        # A correlation function of the line, cut off at the antipode, may not be one any more.
        if values[0] < -1e-4 * values[-1]:
            raise XlscaleError(
                f"{self!r} has no square root: its correlation has not died out at the antipode, "
                "so B is not positive definite. Use a shorter length_scale, such as 1000 km."
            )
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return self.covariance.copy(data=root).assign_attrs(long_name="square root of B")

    def ensemble(self, members: int = 30, seed: int | None = 0) -> xr.DataArray:
        """Draw errors B^½ ζ of zero mean, with ζ standard normal, on ``(member, lon)``."""
        noise = _generator(seed).standard_normal((whole("members", members), self.variance.size))
        return self._members(noise @ self.sqrt.values)

    def exact_ensemble(self) -> xr.DataArray:
        """The n rows of √n B^½ as members. With ``center=False`` their covariance is exactly B."""
        return self._members(np.sqrt(self.variance.size) * self.sqrt.values)

    def _members(self, values: Array) -> xr.DataArray:
        return _as_ensemble(xr.DataArray(values, self.coords, ("member", "lon")))


def circle(
    truncation: int = 120,
    length_scale: float = 250,
    model: ModelLike = "gaussian",
    stretching: float = 1.0,
    variance: ArrayLike | Callable[[Array], ArrayLike] = 1.0,
    *,
    units: str = "km",
) -> Circle:
    """The circle of Pannekoucke et al. (2008, section 3.1), with its exact covariance.

    The correlation is homogeneous in the coordinate u = a (π - 2 atan(c tan(π/2 - x/2a))) of
    Schmidt's stretching, with a = 6371 km. The true length is then c L at 0° and L/c at 180°.

    Parameters
    ----------
    truncation : int
        The highest wavenumber T. The equator has 2T + 1 points.
    length_scale : float
        The Daley length L before stretching, in `units`.
    model : {"gaussian", "gaspari_cohn", "soar"} or callable
        The correlation function. A callable is ``f(distance, length)``.
    stretching : float
        Schmidt's factor c. The paper of 2008 has 2.4, and that of 2016 has 1.5.
    variance : float, array or callable
        One value, one for each point, or a function of the longitude in radians.
    units : {"km", "m"}
        Of `length_scale`, and of the lengths in the result.

    Returns
    -------
    Circle

    Examples
    --------
    >>> bed = xlscale.testbed.circle(stretching=2.4)
    >>> bed
    <Circle: 241 points, gaussian correlation, L from 104.2 to 600 km>
    >>> dict(bed.ensemble(members=10, seed=0).sizes)
    {'member': 10, 'lon': 241}
    """
    size = 2 * whole("truncation", truncation) + 1
    length, factor = positive("length_scale", length_scale), positive("stretching", stretching)
    radius = EARTH_RADIUS * per_km(units)
    shape = daley_model(model)

    angle = 2 * np.pi * np.arange(size) / size
    sin, cos = np.sin(angle / 2), np.cos(angle / 2)
    stretched = 2 * np.arctan2(sin, factor * cos)
    apart = np.abs(stretched[:, None] - stretched)
    correlation = shape.correlation(radius * np.minimum(apart, 2 * np.pi - apart), length)
    variances = _variances(variance(angle) if callable(variance) else variance, size)
    local_length = length * (factor * cos**2 + sin**2 / factor)

    coords = {"lon": ("lon", np.degrees(angle), _LONGITUDE), "lat": ((), 0.0, _LATITUDE)}
    params = xr.Dataset(
        {
            "variance": ("lon", variances, describe("variance")),
            "length_scale": ("lon", local_length, describe("length_scale", units)),
        },
        coords,
        attributes("tensor", model=shape.name, stretching=factor),
    )
    covariance = xr.DataArray(
        correlation * np.sqrt(np.outer(variances, variances)),
        coords,
        ("lon", "other"),
        name="covariance",
        attrs={"long_name": "error covariance B"},
    )
    return Circle(covariance, params, 2 * np.pi * radius / size)


def _variances(variance: ArrayLike, size: int) -> Array:
    values = np.asarray(variance)
    if values.dtype.kind in "iuf" and values.shape in ((), (size,)):
        if (np.isfinite(values) & (values >= 0)).all():
            return np.full(size, values, dtype=float)
        found = f"runs from {values.min():g} to {values.max():g}"
    else:
        found = f"has shape {values.shape} and type {values.dtype}"
    raise XlscaleError(
        f"variance {found}. It must be one finite number of at least zero, or {size} of them, or "
        "a function such as lambda angle: 1 - np.cos(angle) / 2."
    )


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole("seed", seed, 0))


def _as_ensemble(values: xr.DataArray) -> xr.DataArray:
    member = ("member", np.arange(values.sizes["member"]), {"standard_name": "realization"})
    return values.assign_coords(member=member).rename("error")
