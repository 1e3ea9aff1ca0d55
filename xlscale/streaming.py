"""Large fields that were opened lazily, without Dask chunks, are read piece by piece."""

from collections.abc import Collection, Hashable

import xarray as xr

# Below this size a field is simply loaded.
_LOAD_BYTES = 64 * 2**20
_CHUNK_BYTES = 4 * 2**20


def streamed(field: xr.DataArray, whole: Collection[Hashable]) -> tuple[xr.DataArray, bool]:
    """Give Dask chunks to a large field that is still on disk, and say whether that was done.

    The dimensions in `whole` are not split. The others follow the file's own chunks, so that
    nothing is decompressed twice. A caller that gets True computes its result before returning it.
    """
    # xarray has no public way to ask whether values are loaded.
    if field.chunks is not None or field.variable._in_memory or field.nbytes <= _LOAD_BYTES:
        return field, False
    stored = field.encoding.get("preferred_chunks", {})
    chunks = {
        dim: size if dim in whole else min(size, stored.get(dim, 1))
        for dim, size in field.sizes.items()
    }
    nbytes = field.dtype.itemsize
    for size in chunks.values():
        nbytes *= size
    for dim in reversed(field.dims):
        factor = max(1, min(_CHUNK_BYTES // nbytes, -(-field.sizes[dim] // chunks[dim])))
        chunks[dim] = min(chunks[dim] * factor, field.sizes[dim])
        nbytes *= factor
    # Only the values are chunked: the coordinates stay as they were.
    return field.copy(deep=False, data=field.variable.chunk(chunks).data), True
