"""Semi-variograms of grids and scattered points, and their fits."""

from xlscale.variograms.curves import evaluate
from xlscale.variograms.estimates import variogram
from xlscale.variograms.fits import fit
from xlscale.variograms.maps import variogram_map

__all__ = ["evaluate", "fit", "variogram", "variogram_map"]
