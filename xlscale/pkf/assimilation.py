"""The analysis on plain arrays: one observation at a time, each within its own window.

A row of `records` is a point's variance V, its tensor s = g⁻¹ (xx, xy, yy) and its field.
A row of `places` is (x, y, 0, 0) on a plane, and the cosine and sine of the latitude and of the
longitude on a sphere.
"""

import math
from typing import NamedTuple

import numpy as np

from xlscale.arrays import Array, Ints
from xlscale.jit import kernel

# An observation reaches as far as ρ = 1e-4, which is 4.3 lengths.
CUTOFF = -2 * math.log(1e-4)
# No observation, however precise, more than doubles s where the correlation is homogeneous.
# More than that comes from a nearly singular metric, and grows without bound in a cycle.
_LARGEST_GROWTH = 2.0
# What is left of the variance under a near-perfect observation must stay above rounding.
_SMALLEST_REMAINDER = 1e-12

Place = tuple[float, float, float, float]
Tensor = tuple[float, float, float]


class Space(NamedTuple):
    """The constants of a geometry. Radius and periods are in km, and 0 where there is none."""

    radius: float
    period_x: float
    period_y: float
    line: bool


class Method(NamedTuple):
    """How the shape is updated (`order` 0 leaves it alone), and which Gaussian is assumed."""

    order: int
    heterogeneous: bool


class Sites(NamedTuple):
    """Observations: where each lies, the points and weights that interpolate to it, its data."""

    places: Array
    corners: Ints
    weights: Array
    error_variance: Array
    value: Array


@kernel
def _place(places: Array, point: int) -> Place:
    # As a tuple it stays in registers, where a row of the array would be reference-counted.
    return places[point, 0], places[point, 1], places[point, 2], places[point, 3]


@kernel
def _link(origin: Place, place: Place, space: Space) -> tuple[float, float, float, float]:
    """East and north km from `origin` to a point, in the point's frame, and the frame's turn.

    The turn is the cosine and sine of the angle that a vector gains when it is carried along
    the great circle from the origin to the point.
    """
    if space.radius == 0:
        east, north = place[0] - origin[0], place[1] - origin[1]
        if space.period_x > 0:
            east -= space.period_x * np.rint(east / space.period_x)
        if space.period_y > 0:
            north -= space.period_y * np.rint(north / space.period_y)
        return east, north, 1.0, 0.0
    cos_lat, sin_lat, cos_lon, sin_lon = place
    cos_gap = cos_lon * origin[2] + sin_lon * origin[3]
    sin_gap = sin_lon * origin[2] - cos_lon * origin[3]
    east = origin[0] * sin_gap
    north = sin_lat * origin[0] * cos_gap - cos_lat * origin[1]
    cos_arc = sin_lat * origin[1] + cos_lat * origin[0] * cos_gap
    sin2_arc = east * east + north * north
    if cos_arc > 0.99:  # The series of arc / sin(arc), at a tenth of the cost.
        stretch = 1 + sin2_arc * (1 / 6 + sin2_arc * (3 / 40 + sin2_arc * (15 / 336)))
    elif cos_arc > -1 + 1e-9:
        stretch = math.acos(cos_arc) / math.sqrt(sin2_arc)
    else:  # Every direction leads to the antipode.
        return 0.0, math.pi * space.radius, 1.0, 0.0
    scale, norm = space.radius * stretch, 1 / (1 + cos_arc)
    cos = (cos_gap * (1 + sin_lat * origin[1]) + cos_lat * origin[0]) * norm
    return east * scale, north * scale, cos, -(sin_lat + origin[1]) * sin_gap * norm


@kernel
def _turned(tensor: Tensor, cos: float, sin: float) -> Tensor:
    xx, xy, yy = tensor
    return (
        cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy,
        cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy,
        sin * sin * xx + 2 * cos * sin * xy + cos * cos * yy,
    )


@kernel
def _tensor(records: Array, point: int) -> Tensor:
    return records[point, 1], records[point, 2], records[point, 3]


@kernel
def _gaussian(
    source: Tensor, target: Tensor, east: float, north: float
) -> tuple[float, float, float, float]:
    """The heterogeneous Gaussian ρ, its exponent dᵀ s⁻¹ d with the mean s, and s⁻¹ d."""
    xx = (source[0] + target[0]) / 2
    xy = (source[1] + target[1]) / 2
    yy = (source[2] + target[2]) / 2
    per_determinant = 1 / (xx * yy - xy * xy)
    slope_x = (yy * east - xy * north) * per_determinant
    slope_y = (xx * north - xy * east) * per_determinant
    exponent = slope_x * east + slope_y * north
    areas = (source[0] * source[2] - source[1] ** 2) * (target[0] * target[2] - target[1] ** 2)
    rho = math.sqrt(math.sqrt(areas) * per_determinant) * math.exp(-exponent / 2)
    return rho, exponent, slope_x, slope_y


@kernel
def _background(
    records: Array, places: Array, space: Space, sites: Sites, site: int
) -> tuple[float, Tensor, float]:
    """The variance, tensor and field at an observation."""
    variance = xx = xy = yy = field = 0.0
    for corner in range(sites.corners.shape[1]):
        point, weight = sites.corners[site, corner], sites.weights[site, corner]
        if weight > 0:
            _, _, cos, sin = _link(_place(sites.places, site), _place(places, point), space)
            tensor = _turned(_tensor(records, point), cos, -sin)
            variance += weight * records[point, 0]
            xx += weight * tensor[0]
            xy += weight * tensor[1]
            yy += weight * tensor[2]
            field += weight * records[point, 4]
    return variance, (xx, xy, yy), field


@kernel
def _sharpened(
    tensor: Tensor, remainder: float, slope_x: float, slope_y: float, weight: float
) -> Tensor:
    """The second-order tensor after an observation that leaves `remainder` w of the variance.

    The gradients of the variance cancel from the published formula, which leaves
    g_a = (g_f - (k/w) ∇ρ ∇ρᵀ) / w. With (k/w) ∇ρ ∇ρᵀ given as `weight` times the square of the
    slope, this is its inverse by the Sherman-Morrison formula.
    """
    xx, xy, yy = tensor
    along_x, along_y = xx * slope_x + xy * slope_y, xy * slope_x + yy * slope_y
    loss = weight * (along_x * slope_x + along_y * slope_y)
    gain = 0.0
    if 0 < loss < 1:  # Otherwise g_a is not positive definite, and first order stands.
        kept = max(1 - loss, remainder / _LARGEST_GROWTH)
        gain = weight * (1 - kept) / (kept * loss)
    return (
        remainder * (xx + gain * along_x * along_x),
        remainder * (xy + gain * along_x * along_y),
        remainder * (yy + gain * along_y * along_y),
    )


@kernel
def _assimilate_one(
    records: Array,
    places: Array,
    neighbours: Ints,
    space: Space,
    method: Method,
    sites: Sites,
    site: int,
    reach: float,
    stack: Ints,
    visitor: Ints,
) -> None:
    """Update the points round one observation.

    The window grows from neighbour to neighbour until ρ vanishes. So it fits any grid, and an
    observation does not act through a barrier of land.
    """
    variance, source, field = _background(records, places, space, sites, site)
    if variance <= 0:
        return
    gain = variance / (variance + sites.error_variance[site])
    # An observation without a value leaves the field as it is.
    increment = gain * (sites.value[site] - field) / math.sqrt(variance)
    origin = _place(sites.places, site)
    waiting = 0
    for corner in range(sites.corners.shape[1]):
        stack[waiting] = sites.corners[site, corner]
        waiting += 1
    while waiting:
        waiting -= 1
        point = stack[waiting]
        # Marking a point only when its turn comes makes the walk snake along the rows.
        if visitor[point] == site:
            continue
        visitor[point] = site
        east, north, cos, sin = _link(origin, _place(places, point), space)
        if east * east + north * north > reach * reach:
            continue
        here, there = _tensor(records, point), _turned(source, cos, sin)
        rho, exponent, slope_x, slope_y = _gaussian(
            there, here if method.heterogeneous else there, east, north
        )
        if not exponent < CUTOFF:
            continue
        remainder = max(1 - gain * rho * rho, _SMALLEST_REMAINDER)
        if not math.isnan(increment):
            records[point, 4] += increment * rho * math.sqrt(records[point, 0])
        records[point, 0] *= remainder
        if method.order > 0:
            weight = gain * rho * rho / remainder if method.order == 2 else 0.0
            xx, xy, yy = _sharpened(here, remainder, slope_x, slope_y, weight)
            records[point, 1], records[point, 2] = xx, xy
            records[point, 3] = 1.0 if space.line else yy
        for link in range(neighbours.shape[1]):
            other = neighbours[point, link]
            if other >= 0 and visitor[other] != site:
                stack[waiting] = other
                waiting += 1


@kernel
def assimilate(
    records: Array,
    places: Array,
    neighbours: Ints,
    space: Space,
    method: Method,
    sites: Sites,
    chosen: Ints,
    reach: Array,
    stack: Ints,
    visitor: Ints,
) -> None:
    """Assimilate the `chosen` observations in turn, in place.

    No record beyond an observation's `reach` is touched. The last two are one thread's workspace:
    `stack` has room for every link and corner, and `visitor`, at first -1, holds the last
    observation to come by each point.
    """
    for site in chosen:
        _assimilate_one(
            records, places, neighbours, space, method, sites, site, reach[site], stack, visitor
        )


@kernel
def correlation_matrix(records: Array, places: Array, space: Space) -> Array:
    """The heterogeneous Gaussian correlation between all pairs of points."""
    matrix = np.eye(len(records))
    for first in range(len(records)):
        for second in range(first):
            east, north, cos, sin = _link(_place(places, first), _place(places, second), space)
            source = _turned(_tensor(records, first), cos, sin)
            rho = _gaussian(source, _tensor(records, second), east, north)[0]
            matrix[first, second] = matrix[second, first] = rho
    return matrix
