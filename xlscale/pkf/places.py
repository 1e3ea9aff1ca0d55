"""Positions on a mesh: of its own points, and of observations between them."""

import numpy as np
import scipy

from xlscale.arrays import Array, Ints
from xlscale.grids import Mesh, sphere
from xlscale.pkf.assimilation import Space

# Cells by which a position may overshoot an edge, as coordinates in single precision do.
_SLACK = 0.01
_CLOUD_CORNERS = 4


def space(mesh: Mesh) -> Space:
    """The constants of a mesh's geometry. A line is unrolled."""
    if mesh.kind == "line":
        return Space(0.0, float(_arc_lengths(mesh)[-1]) if mesh.periodic[1] else 0.0, 0.0, True)
    period_y, period_x = (float(period or 0) for period in mesh.period)
    return Space(float(mesh.radius) if mesh.spherical else 0.0, period_x, period_y, False)


def _arc_lengths(mesh: Mesh) -> Array:
    """Km along a line to each point, and on to the first again."""
    links = np.broadcast_to(mesh.distance(0, 1), mesh.shape)[0]
    return np.append(0.0, np.nancumsum(links))


def grid_places(mesh: Mesh) -> Array:
    """The `places` (points, 4) of a mesh, as the analysis takes them."""
    x = _arc_lengths(mesh)[None, :-1] if mesh.kind == "line" else mesh.x
    return places_of(mesh, x, mesh.y, mesh.shape)


def places_of(mesh: Mesh, x: Array, y: Array, shape: tuple[int, ...]) -> Array:
    """The `places` of positions in the units of `mesh.x` and `mesh.y`, or of km along a line."""
    places = np.zeros((*shape, 4))
    if mesh.kind == "line":
        places[..., 0] = x
    elif mesh.spherical:
        for column, angle in ((0, np.radians(y)), (2, np.radians(x))):
            places[..., column], places[..., column + 1] = np.cos(angle), np.sin(angle)
    else:
        places[..., 0], places[..., 1] = x, y
    return places.reshape(-1, 4)


def cartesian(places: Array, geometry: Space) -> Array:
    """Cartesian km (points, 3) of some `places`."""
    if geometry.radius == 0:
        return np.ascontiguousarray(places[:, :3])
    cos_lat, sin_lat, cos_lon, sin_lon = places.T
    return geometry.radius * np.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], axis=1)


def interpolated_places(mesh: Mesh, corners: Ints, weights: Array) -> Array:
    """The `places` of positions that are known by their corners alone."""
    geometry = space(mesh)
    points = cartesian(grid_places(mesh)[corners.ravel()], geometry).reshape(*corners.shape, 3)
    heaviest = points[np.arange(len(points)), weights.argmax(axis=1)]
    periods = np.array([geometry.period_x, geometry.period_y, 0])
    gaps = _nearest_image(np.nan_to_num(points - heaviest[:, None]), periods)
    centre = heaviest + (weights[..., None] * gaps).sum(axis=1)
    x, y = centre[:, 0], centre[:, 1]
    if geometry.radius > 0:
        x, y = sphere.lon_lat(centre)
    return places_of(mesh, x, y, x.shape)


def _nearest_image(gaps: Array, period: Array | float) -> Array:
    return gaps - period * np.rint(gaps / np.where(period > 0, period, np.inf))


def index_along(
    axis: Array, values: Array, period: float | None = None, wraps: bool = False
) -> Array:
    """The fractional index of values on a monotonic axis, NaN beyond its ends.

    Values a `period` apart are the same. If the axis `wraps`, it has no ends.
    """
    if len(axis) == 1:
        return np.where(np.isclose(values, axis[0]), 0.0, np.nan)
    if period:
        axis = np.unwrap(axis, period=period)
    sign = np.sign(axis[-1] - axis[0])
    axis, values = sign * (axis - axis[0]), sign * (values - axis[0])
    before, after = _SLACK * axis[1], _SLACK * (axis[-1] - axis[-2])
    if period and wraps:
        return np.interp(values % period, np.append(axis, period), np.arange(len(axis) + 1))
    if period:
        values = (values + before) % period - before
    inside = (values >= -before) & (values <= axis[-1] + after)
    return np.where(inside, np.interp(values, axis, np.arange(len(axis))), np.nan)


def cell_corners(mesh: Mesh, rows: Array, columns: Array) -> tuple[Ints, Array]:
    """The flat indices and bilinear weights (n, 4) at fractional indices. No weight if outside."""
    inside = ~np.isnan(rows + columns)
    ends: list[Ints] = []
    shares = []
    for index, size, wraps in zip((rows, columns), mesh.shape, mesh.periodic, strict=True):
        index = np.where(inside, index, 0.0)
        # A position that is on a grid line but for rounding must not lean on the next one.
        index = np.where(np.abs(index - np.rint(index)) < 1e-9, np.rint(index), index)
        below = np.floor(index)
        pair = np.stack([below, below + 1], axis=1)
        ends.append((pair % size if wraps else pair.clip(0, size - 1)).astype(np.int64))
        shares.append(np.stack([1 - (index - below), index - below], axis=1) * inside[:, None])
    corners: Ints = ends[0][:, :, None] * mesh.shape[1] + ends[1][:, None]
    return corners.reshape(-1, 4), (shares[0][:, :, None] * shares[1][:, None]).reshape(-1, 4)


def corners_at(mesh: Mesh, x: Array, y: Array) -> tuple[Ints, Array]:
    """The points and weights (n, 4) that interpolate to positions. No weight if outside."""
    if mesh.kind == "cloud":
        return _cloud_corners(mesh, x, y)
    if mesh.kind == "rectilinear":
        return cell_corners(mesh, *_separable_index(mesh, x, y))
    return cell_corners(mesh, *_general_index(mesh, x, y))


def _separable_index(mesh: Mesh, x: Array, y: Array) -> tuple[Array, Array]:
    period_y, period_x = (None, 360.0) if mesh.spherical else mesh.period
    latitudes = mesh.y[:, 0]
    if mesh.spherical and mesh.periodic[1] and len(latitudes) > 1:
        # A global grid also covers the caps between its outermost rows and the poles.
        for edge, beside in (latitudes[:2], latitudes[:-3:-1]):
            if reaches_pole(edge, beside):
                y = np.where((y * np.sign(edge) > abs(edge)) & (np.abs(y) <= 90), edge, y)
    return (
        index_along(latitudes, y, period_y, mesh.periodic[0]),
        index_along(mesh.x[0], x, period_x, mesh.periodic[1]),
    )


def reaches_pole(edge: float, beside: float) -> bool:
    """Whether an outermost latitude, in degrees, is no further from a pole than from the next."""
    return bool(90 - abs(edge) <= 1.01 * (abs(edge) - abs(beside)))


def _closest(mesh: Mesh, x: Array, y: Array, count: int) -> tuple[Array, Ints]:
    """The distances and flat indices (n, count) of the points closest to some positions."""
    points = mesh.points()
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    if mesh.spherical:
        targets = mesh.radius * sphere.unit_vectors(x, y)
    else:
        # Bring the positions into the same period of the plane as the grid.
        centre = (points[known].min(axis=0) + points[known].max(axis=0)) / 2
        periods = np.array([mesh.period[1] or 0, mesh.period[0] or 0, 0])
        targets = centre + _nearest_image(np.stack([x, y, 0 * x], axis=1) - centre, periods)
    tree = scipy.spatial.KDTree(points[known], balanced_tree=False, compact_nodes=False)
    distances, found = tree.query(targets, k=range(1, min(count, len(known)) + 1))
    return distances, known[found]


def _cloud_corners(mesh: Mesh, x: Array, y: Array) -> tuple[Ints, Array]:
    """Inverse-distance weights. Outside is further from a point than its neighbours are."""
    distances, corners = _closest(mesh, x, y, _CLOUD_CORNERS)
    east, north = (part[:, corners[:, 0]] for part in mesh.neighbour_displacement())
    spacing = np.fmax.reduce(np.hypot(east, north), axis=0, initial=0.0)[:, None]
    weights = (distances[:, :1] <= spacing) / np.maximum(distances, 1e-9 * spacing + 1e-30) ** 2
    return corners, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def _general_index(mesh: Mesh, x: Array, y: Array) -> tuple[Array, Array]:
    """Fractional indices, from the offsets of the closest point's neighbours."""
    ny, nx = mesh.shape
    j, i = np.divmod(_closest(mesh, x, y, 1)[1][:, 0], nx)
    own_x, own_y = np.broadcast_to(mesh.x, mesh.shape), np.broadcast_to(mesh.y, mesh.shape)

    def offset(to_x: Array, to_y: Array) -> Array:
        if mesh.spherical:
            east, north = sphere.local_offsets(own_x[j, i], own_y[j, i], to_x, to_y, mesh.radius)
            return east + 1j * north
        period_y, period_x = (period or 0.0 for period in mesh.period)
        east = _nearest_image(to_x - own_x[j, i], period_x)
        return east + 1j * _nearest_image(to_y - own_y[j, i], period_y)

    def tangent(dj: int, di: int) -> Array:
        """Km per cell along an axis, on the side where the position lies if there is one."""
        links = []
        for step in (1, -1):
            to_j, to_i = j + step * dj, i + step * di
            exists = mesh.periodic[di] | ((to_j >= 0) & (to_j < ny) & (to_i >= 0) & (to_i < nx))
            link = step * offset(own_x[to_j % ny, to_i % nx], own_y[to_j % ny, to_i % nx])
            links.append(np.where(exists & (np.abs(link) > 1e-9), link, np.nan))
        ahead, behind = links
        return np.where(((target * ahead.conj()).real >= 0) | np.isnan(behind), ahead, behind)

    target = offset(x, y)
    along_x = tangent(0, 1)
    along_y = 1j * along_x if mesh.kind == "line" else tangent(1, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        area = (along_x.conj() * along_y).imag
        steps = (along_x.conj() * target).imag / area, (target.conj() * along_y).imag / area
    # A point with no neighbour to measure by still holds the positions that lie on it.
    down, across = (np.where(np.abs(target) < 1e-9, 0.0, step) for step in steps)
    near = np.maximum(np.abs(down), np.abs(across)) <= 1
    rows = 0.0 * j if mesh.kind == "line" else j + down
    for index, size, wraps in zip((rows, i + across), mesh.shape, mesh.periodic, strict=True):
        near &= wraps | ((index >= -_SLACK) & (index <= size - 1 + _SLACK))
    return np.where(near, rows, np.nan), i + across
