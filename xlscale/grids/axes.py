"""One 1-D coordinate: its order, its direction, whether it is even and whether it wraps."""

from dataclasses import dataclass, replace

import numpy as np

from xlscale.arrays import Array, Ints

SEAM = 1.5
"""An axis closes when the step over its seam is at most this many times those beside it."""

_FLOAT32 = float(np.finfo(np.float32).eps)
# With fewer points, a stretched axis can pass for an even one that was rounded.
_FEWEST_ROUNDED = 12


@dataclass(frozen=True, eq=False)
class Order:
    """The indices that take a dimension from its stored order to the logical one, and back."""

    take: Ints | slice
    back: Ints

    @classmethod
    def of(cls, take: Ints, back: Ints) -> "Order | None":
        """None where nothing moves, and a slice, which copies no data, where one will do."""
        if not (np.diff(take) == 1).all():
            return cls(take, back)
        return None if take.size == back.size else cls(slice(take[0], take[-1] + 1), back)


@dataclass(frozen=True, eq=False)
class Axis:
    """A coordinate in logical order: monotonic, with longitudes unwrapped."""

    values: Array
    order: Order | None = None
    periodic: bool = False

    @property
    def forward(self) -> int:
        """The index step toward larger values."""
        known = self.values[np.isfinite(self.values)]
        return -1 if known[-1] < known[0] else 1


def straight_axis(values: Array) -> Axis:
    """An axis that cannot wrap, sorted only if it is not monotonic."""
    steps = np.diff(values[np.isfinite(values)])
    if (steps >= 0).all() or (steps <= 0).all():
        return Axis(_evened(values))
    take = np.argsort(values, kind="stable")
    return Axis(_evened(values[take]), Order.of(take, np.argsort(take)))


def latitude_axis(values: Array) -> Axis:
    """A straight axis whose pole rows lie exactly on the poles."""
    axis = straight_axis(values)
    return replace(axis, values=snap_to_poles(axis.values))


def snap_to_poles(lat: Array) -> Array:
    """Put on the pole the latitudes that miss it by single-precision rounding."""
    return np.where(np.abs(lat) > 90 - 2e-5, np.copysign(90.0, lat), lat)


def longitude_axis(values: Array) -> Axis:
    """Longitudes in any convention and order, as one run that starts after their widest gap."""
    known = np.flatnonzero(np.isfinite(values))
    if known.size < values.size or values.size < 2:
        values = values.copy()
        values[known] = np.unwrap(values[known], period=360)
        return Axis(values)
    if step := even_step(values):  # The usual axis needs no sorting.
        seam = 360 / abs(step) - (values.size - 1)
        if abs(seam - 1) < 1e-9 or seam > 2 * SEAM:
            return Axis(values, periodic=bool(values.size > 2 and seam < SEAM))
    ring, place = _round_the_circle(values)
    gaps = np.diff(values[ring], append=values[ring[0]]) % 360
    widest = int(np.argmax(gaps))
    beside = max(gaps[widest - 1], gaps[(widest + 1) % ring.size])
    periodic = bool(ring.size > 2 and gaps[widest] <= SEAM * beside)
    start = int(np.argmin(ring)) if periodic else widest + 1
    run = np.roll(np.arange(ring.size), -start)
    if 2 * np.count_nonzero(np.diff(ring[run]) < 0) >= ring.size:  # Stored from east to west.
        run = np.roll(run[::-1], int(periodic))
        sign = -1
    else:
        sign = 1
    take = ring[run]
    stored = values[take]
    laps = np.cumsum(np.r_[0, sign * np.diff(stored) // 360])
    unwrapped = stored - sign * 360 * laps
    step = sign * 360 / ring.size if periodic else None
    return Axis(_evened(unwrapped, step), Order.of(take, np.argsort(run)[place]), periodic)


def even_step(values: Array) -> float | None:
    """The step of an axis that is even to double precision, else None."""
    step = (values[-1] - values[0]) / (values.size - 1)
    return float(step) if np.abs(np.diff(values) - step).max() <= 1e-9 * abs(step) else None


def _round_the_circle(values: Array) -> tuple[Ints, Ints]:
    """The index of each distinct longitude from west to east, and each point's place among them."""
    same = min(1e-3 * float(np.median(np.abs(np.diff(values)))), 1e-3) + 1e-12
    if np.ptp(values) > 359:  # Copies a lap apart were rounded differently.
        same = max(same, 360 * _FLOAT32)
    by_angle = np.argsort(values % 360, kind="stable")
    angles = values[by_angle] % 360
    is_new = np.diff(angles, prepend=angles[-1] - 360) > same
    place = np.empty(values.size, np.intp)
    place[by_angle] = (np.cumsum(is_new) - 1) % np.count_nonzero(is_new)
    # Of two copies the inner one is kept, because the outer one is a halo that may hold no data.
    inner_first = np.argsort(np.abs(np.arange(values.size) - (values.size - 1) / 2), kind="stable")
    return inner_first[np.unique(place[inner_first], return_index=True)[1]], place


def _evened(values: Array, step: float | None = None) -> Array:
    """The even axis of which `values` are a rounded copy, or `values` if there is none."""
    if values.size < 3 or not np.isfinite(values).all() or even_step(values) is not None:
        return values
    index = np.arange(values.size) - (values.size - 1) / 2
    middle = values.mean()
    if step is None:
        step = float(index @ (values - middle) / (index @ index))
    even = middle + step * index
    error = np.abs(values - even).max()
    return even if error <= min(_rounding(values), 0.1 * abs(step)) else values


def _rounding(values: Array) -> float:
    """How far storage may have moved the values: in single precision, or to a few decimals."""
    single = 2 * _FLOAT32 * float(np.abs(values).max())
    if values.size >= _FEWEST_ROUNDED:
        for decimals in range(1, 7):
            if np.abs(values - values.round(decimals)).max() <= single:
                return 0.75 * 10.0**-decimals + single
    return single
