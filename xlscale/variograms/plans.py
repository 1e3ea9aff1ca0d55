"""Choose the bins of each direction, and the quickest counter that the grid allows."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xlscale.arrays import Array
from xlscale.errors import XlscaleError
from xlscale.variograms import clouds
from xlscale.variograms.axes import AxisBins, AxisShifts, NoPairs
from xlscale.variograms.geometry import COINCIDENT, Geometry, Lines
from xlscale.variograms.options import (
    MAX_BINS,
    Direction,
    LacksDirectionError,
    Request,
    check_reach,
)
from xlscale.variograms.planes import RowPairs, ShiftBins, ShiftLags, listed_shifts, shifts_within
from xlscale.variograms.rules import ROUNDING, Counter, Rule, Sector, Space, make_rule

DEFAULT_TOLERANCE = 22.5

_ANGLES = {"x": 0.0, "zonal": 0.0, "y": 90.0, "meridional": 90.0}
_CLOUD_BINS = (8, 64)


@dataclass(frozen=True)
class Part:
    """A counter with the directions that it serves, its number of lags, and any bin edges."""

    counter: Counter
    directions: Sequence[Direction]
    size: int
    edges: Array | None = None


@dataclass(frozen=True)
class Plan:
    """The counters for all the directions asked for, as one, and the points' spacing."""

    directions: Sequence[Direction]
    parts: Sequence[Part]
    spacing: float

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of directions and of lags."""
        return len(self.directions), max(part.size for part in self.parts)

    @property
    def batch(self) -> int:
        """How many values it is best given at once."""
        return max(part.counter.batch for part in self.parts)

    def rows(self, part: Part) -> list[int]:
        """Where a part's directions stand among them all."""
        return [self.directions.index(direction) for direction in part.directions]

    def __call__(self, values: Array) -> Array:
        """Sums (4, direction, lag) of snapshots (snapshot, y, x)."""
        sums = np.zeros((4, *self.shape))
        for part in self.parts:
            counted = part.counter(values)
            sums[:, self.rows(part), : counted.shape[2]] = counted
        return sums


def plan_vertical(lines: Lines, request: Request) -> Plan:
    """The plan for the direction "z"."""
    spacing = _checked_spacing([lines.spacing], request)
    along = _shifts_along if _by_shift(lines.uniform, request) else _bins_along
    return Plan(["z"], [along(lines, "z", request)], spacing)


def plan_horizontal(geometry: Geometry, directions: Sequence[Direction], request: Request) -> Plan:
    """The plan for `directions`, or without any for the grid's own."""
    mesh = geometry.mesh
    if mesh.kind == "cloud":
        return _plan_cloud(geometry, directions or ["isotropic"], request)
    directions = directions or ["x", "y"][: len(mesh.dims)]
    axes = {direction: _axis_of(direction, geometry, request) for direction in directions}
    across = [direction for direction, lines in axes.items() if lines is None]
    used = geometry.axes if across else [lines for lines in axes.values() if lines is not None]
    spacing = _checked_spacing([lines.spacing for lines in used], request)
    by_shift = _by_shift(geometry.uniform, request)
    along = _shifts_along if by_shift else _bins_along
    parts = [along(lines, direction, request) for direction, lines in axes.items() if lines]
    if mesh.kind == "line":
        parts = [_guarded(part, geometry, request) for part in parts]
    if across and by_shift and request.tolerance is None and _has_lattice(geometry, angles=True):
        rays = [direction for direction in across if direction != "isotropic"]
        across = [direction for direction in across if direction not in rays]
        parts += [_along_rays(geometry, rays, request)] if rays else []
    parts += [_across(geometry, across, by_shift, request)] if across else []
    return Plan(directions, parts, spacing)


def _by_shift(uniform: bool, request: Request) -> bool:
    return request.chooses_bins and (uniform or request.bins == "shift")


def _has_lattice(geometry: Geometry, angles: bool) -> bool:
    """Whether a shift has one length everywhere, and if `angles` matter one angle."""
    return len(geometry.axes) == 2 and geometry.uniform and (not angles or geometry.lattice.aligned)


def _angle(direction: Direction) -> float:
    return _ANGLES[direction] if isinstance(direction, str) else direction


def _axis_of(direction: Direction, geometry: Geometry, request: Request) -> Lines | None:
    """The lines that a direction follows, or None if it cuts across them."""
    line = geometry.mesh.kind == "line"
    if line and direction == "y":
        raise LacksDirectionError(
            f'direction="y" needs two horizontal dimensions, but the field has only '
            f'{geometry.mesh.dims[0]!r}. Use direction="x".'
        )
    if direction == "isotropic":
        return geometry.rows if line else None
    if direction in ("x", "y") or (geometry.mesh.geographic_axes and request.tolerance is None):
        if _angle(direction) % 180 == 0:
            return geometry.rows
        if _angle(direction) % 180 == 90 and not line:
            return geometry.columns
    return None


def _checked_spacing(spacings: Sequence[float], request: Request) -> float:
    spacing = min((spacing for spacing in spacings if spacing > 0), default=math.nan)
    if math.isnan(spacing):
        raise XlscaleError(
            "A variogram needs two points at different positions along the directions asked for, "
            "and this field has none. Select a larger region, or another direction."
        )
    check_reach(request.max_distance, spacing, request.units)
    return spacing


def _limit(request: Request, step: float) -> float:
    """The distance beyond which `max_distance` and `max_lag` leave no pairs."""
    by_lag = math.inf if request.max_lag is None else (request.max_lag + 0.5) * step
    return min(by_lag, (request.max_distance or math.inf) * (1 + 2 * ROUNDING))


def _edges(request: Request, limit: float, reach: float, width: float, first: float) -> Array:
    """The caller's edges up to `limit`, or else ours up to `limit` or by default `reach`.

    Ours lie halfway between multiples of `width`, from `first` times it.
    """
    if isinstance(request.bins, np.ndarray):
        edges = request.bins
        if limit <= edges[0]:
            raise XlscaleError(
                f"max_distance or max_lag ends the variogram at {limit:g} {request.units}, before "
                f"the first bin starts at {edges[0]:g}. Leave it out: the bins set the reach."
            )
        kept = np.count_nonzero(edges * (1 + 4 * ROUNDING) < limit) + 1
        return np.minimum(edges[:kept], limit) if limit * (1 - 4 * ROUNDING) < edges[-1] else edges
    reach = reach if math.isinf(limit) else limit
    if isinstance(request.bins, int):
        return np.linspace(0, reach, request.bins + 1)
    width = max(width, reach / MAX_BINS)
    # A sliver of a last bin joins the one before it.
    inner = np.arange(first * width, reach - 0.49 * width, width)
    return np.concatenate([[0], inner, [reach]])


def _farthest(lines: Lines) -> float:
    """A distance that no pair on one of the lines exceeds."""
    length = lines.steps[3] * (lines.size - 0.5)
    return min(length, np.pi * lines.space.radius * (1 + 1e-6) or math.inf)


def _first_edge(axes: Sequence[Lines], width: float) -> float:
    """A bin below half the width is made only if there are neighbours to fill it."""
    return 0.5 if min(lines.steps[0] for lines in axes) < width / 2 else 1.5


def _shifts_along(lines: Lines, direction: Direction, request: Request) -> Part:
    """The part for a direction that follows the grid's lines, with a lag for each shift."""
    half = lines.size // 2
    last = half if request.max_lag is None else request.max_lag
    if request.max_distance is not None and lines.spacing > 0:
        cells = request.max_distance / lines.steps[2] * (1 + 2 * ROUNDING)
        within = int(min(cells, half if lines.periodic else lines.size - 1))
        last = min(within, request.max_lag or within)
    counter = AxisShifts(lines, min(last, lines.size - 1), request.robust)
    return Part(counter, [direction], last + 1)


def _bins_along(lines: Lines, direction: Direction, request: Request) -> Part:
    """The part for a direction that follows the grid's lines, with bins of true distance."""
    half, step, farthest = lines.size // 2, lines.steps[2], _farthest(lines)
    if math.isnan(step):
        return Part(NoPairs(), [direction], 1)
    last = min(half if lines.periodic else lines.size - 1, request.max_lag or lines.size)
    limit = _limit(request, step)
    if not isinstance(request.bins, np.ndarray):
        limit = limit if math.isinf(limit) else min(limit, farthest)
    elif request.max_distance is None:
        limit = math.inf  # `last` already stands for max_lag.
    reach = min((half + 0.5) * step, farthest)
    # A bin narrower than some line's step would now and then miss that line, and dent the curve.
    width = min(lines.steps[3], 1.5 * lines.spacing)
    edges = _edges(request, limit, reach, width, _first_edge([lines], width))
    rule = make_rule(lines.space, edges, [Sector()], COINCIDENT * step)
    return Part(AxisBins(lines, last, request.robust, rule), [direction], rule.size, edges)


def _guarded(part: Part, geometry: Geometry, request: Request) -> Part:
    """The pairs of a long, uneven line grow as those of scattered points do, and share a limit."""
    counter, size = part.counter, geometry.mesh.shape[1]
    if not isinstance(counter, AxisBins) or counter.lines.even or request.max_lag:
        return part
    if size * (size - 1) / 2 <= min(request.max_pairs, request.sample_pairs or math.inf):
        return part
    return dataclasses.replace(part, counter=_pair_by_pair(geometry, counter.rule, request))


def _along_rays(geometry: Geometry, directions: Sequence[Direction], request: Request) -> Part:
    """Lag k is the whole-cell shift nearest to the ray, k cells along the axis it is closer to."""
    mesh, lattice = geometry.mesh, geometry.lattice
    angles = np.radians([_angle(direction) for direction in directions])
    slopes = np.linalg.solve(
        np.column_stack([lattice.step_y, lattice.step_x]), [np.cos(angles), np.sin(angles)]
    )
    lags = np.arange((request.max_lag or max(mesh.shape)) + 1)
    shifts = np.rint(np.multiply.outer(slopes / np.abs(slopes).max(axis=0), lags)).astype(int)
    lengths = np.hypot(*lattice.displacement(*shifts))
    limited = request.max_lag or request.max_distance
    kept = lengths <= (request.max_distance or math.inf) * (1 + ROUNDING)
    for cells, size, wraps in zip(shifts, mesh.shape, mesh.periodic, strict=True):
        kept &= np.abs(cells) <= (size - 1 if limited and not wraps else size // 2)
    dj, di = shifts[:, kept]
    row, lag = np.nonzero(kept)
    size = lags.size if request.max_lag and not request.max_distance else int(lag.max()) + 1
    listed = listed_shifts(dj, di, mesh.shape, mesh.periodic)
    counter = ShiftLags(listed, lengths[kept], (row, lag), (len(directions), size), request.robust)
    return Part(counter, directions, size)


def _sectors(directions: Sequence[Direction], request: Request, band: float) -> list[Sector]:
    """Without a tolerance of the caller's, a direction's pairs also keep within `band` of it."""
    shape = (DEFAULT_TOLERANCE, band) if request.tolerance is None else (request.tolerance, np.inf)
    return [
        Sector() if direction == "isotropic" else Sector(_angle(direction), *shape)
        for direction in directions
    ]


def _across(
    geometry: Geometry, directions: Sequence[Direction], by_shift: bool, request: Request
) -> Part:
    """The part for the directions of a grid that need pairs from different lines."""
    mesh, axes, space = geometry.mesh, geometry.axes, geometry.space
    width = geometry.spacing
    limit = _limit(request, width)
    farthest = min(sum(_farthest(lines) for lines in axes), np.pi * space.radius * 1.001 or np.inf)
    if request.max_distance is not None and not isinstance(request.bins, np.ndarray):
        limit = min(limit, farthest)
    reach = min(max(lines.steps[2] * (lines.size // 2) for lines in axes) + width / 2, farthest)
    edges = _edges(request, limit, reach, width, 0.5 if by_shift else _first_edge(axes, width))
    sectors = _sectors(directions, request, band=max(lines.spacing for lines in axes) / 2)
    rule = make_rule(space, edges, sectors, COINCIDENT * width)

    counter: Counter | None = None
    if _has_lattice(geometry, rule.directional) and (by_shift or geometry.regular):
        shifts = shifts_within(rule.reach, geometry.lattice, mesh.shape, mesh.periodic)
        if not request.robust or shifts.dj.size * math.prod(mesh.shape) <= request.max_pairs:
            # Lag 0 of a variogram by shifts holds each point with itself.
            on_plane = make_rule(Space(), edges, sectors, 0.0 if by_shift else COINCIDENT * width)
            counter = ShiftBins(shifts, geometry.lattice, request.robust, on_plane)
    elif space.radius and geometry.even_x is not None and not request.robust:
        step = float(geometry.even_x[1] - geometry.even_x[0])
        rows = RowPairs(geometry.y[:, 0], step, mesh.shape[1], mesh.periodic[1], rule)
        if np.isfinite(geometry.y).all() and rows.work <= request.max_pairs:
            counter = rows
    return Part(counter or _pair_by_pair(geometry, rule, request), directions, rule.size, edges)


def _plan_cloud(geometry: Geometry, directions: Sequence[Direction], request: Request) -> Plan:
    if request.max_lag is not None or (request.chooses_bins and request.bins == "shift"):
        raise XlscaleError(
            'max_lag and bins="shift" count the cells of a grid, but these points are scattered. '
            "Use max_distance, or give the edges, as in bins=np.arange(0, 201, 10)."
        )
    points, _ = geometry.located
    diameter = clouds.diameter(points, geometry.space) if points.size else 0.0
    spacing = _checked_spacing([diameter and geometry.mesh.spacing() * geometry.scale], request)
    limit = _limit(request, spacing)
    reach = min(limit, 2 * diameter) if limit < math.inf else max(diameter / 2, 1.5 * spacing)
    width = reach / np.clip(round(reach / spacing), *_CLOUD_BINS)
    edges = _edges(request, reach if request.chooses_bins else limit, reach, width, first=1)
    rule = make_rule(geometry.space, edges, _sectors(directions, request, np.inf), nearest=0.0)
    part = Part(_pair_by_pair(geometry, rule, request), directions, rule.size, edges)
    return Plan(directions, [part], spacing)


def _pair_by_pair(geometry: Geometry, rule: Rule, request: Request) -> Counter:
    points, indices = geometry.located
    pairs, fraction = indices.size * (indices.size - 1) / 2, 1.0
    if pairs > min(request.max_pairs, request.sample_pairs or math.inf):
        pairs = clouds.pairs_within(points, rule.reach, rule.space)
        fraction = min(1.0, (request.sample_pairs or math.inf) / max(pairs, 1))
    if pairs * fraction > request.max_pairs:
        feasible = rule.reach * math.sqrt(request.max_pairs / pairs) / 2
        raise XlscaleError(
            f"About {pairs * fraction:.2g} pairs of the {indices.size} points lie within "
            f"{rule.reach:.4g} {request.units}, and the limit is "
            f"max_pairs={request.max_pairs:.2g}. Shorten the reach, as in "
            f"max_distance={float(f'{feasible:.2g}'):g}, or take a seeded sample of the pairs, as "
            f"in sample_pairs={min(10**7, int(request.max_pairs)):_}, seed=0. "
            "To wait for them all, raise max_pairs."
        )
    tree = clouds.build_tree(points, indices)
    return clouds.CloudPairs(tree, request.robust, rule, fraction, request.seed)
