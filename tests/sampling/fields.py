"""Grids and ensembles that several test files use."""

import numpy as np
import xarray as xr

from xlscale import testbed

KM = {"units": "km"}


def plane(ny, nx=None):
    """A grid of 1 km cells."""
    y, x = np.arange(float(ny)), np.arange(float(nx or ny))
    return xr.DataArray(np.zeros((y.size, x.size)), {"y": ("y", y, KM), "x": ("x", x, KM)})


def globe(step, south=-90, north=90):
    lat, lon = np.arange(north, south - step / 2, -step), np.arange(0, 360, step)
    return xr.DataArray(np.zeros((lat.size, lon.size)), {"lat": lat, "lon": lon})


def cloud(count):
    """Points at random, one to a km²."""
    x, y = np.random.default_rng(0).uniform(0, np.sqrt(count), (2, count))
    return xr.DataArray(np.zeros(count), {"x": ("p", x, KM), "y": ("p", y, KM)}, "p")


def trials(members, count, **circle):
    """Independent ensembles on the paper's circle, on (trial, member, lon)."""
    drawn = testbed.circle(**circle).ensemble(members * count, seed=members)
    values = drawn.values.reshape(count, members, -1)
    return xr.DataArray(values, drawn.isel(member=0, drop=True).coords, ("trial", "member", "lon"))


def exact(like, length):
    """Members whose correlation on a small grid of the sphere is Gaussian, with center=False."""
    lat, lon = (np.radians(c.values).ravel() for c in xr.broadcast(like.lat, like.lon))
    xyz = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    distance = 6371 * np.arccos(np.clip(xyz.T @ xyz, -1, 1))
    values, vectors = np.linalg.eigh(np.exp(-0.5 * (distance / length) ** 2))
    rows = (vectors * np.sqrt(np.maximum(values, 0))).T.reshape(-1, *like.shape)
    return xr.DataArray(rows, like.coords, ("member", *like.dims))


def varying(size, length, members=10, seed=0):
    """An ensemble whose length is length(x) along x and length(y) along y, and that truth."""
    fine = np.linspace(-1, size, 20 * size)
    stretched = np.cumsum(1 / length(fine)) * (fine[1] - fine[0])
    like = plane(size)
    drawn = testbed.ensemble(
        like,
        1,
        members=members,
        seed=seed,
        deformation=lambda x, y: (np.interp(x, fine, stretched), np.interp(y, fine, stretched)),
    )
    return drawn, xr.concat([length(like.x) + like, length(like.y) + like], "direction")


def rms(estimate, truth):
    return float(np.sqrt(((estimate / truth - 1) ** 2).mean()))
