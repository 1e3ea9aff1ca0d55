"""Compute lazy results: on this machine's cores or on a cluster, with a progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from xlscale.errors import XlscaleError, require

Nested = TypeVar("Nested")

_CONNECT_SECONDS = 10


@contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Send the work done inside to `workers` threads, or to the cluster at `scheduler`."""
    import dask

    if scheduler is None:
        with dask.config.set({"num_workers": workers} if workers else {}):
            yield
        return
    if workers:
        raise XlscaleError(
            "--workers counts this machine's threads, but --scheduler sends the work to a cluster "
            "with workers of its own. Give one of the two."
        )
    distributed = require("distributed", "distributed")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise XlscaleError(
            f"No Dask scheduler answers at {scheduler}: {error}. Give the address that "
            "'dask scheduler' prints, or leave --scheduler out to compute here."
        ) from error
    with client:
        yield


def compute(results: Nested, on_cluster: bool) -> Nested:
    """Compute every lazy result in a tuple or dict in one go, so that they share their reading."""
    import dask
    from dask.diagnostics.progress import ProgressBar

    watched = sys.stderr.isatty()
    if watched and on_cluster:
        (results,) = dask.base.persist(results)
        distributed = require("distributed", "distributed")
        distributed.progress(distributed.futures_of(results), notebook=False)
        print()
    with ProgressBar(out=sys.stderr) if watched and not on_cluster else nullcontext():
        return dask.base.compute(results)[0]
