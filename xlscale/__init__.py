"""Correlation length scales of model errors, from ensembles and long runs."""

import importlib
from typing import Any

from xlscale.accessor import LengthScaleAccessor as LengthScaleAccessor
from xlscale.errors import XlscaleError as XlscaleError
from xlscale.errors import XlscaleWarning as XlscaleWarning
from xlscale.results import unresolved as unresolved
from xlscale.tensors import diffusion_tensor as diffusion_tensor
from xlscale.tensors import metric_tensor as metric_tensor

__version__ = "0.1.0"

_HOMES = {
    "grids": "Grid",
    "variograms": "variogram variogram_map fit evaluate",
    "scales.interval": "interval",
    "scales.spectrum": "spectrum",
    "diffusion": "covariance_operator simulate",
    "plots": "plot",
    "conversions": "convert",
    "scales": "gaussian parabola soar from_model belo_pereira_berre daley correlation spread "
    "tensor asymmetry correlation_with moments merge_moments",
}


def __getattr__(name: str) -> Any:
    if name in ("pkf", "sampling", "testbed", "exports"):
        return importlib.import_module(f"xlscale.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"xlscale.{home}"), name)
    raise AttributeError(f"module 'xlscale' has no attribute {name!r}")
