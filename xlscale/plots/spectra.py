"""Variance spectra, on logarithmic axes."""

from collections.abc import Hashable, Mapping

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xlscale.plots.labels import quantity, selection, set_title, wrapped
from xlscale.plots.panels import AxesLike, facets, make_groups

_MOST_NAMED = 8


def drawn_dims(spectrum: xr.DataArray) -> list[Hashable]:
    """What one panel shows: the wavenumbers, and the longest other dimension as its curves."""
    others = [dim for dim in spectrum.dims if dim != "wavenumber"]
    return ["wavenumber", *sorted(others, key=lambda dim: -spectrum.sizes[dim])[:1]]


def draw_spectra(spectra: Mapping[str, xr.DataArray], ax: AxesLike) -> Figure:
    """One panel for each variable and facet."""
    groups = [facets(spectrum, drawn_dims(spectrum), name) for name, spectrum in spectra.items()]
    figure, axes = make_groups(groups, ax, (5.4, 3.8))
    for lazy, group, row in zip(spectra.values(), groups, axes, strict=True):
        # The mean, at wavenumber 0, has no place on these axes.
        spectrum = lazy.compute().isel(wavenumber=lazy["wavenumber"].values > 0)
        for facet, panel in zip(group, row, strict=True):
            _draw(panel, spectrum.isel(facet.index).transpose(*drawn_dims(lazy)))
            set_title(panel, facet.title)
    return figure


def _draw(ax: Axes, curves: xr.DataArray) -> None:
    count = curves.size // curves.sizes["wavenumber"]
    if 1 < count <= _MOST_NAMED:
        dim = curves.dims[1]
        labelled = curves.assign_coords({dim: curves[dim]})
        names = [selection(labelled.isel({dim: i}), [dim]) for i in range(count)]
        ax.legend(ax.plot(curves["wavenumber"], curves), names, fontsize="small")
    else:
        ax.plot(curves["wavenumber"], curves, color="C0", alpha=max(count**-0.5, 0.15))
    ax.set_xscale("log")
    if (peak := float(curves.fillna(0).max())) > 0:
        ax.set_yscale("log")
        # Anything lower is rounding.
        ax.set_ylim(max(ax.get_ylim()[0], 1e-14 * peak), 3 * peak)
    ax.set(xlabel=quantity(curves["wavenumber"]), ylabel=wrapped(quantity(curves), 36))
    ax.grid(alpha=0.3)
