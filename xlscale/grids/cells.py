"""Sizes of cells, and arrays kept as small as their values allow."""

import numpy as np

from xlscale.arrays import Array


def compact(values: Array) -> Array:
    """Cut a 2-D array to length 1 along each axis on which it does not vary."""
    for first in (np.s_[:1], np.s_[:, :1]):
        # The far corners settle most arrays without a pass over them.
        corners = values[:: max(values.shape[0] - 1, 1), :: max(values.shape[1] - 1, 1)]
        if all(_same(part, part[first]) for part in (corners, values)):
            values = values[first].copy()
    return values


def band_areas(lon: Array, lat: Array, periodic: bool) -> Array:
    """Areas on the unit sphere of cells whose edges lie halfway between 1-D coordinates."""
    lon, lat = lon.ravel(), lat.ravel()
    if periodic:
        lap = np.copysign(360, lon[-1] - lon[0])
        widths = np.gradient(np.r_[lon[-1] - lap, lon, lon[0] + lap])[1:-1]
    else:
        widths = np.gradient(lon)
    padded = np.pad(lat, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    # The last row before a pole reaches it, as on a Gaussian grid.
    ends = [0, -1]
    edges[ends] = np.where(np.abs(padded[ends]) > 90 + 1e-6, np.sign(edges[ends]) * 90, edges[ends])
    heights = np.diff(np.sin(np.radians(edges)))
    return np.abs(heights[:, np.newaxis] * compact(np.radians(widths)[np.newaxis]))


def _same(values: Array, reference: Array) -> bool:
    return bool((np.abs(values - reference) <= 1e-11 * np.abs(reference)).all())
