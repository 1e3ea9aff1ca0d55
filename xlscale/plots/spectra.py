"""Variance spectra, on logarithmic axes."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.figure import Figure

from xlscale.plots.labels import quantity, selection, set_title, wrapped
from xlscale.plots.panels import AxesLike, facets, make_groups

_MOST_NAMED = 8


def draw_spectra(spectra: Mapping[str, xr.DataArray], ax: AxesLike) -> Figure:
    """One curve for each entry of the longest other dimension, such as the members or levels."""
    owns = [
        [
            "wavenumber",
            *sorted(set(s.dims) - {"wavenumber"}, key=lambda d: (s.sizes[d], str(d)))[-1:],
        ]
        for s in spectra.values()
    ]
    groups = [facets(s, own, name) for (name, s), own in zip(spectra.items(), owns, strict=True)]
    figure, axes = make_groups(groups, ax, (5.4, 3.8))
    for spectrum, own, group, row in zip(spectra.values(), owns, groups, axes, strict=True):
        # The mean, at wavenumber 0, and rounding errors have no place on these axes.
        shown = spectrum.compute().isel(wavenumber=spectrum["wavenumber"].values > 0)
        shown = shown.where(shown > 1e-14 * shown.max())
        for facet, panel in zip(group, row, strict=True):
            curves = shown.isel(facet.index).transpose(*own)
            count = curves.size // curves.sizes["wavenumber"]
            if 1 < count <= _MOST_NAMED:
                labelled = curves.assign_coords({own[1]: curves[own[1]]})
                names = [selection(labelled.isel({own[1]: i}), own[1:]) for i in range(count)]
                panel.legend(panel.plot(curves["wavenumber"], curves), names, fontsize="small")
            else:
                panel.plot(curves["wavenumber"], curves, color="C0", alpha=max(count**-0.5, 0.15))
            panel.set(xscale="log", yscale="log" if curves.notnull().any() else "linear")
            panel.set_xlabel(quantity(spectrum["wavenumber"]))
            panel.set_ylabel(wrapped(quantity(spectrum), 36))
            panel.grid(alpha=0.3)
            set_title(panel, facet.title)
    return figure
