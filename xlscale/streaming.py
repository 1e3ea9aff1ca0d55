"""Reading a large field piece by piece, so that it is never in memory whole."""

import uuid
from collections.abc import Collection, Hashable
from typing import Any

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


def read_again(values: Any, after: Any) -> Any:
    """A Dask array that is computed anew, once the Dask array `after` is ready.

    A second pass that shared the tasks of the first would hold every chunk in memory between the
    two. Dask's own `bind` is meant for this, but leaves the tasks under a slice shared.
    """
    import dask.array
    from dask._task_spec import convert_legacy_graph
    from dask.core import flatten
    from dask.graph_manipulation import checkpoint
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import DataNode, Task, TaskRef

    name, ready = f"again-{uuid.uuid4().hex}", checkpoint(after)
    outputs = list(flatten(values.__dask_keys__()))
    tasks = convert_legacy_graph(dict(values.__dask_graph__().cull(set(outputs))))
    if not all(key in tasks and not isinstance(tasks[key], DataNode) for key in outputs):
        return values  # It is in memory already.
    fresh = [key for key, task in tasks.items() if not isinstance(task, DataNode)]
    renamed = {key: (f"source-{name}", index) for index, key in enumerate(fresh)}
    renamed |= {key: (name, *key[1:]) for key in outputs}
    layer: dict[Any, Any] = {}
    for old, new in renamed.items():
        # Not `renamed` itself, because Dask would go through all of it for each task.
        inputs = {key: renamed[key] for key in tasks[old].dependencies if key in renamed}
        task = tasks[old].substitute(inputs, key=new)
        layer[new] = task if inputs else Task(new, _first, task, TaskRef(ready.key))
    sources: list[Any] = [values, ready]
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
    return dask.array.Array(graph, name, values.chunks, meta=values._meta)


def _first(value: Any, ready: None) -> Any:
    return value
