"""Remove each snapshot's spatial mean, or its fitted plane."""

from dataclasses import dataclass

import numpy as np

from xlscale.arrays import Array
from xlscale.variograms import kernels


@dataclass(frozen=True)
class Trend:
    """A constant, with slopes along the coordinates in `basis` (term, point) if there are any."""

    basis: Array | None = None

    def remove(self, values: Array, precision: float) -> None:
        """Subtract the trend in place from values (snapshot, point) of a relative `precision`."""
        means = kernels.valid_means(values)
        values -= means[:, None]
        if self.basis is None:
            return
        for snapshot, mean in zip(values, means, strict=True):
            valid = ~np.isnan(snapshot)
            if valid.any():
                snapshot[valid] = _residual(snapshot[valid], self.basis[:, valid], mean, precision)


def _residual(values: Array, basis: Array, mean: float, precision: float) -> Array:
    basis = basis - basis.mean(axis=1, keepdims=True)
    # The pseudo-inverse, because points on one line leave a slope undetermined.
    inverse = np.linalg.pinv(basis @ basis.T, rcond=1e-14, hermitian=True)
    residual = values
    for _ in range(2):  # The second round takes out what rounding left of the plane.
        residual = residual - (inverse @ (basis @ residual)) @ basis
        residual -= residual.mean()
    # Of an exact plane only rounding errors remain, whose pattern could pass for a range.
    noise = max(precision / 3, 1e-13) ** 2 * (mean**2 + np.mean(values**2))
    return residual if np.mean(residual**2) > noise else np.zeros_like(residual)
