"""The geometry of one variable: all that an algorithm knows of a grid."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlscale.arrays import Array, Bools, Ints
from xlscale.grids import arcs, cells, cloud, sphere
from xlscale.grids.axes import Order, even_step
from xlscale.grids.seams import find_jumps
from xlscale.grids.stencil import shift

Kind = Literal["rectilinear", "curvilinear", "line", "cloud"]
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset, xr.Variable)
Result = TypeVar("Result", xr.DataArray, xr.Dataset)
T = TypeVar("T")

RECORD = "lscale_grid"
"""The attribute that holds a mesh's `record` on one coordinate of a result."""

# Points closer than this angle, in radians, are one point: a pole row differs by rounding alone.
_SAME_POINT = 1e-10
_SAMPLED_LINES = 256


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Positions, links and valid points of one variable.

    Every array is 2-D and broadcasts to `shape`, with axes of length 1 wherever it does not vary.
    Pairs are (y, x), and indices are those of a field that has been through `arrange`.

    Attributes
    ----------
    dims
        `(y, x)`, or `(x,)` for a line or a cloud, whose `shape` is (1, n).
    x, y
        Longitude and latitude in degrees, or km on a plane. NaN where unknown.
    geographic_axes
        Whether x runs east-west and y north-south, or along the axes of the plane.
    forward
        The index step, +1 or -1, toward the larger value of each axis's coordinate.
    period
        The length in km of each periodic axis of a plane.
    summed
        Whether `x` and `y` are running sums of cell widths, each true only along its own axis.
    position_names, position_scale
        The file's variables for (x, y), and what converts their values to those of `x` and `y`.
    mask
        True at valid points. It may have levels or times, and may be lazy.
    orders
        How each dimension that is not stored in logical order is rearranged.
    labels
        The positions, as coordinates for a result that lacks them, in the stored order.
    stored_labels
        The field's coordinates along repeated columns, which `arrange` loses.
    record
        What a result must note, beside its coordinates, for this mesh to be found again.
    """

    dims: tuple[Hashable, ...]
    kind: Kind
    shape: tuple[int, int]
    x: Array
    y: Array
    spherical: bool
    radius: float = sphere.EARTH_RADIUS
    geographic_axes: bool = False
    periodic: tuple[bool, bool] = (False, False)
    forward: tuple[int, int] = (1, 1)
    period: tuple[float | None, float | None] = (None, None)
    summed: bool = False
    position_names: tuple[Hashable, Hashable] | None = None
    position_scale: tuple[float, float] = (1.0, 1.0)
    mask: xr.Variable | None = None
    orders: Mapping[Hashable, Order] = field(default_factory=dict)
    labels: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    stored_labels: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    record: str | None = None
    # Shared by the copies that `dataclasses.replace` makes for variables on the same points.
    _memo: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Mesh {self.kind} {self.dims} {self.shape}>"

    def arrange(self, obj: Labelled) -> Labelled:
        """Put the horizontal indices in logical order, without repeated columns."""
        indexers = {dim: order.take for dim, order in self.orders.items() if dim in obj.dims}
        return obj.isel(indexers) if indexers else obj

    def masked(self, field: xr.DataArray) -> xr.DataArray:
        """An arranged field with NaN at the masked points, or the field itself without a mask."""
        if self.mask is None:
            return field
        return field.copy(deep=False, data=field.variable.where(self.mask).data)

    def restore(self, result: Result) -> Result:
        """Undo `arrange`, and attach the positions that the result does not carry."""
        indexers = {dim: order.back for dim, order in self.orders.items() if dim in result.dims}
        if indexers:
            result = result.isel(indexers)
        lacking: dict[Hashable, xr.Variable] = {
            name: v for name, v in self.labels.items() if name not in result.coords
        }
        labels = {
            name: label
            for name, label in (*lacking.items(), *self.stored_labels.items())
            if set(label.dims) <= set(result.dims) and set(self.dims) & set(result.dims)
        }
        result = result.assign_coords(labels) if labels else result
        return self._noted(result) if self.record and set(self.dims) <= set(result.dims) else result

    def _noted(self, result: Result) -> Result:
        """Put the record on the x coordinate or, where there is none, on a scalar of its own."""
        name = self.position_names[0] if self.position_names else None
        if name not in result.coords:
            name = "_".join(map(str, ("grid", *self.dims)))
            result = result.assign_coords({name: np.int8(0)})
        result = result.copy(deep=False)
        result.coords.variables[name].attrs[RECORD] = self.record
        return result

    def to_native(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Convert positions from the units of `position_names` to those of `x` and `y`."""
        along_x, along_y = self.position_scale
        return np.asarray(x, np.float64) * along_x, np.asarray(y, np.float64) * along_y

    def distance(self, dj: int, di: int) -> Array:
        """Km from (j, i) to (j + dj, i + di); NaN where that is zero, unknown or no real link.

        Beyond an edge that does not wrap, the value means nothing.
        """
        length = self._length(dj, di)
        length[self._unlinked(length, dj, di)] = np.nan
        return length

    def displacement(self, dj: int, di: int) -> tuple[Array, Array]:
        """The link that `distance` measures, as (east, north) in km at (j, i)."""
        if self.spherical:
            east, north = arcs.offsets(*self._ends(dj, di), self.radius)
        else:
            east, north = map(np.array, np.broadcast_arrays(*self._plane_link(dj, di)))
        unlinked = self._unlinked(np.sqrt(east**2 + north**2), dj, di)
        east[unlinked] = north[unlinked] = np.nan
        return east, north

    def area(self) -> Array:
        """The size of each cell in km², or in km on a line."""
        if self.kind == "cloud":
            return cloud.areas(self.points())[np.newaxis]
        if self.kind == "rectilinear" and self.spherical and min(self.shape) > 1:
            return self.radius**2 * cells.band_areas(self.x, self.y, self.periodic[1])
        across = [self.cell_side(0, 1), self.cell_side(1, 0)]
        if min(self.shape) > 1:
            (east_x, north_x), (east_y, north_y) = across
            return cells.compact(np.abs(east_x * north_y - north_x * east_y))
        width = np.hypot(*across[self.shape[1] == 1])
        return cells.compact(width if self.kind == "line" else width**2)

    def cell_side(self, dj: int, di: int) -> Array:
        """The (east, north) extent of each cell along one axis, from the links on either side."""
        ahead = self._inside(np.stack(self.displacement(dj, di)), dj, di)
        behind = -self._inside(np.stack(self.displacement(-dj, -di)), -dj, -di)
        ahead = np.where(np.isnan(ahead), behind, ahead)
        behind = np.where(np.isnan(behind), ahead, behind)
        extent = np.nan_to_num(ahead + behind) / 2
        if self.kind == "line":  # A bend does not shorten a line.
            extent[0], extent[1] = np.nan_to_num(np.hypot(*ahead) + np.hypot(*behind)) / 2, 0.0
        return extent

    def spacing(self) -> float:
        """The typical km between neighbours: the geometric mean of `spacings`."""
        known = [step for step in self.spacings() if np.isfinite(step)]
        return float(np.prod(known) ** (1 / len(known))) if known else np.nan

    def spacings(self) -> tuple[float, float]:
        """The median km between neighbours along (y, x); NaN for an axis that has no links."""
        if self.kind == "cloud":
            return np.nan, self._once("spacing", lambda: cloud.spacing(self.points()))
        return self._once("spacing", lambda: (self._median_link(1, 0), self._median_link(0, 1)))

    def points(self) -> Array:
        """Cartesian positions in km, of shape (ny * nx, 3)."""
        if self.spherical:
            xyz = self.radius * sphere.unit_vectors(self.x, self.y)
        else:
            xyz = np.stack(np.broadcast_arrays(self.x, self.y, 0.0), axis=-1)
        return np.broadcast_to(xyz, (*self.shape, 3)).reshape(-1, 3)

    def offsets_from(self, x: float, y: float) -> tuple[Array, Array]:
        """(east, north) in km from one position to every point, in the frame at that position."""
        if self.spherical:
            return sphere.local_offsets(x, y, self.x, self.y, self.radius)
        period_y, period_x = self.period
        return _nearest_image(self.x - x, period_x), _nearest_image(self.y - y, period_y)

    def nearest(self, x: float, y: float) -> tuple[int, int]:
        """The index (j, i) of the point closest to a position, whether masked or not."""
        if self.spherical:
            distance = sphere.great_circle(x, y, self.x, self.y)
        else:
            distance = np.hypot(*self.offsets_from(x, y))
        j, i = np.unravel_index(np.nanargmin(np.broadcast_to(distance, self.shape)), self.shape)
        return int(j), int(i)

    def neighbours(self) -> Ints:
        """Indices (k, nx) of near points all round each point of a cloud; -1 where none."""
        return self._once("neighbours", lambda: cloud.neighbours(self.points(), self.spherical))

    def neighbour_displacement(self, table: Ints | None = None) -> tuple[Array, Array]:
        """(east, north) in km to each of `neighbours`, or of a like `table`; NaN where none."""
        if table is not None and table is not self._memo.get("neighbours"):
            return self._towards(table)
        return self._once("neighbour_displacement", lambda: self._towards(self.neighbours()))

    def _towards(self, neighbours: Ints) -> tuple[Array, Array]:
        x, y = (np.broadcast_to(values, self.shape)[0] for values in (self.x, self.y))
        east, north = np.empty((2, *neighbours.shape))
        for k, row in enumerate(neighbours):
            to_x, to_y = np.where(row < 0, np.nan, x[row]), np.where(row < 0, np.nan, y[row])
            if self.spherical:
                east[k], north[k] = arcs.offsets(to_x - x, y, to_y, self.radius)
            else:
                east[k], north[k] = to_x - x, to_y - y
        return east, north

    def _once(self, key: str, compute: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def _length(self, dj: int, di: int) -> Array:
        if self.spherical:
            return arcs.lengths(*self._ends(dj, di), self.radius)
        return np.hypot(*self._plane_link(dj, di))

    def _ends(self, dj: int, di: int) -> tuple[Array, Array, Array]:
        """The change of longitude over each link, and the latitudes of its ends."""
        return self._change(self.x, dj, di, 360.0), self.y, _roll(self.y, dj, di)

    def _plane_link(self, dj: int, di: int) -> tuple[Array, Array]:
        if not self.summed:
            period_y, period_x = self.period
            return self._change(self.x, dj, di, period_x), self._change(self.y, dj, di, period_y)
        east, north = _roll(self.x, 0, di) - self.x, _roll(self.y, dj, 0) - self.y
        return (east + _roll(east, dj, 0)) / 2, (north + _roll(north, 0, di)) / 2

    def _change(self, values: Array, dj: int, di: int, period: float | None) -> Array:
        """The change of one coordinate over each link: a single number on an even axis."""
        if min(values.shape) > 1 or values.size == 1:
            return _roll(values, dj, di) - values
        axis = int(values.shape[1] > 1)
        line, cells_apart = values.ravel(), (dj, di)[axis]
        if cells_apart == 0:
            return np.zeros((1, 1))
        lap = np.copysign(period, line[-1] - line[0]) if period and self.periodic[axis] else 0.0
        step = even_step(np.append(line, line[0] + lap) if self.periodic[axis] else line)
        if step is not None:
            return np.full((1, 1), cells_apart * step)
        laps, index = np.divmod(np.arange(line.size) + cells_apart, line.size)
        return (line[index] + laps * lap - line).reshape(values.shape)

    def _unlinked(self, length: Array, dj: int, di: int) -> Bools:
        unlinked = ~(length > (_SAME_POINT * self.radius if self.spherical else 0.0))
        if self.kind != "curvilinear":
            return unlinked
        for axis, count in enumerate((dj, di)):
            known = length if (dj, di) == (1 - axis, axis) else None
            jumps = self._once(f"jumps{axis}", partial(self._jumps, axis, known)) if count else None
            if jumps is not None:
                for k in range(min(count, 0), max(count, 0)):
                    unlinked |= np.roll(jumps, -k, axis)
        return unlinked

    def _jumps(self, axis: int, length: Array | None) -> Bools | None:
        """Where the next point along an axis, `length` away, lies in another part of the world."""
        dj, di = 1 - axis, axis
        length = self._length(dj, di) if length is None else length
        if axis:
            return find_jumps(length, self.periodic[1])
        jumps = find_jumps(length.T, self.periodic[0])
        return None if jumps is None else jumps.T

    def _inside(self, values: Array, dj: int, di: int) -> Array:
        """Values on links, at full size, with NaN for the links that leave the grid."""
        return values + shift(np.zeros(self.shape), dj, di, self.periodic)

    def _median_link(self, dj: int, di: int) -> float:
        """The median length of the links along one axis, on an even sample of its lines."""
        count = self.shape[dj]
        lines = np.linspace(0, count - 1, min(count, _SAMPLED_LINES)).round().astype(int)
        x, y = (v.take(lines, dj) if v.shape[dj] > 1 else v for v in (self.x, self.y))
        shape = (self.shape[0], lines.size) if dj else (lines.size, self.shape[1])
        sample = replace(self, x=x, y=y, shape=shape, _memo={})
        length = sample._inside(sample.distance(dj, di), dj, di)
        length = length[np.isfinite(length)]
        return float(np.median(length)) if length.size else np.nan


def _roll(values: Array, dj: int, di: int) -> Array:
    return np.roll(values, (-dj, -di), axis=(0, 1))


def _nearest_image(offset: Array, period: float | None) -> Array:
    return offset if period is None else offset - period * np.round(offset / period)
