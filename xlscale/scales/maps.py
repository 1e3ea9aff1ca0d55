"""A formula run over a source, as a labelled map of lengths for each direction."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xlscale.arrays import Array
from xlscale.results import attributes
from xlscale.scales.bands import Band
from xlscale.scales.directions import Axis, Bearing, label_directions, resolve
from xlscale.scales.dispatch import RADIUS
from xlscale.scales.estimates import Estimates
from xlscale.scales.formulae import Formula
from xlscale.scales.sources import Source

MakeFormula: TypeAlias = Callable[[Source, Sequence[Axis], bool], Formula]


def provenance(source: Source, kind: str, **settings: object) -> dict[str, Any]:
    """A result's attributes: what it is, how it was made, and from how many samples."""
    variable = None if source.name is None else str(source.name)
    return attributes(kind, **settings, **source.sampling.attributes(), source_variable=variable)


def link_settings(source: Source) -> dict[str, Any]:
    """The settings of everything that is taken between neighbours."""
    options = source.options
    given = options.noise.smooth
    radius = given * options.scale if isinstance(given, float) else None
    return {"lag": options.lag, **options.noise.attributes(), RADIUS: radius}


def length_units(source: Source) -> tuple[str, float]:
    """The units of a length, and the factor that brings one to them."""
    if source.vertical is not None:
        return source.vertical.units, 1.0
    return source.options.units, source.options.scale


def named(
    result: xr.DataArray, source: Source, kind: str, title: str, **settings: object
) -> xr.DataArray:
    """A map with the variable's name, and with fresh attributes."""
    result.name = kind if source.name is None else source.name
    long_name = title if source.name is None else f"{title} of {source.name}"
    result.attrs = provenance(source, kind, long_name=long_name, **settings)
    return result


def length_map(source: Source, make_formula: MakeFormula, **settings: object) -> xr.DataArray:
    """The lengths of one variable, in each direction asked for."""
    directions = resolve(source)
    axes = list({item.name: item for item in directions if isinstance(item, Axis)}.values())
    formula = make_formula(source, axes, any(isinstance(item, Bearing) for item in directions))
    units, scale = length_units(source)
    wanted = [item.name if isinstance(item, Axis) else item for item in directions]
    layers = formula.run(source, functools.partial(_write_lengths, wanted, scale), len(wanted))
    return named(
        label_directions(layers, source),
        source,
        "length_scale",
        "length scale",
        units=units,
        side=source.options.side,
        **settings,
        **link_settings(source),
    )


def _write_lengths(
    wanted: list[str | Bearing], scale: float, estimates: Estimates, band: Band, out: Array
) -> None:
    fitted = estimates.toward(band, [item for item in wanted if isinstance(item, Bearing)])
    for item, target in zip(wanted, out, strict=False):
        length = estimates.lengths[item](band) if isinstance(item, str) else fitted[item]
        np.multiply(length, scale, out=target)
