"""The `.lscale` accessor. It only forwards to the package's functions."""

import functools
import sys
from typing import Any

import xarray as xr


class LengthScaleAccessor:
    """The package's functions as methods of a DataArray, Dataset or DataTree."""

    def __init__(self, data: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
        self._data = data

    def __getattr__(self, name: str) -> Any:
        function = sys.modules["xlscale"].__getattr__(name)
        return functools.partial(function, self._data)


xr.register_dataarray_accessor("lscale")(LengthScaleAccessor)
xr.register_dataset_accessor("lscale")(LengthScaleAccessor)
xr.register_datatree_accessor("lscale")(LengthScaleAccessor)
