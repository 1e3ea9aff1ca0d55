"""What all labelled results share: their attributes, and how several are collected."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xlscale.arrays import is_unresolved
from xlscale.errors import XlscaleError

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

KIND = "lscale_kind"


def attributes(kind: str, **settings: object) -> dict[str, Any]:
    """Fresh attributes for a result, in types that NetCDF and Zarr both store.

    `kind` says what the result is. Settings that are None or empty are left out.
    """
    stored = {name: _storable(value) for name, value in settings.items() if value is not None}
    return {KIND: kind} | {name: value for name, value in stored.items() if value != ""}


def _storable(value: object) -> str | int | float:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Iterable):
        return ", ".join(str(item) for item in value)
    return str(value)


def collect(results: Mapping[Hashable, xr.DataArray | xr.Dataset]) -> xr.Dataset | xr.DataTree:
    """Gather one result for each variable: a Dataset of DataArrays, or a DataTree of Datasets."""
    datasets = {name: item for name, item in results.items() if isinstance(item, xr.Dataset)}
    if not datasets:
        for name in results.keys() & {name for item in results.values() for name in item.coords}:
            raise XlscaleError(
                f"The variable {name!r} has the name of a coordinate of the result. Rename it "
                f"first, as in .rename({name}='{name}_')."
            )
        kind = next(iter(results.values())).attrs.get(KIND)
        return xr.Dataset(results, attrs={KIND: kind} if kind else None)
    for name in datasets:
        if "/" in str(name):
            raise XlscaleError(
                f"The variable {name!r} cannot name a child of a DataTree, because of its '/'. "
                f"Rename it, or call the method on ds[{name!r}] with grid=ds."
            )
    return xr.DataTree(children={str(name): xr.DataTree(item) for name, item in datasets.items()})


def nodes(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """The nodes of a tree that hold variables, by path."""
    found = {
        "/" if path == "." else path: node.to_dataset()
        for path, node in tree.subtree_with_keys
        if node.data_vars
    }
    if not found:
        raise XlscaleError("The DataTree holds no variables. Give one with data in its nodes.")
    return found


def over_nodes(tree: xr.DataTree, compute: Callable[[xr.Dataset], Any]) -> xr.DataTree:
    """The tree with each node that holds data replaced by its result, a Dataset or a DataTree."""
    return xr.DataTree.from_dict({path: compute(node) for path, node in nodes(tree).items()})


def dimensions(option: str, value: object, data: xr.DataArray | xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions that an option such as `over` names: none, one or several."""
    if value is None:
        return ()
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    known = list(data.dims)
    for name in names:
        if not isinstance(name, Hashable) or name not in known:
            example = f", as in {option}={known[0]!r}" if known else ""
            raise XlscaleError(
                f"{option} names {name!r}, which is not a dimension of the data. "
                f"Choose from {dict(data.sizes)}{example}."
            )
    return tuple(dict.fromkeys(names))


def unresolved(result: Labelled) -> Labelled:
    """Tell the points where the formula had no answer from those that had no data.

    Both are NaN in a map. A point is unresolved when its neighbour correlation is one that no
    length explains, such as ρ ≤ 0 for the Gaussian: there the grid is too coarse for the
    field, or the ensemble too small.

    The mark is a bit pattern inside the NaN. It survives selection, NetCDF and Zarr. Operations
    that write NaNs of their own, such as ``where`` and packing into integers, erase it.

    Parameters
    ----------
    result : DataArray or Dataset
        A map of length scales, a tensor or an interval.

    Returns
    -------
    DataArray or Dataset
        True at unresolved points. False where there is a length, and on land or in gaps.

    Examples
    --------
    >>> members = xlscale.testbed.circle(length_scale=60).ensemble(10, seed=0)
    >>> length = members.lscale.gaussian("member")
    >>> bool((xlscale.unresolved(length) == length.isnull()).all())
    True
    """
    return xr.apply_ufunc(
        is_unresolved, result, dask="parallelized", output_dtypes=[bool], keep_attrs=False
    )
