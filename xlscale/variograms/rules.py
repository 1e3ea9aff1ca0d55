"""The sums that make a variogram, and the rule that sorts pairs of points into its bins."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from xlscale.arrays import Array, Ints

# The first axis of an array of sums. DIFFERENCES holds (z₂ - z₁)², or |z₂ - z₁|^½ when robust.
PAIRS, DIFFERENCES, PRODUCTS, DISTANCES = range(4)

# A distance that is on an edge but for rounding, such as 3 × 0.1, belongs to the bin above it.
ROUNDING = 1e-10

# Snapshots in one batch share the work on their mask and geometry, but whole-plane transforms
# need several times their memory.
SMALL_BATCH, LARGE_BATCH = 2**20, 2**22

_LOOKUP_CELLS = 4096


class Counter(Protocol):
    """One way to add up the pairs of a grid. It knows the geometry, and nothing of labels."""

    @property
    def batch(self) -> int:
        """How many values it is best given at once: `SMALL_BATCH` or `LARGE_BATCH`."""

    def __call__(self, values: Array) -> Array:
        """Sums (4, direction, lag) of snapshots (snapshot, y, x), which are NaN where missing."""


class Space(NamedTuple):
    """A sphere of `radius`, or with a radius of 0 a plane. A period of 0 does not wrap."""

    radius: float = 0.0
    period_x: float = 0.0
    period_y: float = 0.0


class Sector(NamedTuple):
    """Pairs within `tolerance` degrees of `angle`, and within `band` of a line at that angle."""

    angle: float = 0.0
    tolerance: float = 90.0
    band: float = np.inf


class Rule(NamedTuple):
    """Bins of distance and sectors of direction, in the form that kernels take.

    A distance has a slot, the number of edges at or below it: 0 is too near, and the last is too
    far. `lookup` holds the slots of evenly spaced distances, which saves a search for each pair.
    """

    space: Space
    edges: Array
    reach: float
    lookup: Ints
    sectors: Array
    directional: bool

    @property
    def size(self) -> int:
        """The number of bins."""
        return self.edges.size - 2


def make_rule(space: Space, edges: Array, sectors: Sequence[Sector], nearest: float) -> Rule:
    """The rule for bins [low, high) between `edges`, without the pairs closer than `nearest`."""
    edges = np.maximum(edges * (1 - ROUNDING), nearest)
    reach = float(edges[-1])
    steps = np.linspace(0, reach * (1 - ROUNDING), _LOOKUP_CELLS + 1)
    angle, tolerance, band = np.array(sectors, dtype=float).T
    angle, widest = np.radians(angle), np.sin(np.radians(tolerance))
    return Rule(
        space=space,
        edges=np.append(edges, np.inf),
        reach=reach,
        lookup=np.searchsorted(edges, steps, side="right").astype(np.int64),
        sectors=np.column_stack([np.cos(angle), np.sin(angle), widest + ROUNDING, band]),
        directional=bool((tolerance < 90).any()),
    )
