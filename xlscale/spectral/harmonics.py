"""Spherical harmonics on equiangular and Gaussian grids, through ducc0."""

import functools
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from xlscale.arrays import Array, Ints
from xlscale.errors import XlscaleError, require
from xlscale.grids import Mesh
from xlscale.spectral.planes import period, refusal

Coefficients: TypeAlias = NDArray[np.complex128]

# In rows. Rounded latitudes are nearer than this, and no two layouts come within twice of it.
_TOLERANCE = 0.1


@dataclass(frozen=True)
class _Layout:
    """Rows from north to south: ducc0's name for them, and the pole rows to add to get those."""

    geometry: str
    added: tuple[int, int] = (0, 0)


# For each equiangular layout, the rows from the north pole to the first and from the last to the
# south pole. A grid that stops a whole row short of a pole is completed, because ducc0's own
# quadratures for it reach only half the wavenumbers.
_EQUIANGULAR = {
    (0.0, 0.0): _Layout("CC"),
    (0.5, 0.5): _Layout("F1"),
    (1.0, 1.0): _Layout("CC", (1, 1)),
    (0.0, 1.0): _Layout("CC", (0, 1)),
    (1.0, 0.0): _Layout("CC", (1, 0)),
    (0.5, 0.0): _Layout("MW"),
    (0.0, 0.5): _Layout("MWflip"),
}


def _find_layout(mesh: Mesh) -> _Layout:
    period(mesh, "x")
    if not mesh.spherical or mesh.shape[0] < 3:
        raise refusal("the grid does not cover a sphere")
    if not mesh.geographic_axes:
        raise refusal("the rows of this grid are not circles of latitude")
    colatitude = np.sort(90 - mesh.y[:, 0])
    count = len(colatitude)
    known = {
        layout: 180 * (np.arange(count) + north) / (count - 1 + north + south)
        for (north, south), layout in _EQUIANGULAR.items()
    }
    known[_Layout("GL")] = _gaussian_colatitudes(count)
    errors = {layout: np.abs(rows - colatitude).max() for layout, rows in known.items()}
    nearest = min(errors, key=errors.__getitem__)
    if not errors[nearest] <= _TOLERANCE * 180 / count:
        raise refusal(
            f"the {count} latitudes from {mesh.y.min():g} to {mesh.y.max():g} are not those of an "
            "equiangular or Gaussian grid of the whole sphere"
        )
    return nearest


@functools.lru_cache(maxsize=8)
def _gaussian_colatitudes(count: int) -> Array:
    return np.degrees(np.arccos(-scipy.special.roots_legendre(count)[0]))


def is_whole_sphere(mesh: Mesh) -> bool:
    """Whether `Harmonics.of` knows this grid."""
    try:
        _find_layout(mesh)
    except XlscaleError:
        return False
    return True


@dataclass(frozen=True)
class Harmonics:
    """The transform between values (..., ny, nx) and coefficients (..., n) on one grid.

    The harmonics are orthonormal on the unit sphere, and only orders m ≥ 0 are stored.
    """

    shape: tuple[int, int]
    layout: _Layout
    northward: bool

    @classmethod
    def of(cls, mesh: Mesh) -> Self:
        """The transform for a mesh, which must be a whole equiangular or Gaussian sphere."""
        layout = _find_layout(mesh)
        require("ducc0", "sphere")
        return cls(mesh.shape, layout, bool(mesh.y[-1, 0] > mesh.y[0, 0]))

    @property
    def truncation(self) -> int:
        """The highest total wavenumber that the rows determine."""
        return self.shape[0] - (2 if self.layout == _Layout("CC") else 1)

    @functools.cached_property
    def degrees(self) -> Ints:
        """The total wavenumber of each coefficient."""
        orders = range(self._options["mmax"] + 1)
        return np.concatenate([np.arange(order, self.truncation + 1) for order in orders])

    def analyse(self, values: Array) -> Coefficients:
        """The coefficients of fields without gaps."""
        planes = np.asarray(values, dtype=float).reshape(-1, *self.shape)
        planes = self._add_poles(planes[:, ::-1] if self.northward else planes)
        analysis = require("ducc0", "sphere").sht.analysis_2d
        found = [analysis(map=plane[None], spin=0, **self._options) for plane in planes]
        return np.reshape(found, (*values.shape[:-2], -1))

    def synthesise(self, coefficients: Coefficients) -> Array:
        """The fields that have these coefficients."""
        return self._synthesise(coefficients, spin=0)

    def slope(self, coefficients: Coefficients) -> Array:
        """The derivative by latitude, per radian. At a pole it follows each meridian."""
        n = self.degrees
        return -self._synthesise(coefficients * np.sqrt(n * (n + 1.0)), spin=1)

    def curvature(self, coefficients: Coefficients) -> Array:
        """The second derivative by latitude, per radian squared."""
        # The Laplacian is the sum of the curvatures along and across the meridian, and the field
        # of spin 2 is their difference. Unlike the usual identity, this holds at the poles too.
        n = self.degrees.astype(float)
        laplacian = self.synthesise(coefficients * -(n * (n + 1)))
        factor = np.sqrt((n - 1) * n * (n + 1) * (n + 2))
        return (laplacian - self._synthesise(coefficients * factor, spin=2)) / 2

    def power(self, coefficients: Coefficients) -> Array:
        """The part of the area-mean square at each total wavenumber."""
        parts = (coefficients.real**2 + coefficients.imag**2) / (4 * np.pi)
        parts[..., self.truncation + 1 :] *= 2  # Each order m > 0 stands for -m too.
        sums = [np.bincount(self.degrees, part) for part in parts.reshape(-1, len(self.degrees))]
        return np.reshape(sums, (*parts.shape[:-1], -1))

    @property
    def _rows(self) -> int:
        return self.shape[0] + sum(self.layout.added)

    @property
    def _own_rows(self) -> Ints:
        """Where each row of the grid lies among the rows of the transform."""
        rows = np.arange(self.shape[0]) + self.layout.added[0]
        return rows[::-1] if self.northward else rows

    @property
    def _options(self) -> dict[str, Any]:
        orders = min(self.truncation, (self.shape[1] - 1) // 2)
        return {"lmax": self.truncation, "mmax": orders, "geometry": self.layout.geometry}

    def _add_poles(self, planes: Array) -> Array:
        """Give missing poles the values that leave the zonal mean without its shortest waves."""
        poles = [row for row, added in zip((0, -1), self.layout.added, strict=True) if added]
        if not poles:
            return planes
        planes = np.pad(planes, ((0, 0), self.layout.added, (0, 0)))
        shortest = self._rows - 1 - np.arange(len(poles))
        cosines = np.cos(np.outer(shortest, np.linspace(0, np.pi, self._rows)))
        cosines[:, [0, -1]] /= 2
        values = np.linalg.solve(cosines[:, poles], -cosines @ planes.mean(axis=-1).T)
        planes[:, poles] = values.T[:, :, None]
        return planes

    def _synthesise(self, coefficients: Coefficients, spin: int) -> Array:
        """The meridional component of the field of this spin that has no curl."""
        if spin > self.truncation:
            return np.zeros((*coefficients.shape[:-1], *self.shape))
        synthesis = functools.partial(
            require("ducc0", "sphere").sht.synthesis_2d,
            spin=spin,
            ntheta=self._rows,
            nphi=self.shape[1],
            mode="GRAD_ONLY" if spin else "STANDARD",
            **self._options,
        )
        sets = coefficients.reshape(-1, 1, coefficients.shape[-1])
        planes = [synthesis(alm=one)[0, self._own_rows] for one in sets]
        return np.reshape(planes, (*coefficients.shape[:-1], *self.shape))
