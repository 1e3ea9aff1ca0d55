"""The description of a pass: what is summed, and what becomes of the sums of each plane."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from xlscale.arrays import Array, Bools
from xlscale.moments import kernels
from xlscale.moments.blocks import Block
from xlscale.moments.stencils import Stencil, Window
from xlscale.moments.sums import Sums

_QUANTITIES = {"correlations": 2, "totals": 4, "pairs": 6}


@dataclass(frozen=True)
class Part:
    """The samples from `start` to `stop` along one of the reduced axes."""

    axis: int = 0
    start: int = 0
    stop: int = np.iinfo(np.int64).max

    def of(self, values: NDArray[Any], origin: tuple[int, ...] | None = None) -> NDArray[Any]:
        """The part's share of a block whose reduced axes begin at `origin` in the whole."""
        shift = origin[self.axis] if origin else 0
        span = slice(max(self.start - shift, 0), max(self.stop - shift, 0))
        return values[(slice(None),) * self.axis + (span,)]


@dataclass(frozen=True)
class Reduction:
    """One pass over values on (kept..., pooled..., sample, row, column).

    Attributes
    ----------
    stencil
        The pairs of points.
    pooled
        The number of pooled axes.
    center
        Whether each group's mean is removed.
    finish
        `finish(layers, out)` turns one plane's sums, on (part, quantity, link from 0, row,
        column), into its result.
    result_shape
        The shape of `out`.
    parts
        The sets of samples that get sums of their own.
    form
        The quantities: "correlations" as `Correlations` reads them, pooled "totals", or the
        "pairs" sums of a single group, which keep the means. `sums` defines the last two.
    with_samples
        Whether `finish` gets the plane's anomalies too, as a third argument. The samples of a
        plane must then be in memory together.
    """

    stencil: Stencil
    pooled: int
    center: bool
    finish: Callable[..., None]
    result_shape: tuple[int, ...]
    parts: tuple[Part, ...] = (Part(),)
    form: Literal["correlations", "totals", "pairs"] = "correlations"
    with_samples: bool = False

    def close(self, sums: Iterable[Sums], window: Window) -> Array:
        """Pool the groups of a window. The results for different groups add."""
        if self.form == "pairs":
            (only,) = sums
            return only.pairs(np.arange(only.products.size), window).reshape(-1, *window.shape)
        totals = np.zeros((_QUANTITIES["totals"], *window.shape))
        for batch in sums:
            batch.add_to(totals, window, self.center)
        return totals

    def close_blocks(self, blocks: Iterable[Block], window: Window) -> Array:
        """Sum and pool blocks that each hold all the samples of their groups."""
        batches = (samples for block in blocks for samples in block.batches(window))
        return self.close((Sums.of(samples, window) for samples in batches), window)

    def empty_layers(self) -> Array:
        """Room for one plane's sums."""
        links = len(self.stencil.links) + 1
        return np.empty((len(self.parts), _QUANTITIES[self.form], links, *self.stencil.shape))

    def write(self, closed: Array, window: Window, layers: Array) -> None:
        """Put a window's closed sums in their place among one part's layers."""
        rows, columns = window.rows, window.columns
        if self.form == "correlations":
            own = rows.local.start, rows.local.stop, columns.local.start, columns.local.stop
            kernels.correlate(closed, own, rows.own.start, columns.own.start, layers)
        else:
            layers[..., rows.own, columns.own] = closed[..., rows.local, columns.local]

    def conclude(self, layers: Array, valid: Bools | None, out: Array, *samples: Array) -> None:
        """Erase what masked points contributed, and finish the plane."""
        if valid is not None and not valid.all():
            erased = ~self.stencil.valid_links(np.broadcast_to(valid, self.stencil.shape))
            for quantity in range(layers.shape[1]):
                blank = np.nan if self.form == "correlations" and quantity == 0 else 0.0
                np.copyto(layers[:, quantity], blank, where=erased)
        self.finish(layers, out, *samples)
