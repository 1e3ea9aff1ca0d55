"""One robust colour scale for all of a variable's panels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from xlscale.arrays import Array
from xlscale.errors import XlscaleError
from xlscale.plots.labels import quantity, wrapped
from xlscale.results import KIND
from xlscale.tensors import describe

NO_DATA = "#d4d4d4"
UNRESOLVED = "#f0508c"


@dataclass(frozen=True)
class Colours:
    """The caller's wishes for the colour scale. None leaves the choice to the data."""

    cmap: str | Colormap | None = None
    vmin: float | None = None
    vmax: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.cmap, Colormap | None) and self.cmap not in list(colormaps):
            raise XlscaleError(
                f'cmap={self.cmap!r} is not a colour map of Matplotlib, such as cmap="viridis".'
            )

    def scale(self, values: xr.DataArray) -> dict[str, Any]:
        """The ``cmap`` and ``norm`` for `values`."""
        finite = values.values[np.isfinite(values.values)]
        low, high = _robust_range(finite) if finite.size else (0.0, 1.0)
        cmap = "viridis"
        if values.attrs.get("long_name") == describe("angle")["long_name"]:
            cmap, low, high = "twilight", -90.0, 90.0
        elif values.attrs.get(KIND) == "correlation_map":
            cmap, low, high = "RdBu_r", -1.0, 1.0
        elif values.attrs.get(KIND) == "asymmetry":
            cmap, low, high = "RdBu_r", min(low, -high), max(-low, high)
        if high - low <= 1e-9 * abs(high):
            margin = abs(high) / 10 or 1.0
            low, high = low - margin, high + margin
        low = low if self.vmin is None else self.vmin
        high = high if self.vmax is None else self.vmax
        if not low < high:
            raise XlscaleError(
                f"The colour scale would run from {low:g} to {high:g}. "
                "Pass both vmin and vmax, with vmin the smaller."
            )
        return {"cmap": self.cmap or cmap, "norm": Normalize(low, high)}


def _robust_range(values: Array) -> tuple[float, float]:
    """From the 2nd to the 98th percentile, or to Tukey's far fence if the tail is that long."""
    low, first, third, high = np.quantile(values, [0.02, 0.25, 0.75, 0.98])
    # A field that is uniform but for a small feature has no quartile range to speak of.
    fence = max(third + 3 * (third - first), 3 * third) if third > 0 else high
    return low, min(high, fence)


def add_bar(axes: Sequence[Axes], scale: dict[str, Any], values: xr.DataArray) -> None:
    """Put one bar beside `axes`, with an arrow at each end that the values pass."""
    below = bool((values.values < scale["norm"].vmin).any())
    above = bool((values.values > scale["norm"].vmax).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    label = wrapped(quantity(values), 32)
    # The bar's gap and thickness are shares of the size of all the panels together.
    corners = np.round([ax.get_position(original=True).p0 for ax in axes], 3)
    columns, rows = (np.unique(edges).size for edges in corners.T)
    axes[0].figure.colorbar(
        ScalarMappable(**scale),
        ax=list(axes),
        extend=extend,
        label=label,
        pad=0.04 / columns,
        aspect=20 * rows,
    )
