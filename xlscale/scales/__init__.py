"""Labelled maps of length scales, from the sums that `moments` leaves.

A public function parses its `options`, and `dispatch` hands it one of the `sources` for each
variable. One of the `formulae` then turns each plane of correlations into lengths.
"""

from xlscale.scales.ellipses import tensor
from xlscale.scales.interval import interval
from xlscale.scales.lengths import (
    belo_pereira_berre,
    daley,
    from_model,
    gaussian,
    parabola,
    soar,
)
from xlscale.scales.merging import merge_moments
from xlscale.scales.one_point import correlation_with
from xlscale.scales.saving import moments
from xlscale.scales.spectrum import spectrum
from xlscale.scales.statistics import asymmetry, correlation, spread

__all__ = [
    "asymmetry",
    "belo_pereira_berre",
    "correlation",
    "correlation_with",
    "daley",
    "from_model",
    "gaussian",
    "interval",
    "merge_moments",
    "moments",
    "parabola",
    "soar",
    "spectrum",
    "spread",
    "tensor",
]
