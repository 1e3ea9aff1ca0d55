"""Take a result apart into one for each of the model's variables."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import xarray as xr

from xlscale.errors import XlscaleError
from xlscale.results import KIND

Result: TypeAlias = xr.DataArray | xr.Dataset
Results: TypeAlias = Result | xr.DataTree | Mapping[Any, Result]

# A Dataset with one of these is a single variable's result, and not a map for each variable.
_COMPONENTS = {"variance", "length_scale", "major", "minor", "semivariance", "sill"}


def is_single(result: object) -> bool:
    """Whether this is the result for one variable, such as a map or a tensor."""
    if isinstance(result, xr.Dataset):
        # The model may have a variable of such a name too, and then its map says so.
        return result.attrs.get(KIND) == "moments" or any(
            name in _COMPONENTS and array.attrs.get("source_variable") != name
            for name, array in result.items()
        )
    return isinstance(result, xr.DataArray)


def by_variable(results: Results) -> dict[str, Result]:
    """The inverse of `results.collect`. A result that does not know its variable is named ""."""
    if isinstance(results, xr.DataArray | xr.Dataset) and is_single(results):
        return {str(results.attrs.get("source_variable", "")): results}
    if isinstance(results, xr.DataTree):
        if results.is_leaf:
            return by_variable(results.to_dataset())
        results = {n.relative_to(results): n.to_dataset() for n in results.leaves if n.has_data}
    if not isinstance(results, Mapping):
        raise XlscaleError(
            f"A result of this package is needed, but this is a {type(results).__name__}. "
            'Pass what a method returns, such as ds.lscale.tensor("member").'
        )
    found: dict[str, Result] = {}
    entries: Mapping[Any, Any] = results
    for name, result in entries.items():
        if is_single(result):
            found[str(name)] = result
        else:
            found |= {f"{name}/{key}": part for key, part in by_variable(result).items()}
    return found
