"""Geometry on the sphere, on plain arrays that broadcast. Angles are in degrees."""

import numpy as np
from numpy.typing import ArrayLike

from xlscale.arrays import Array

EARTH_RADIUS = 6371.0
"""In km."""


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> Array:
    """Positions on the unit sphere, with the three components on a new last axis."""
    lon, lat = _radians(lon), _radians(lat)
    ring = np.cos(lat)
    return np.stack(np.broadcast_arrays(ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)), -1)


def local_frames(lon: ArrayLike, lat: ArrayLike) -> Array:
    """The unit vectors toward east and north, of shape (..., 2, 3), as in `unit_vectors`."""
    lon, lat = np.broadcast_arrays(_radians(lon), _radians(lat))
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], -1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], -1)
    return np.stack([east, north], -2)


def lon_lat(vectors: Array) -> tuple[Array, Array]:
    """Longitude and latitude of vectors of any length: the inverse of `unit_vectors`."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def great_circle(
    lon0: ArrayLike, lat0: ArrayLike, lon1: ArrayLike, lat1: ArrayLike, radius: float = EARTH_RADIUS
) -> Array:
    """Distance from (lon0, lat0) to (lon1, lat1), in the units of `radius`.

    The haversine form keeps its precision between close points.
    """
    lat0, lat1 = _radians(lat0), _radians(lat1)
    across = np.sin((_radians(lon1) - _radians(lon0)) / 2) ** 2
    haversine = np.sin((lat1 - lat0) / 2) ** 2 + np.cos(lat0) * np.cos(lat1) * across
    return 2 * radius * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))


def local_offsets(
    lon0: ArrayLike, lat0: ArrayLike, lon1: ArrayLike, lat1: ArrayLike, radius: float = EARTH_RADIUS
) -> tuple[Array, Array]:
    """The great circle from (lon0, lat0) to (lon1, lat1) as (east, north) at its start.

    Its length is the great-circle distance. At a pole, north continues the meridian `lon0`.
    """
    lat0, lat1 = _radians(lat0), _radians(lat1)
    turn = _radians(lon1) - _radians(lon0)
    ring = np.cos(lat1)
    sag = 2 * ring * np.sin(turn / 2) ** 2
    east = ring * np.sin(turn)
    north = np.sin(lat1 - lat0) + np.sin(lat0) * sag
    up = np.cos(lat1 - lat0) - np.cos(lat0) * sag
    level = np.hypot(east, north)
    stretch = radius * np.arctan2(level, up) / np.where(level > 0, level, 1)
    return east * stretch, north * stretch


def _radians(degrees: ArrayLike) -> Array:
    return np.radians(np.asarray(degrees, dtype=np.float64))
