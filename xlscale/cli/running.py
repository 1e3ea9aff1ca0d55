"""Compute lazy results: on this machine's cores or on a cluster, with a progress bar."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import click

from xlscale.errors import XlscaleError, require

Nested = TypeVar("Nested")

_CONNECT_SECONDS = 10


@contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Send the work done inside to `workers` threads, or to the cluster at `scheduler`.

    What follows it runs in the command's own thread, so that results on disk are read one slab at
    a time, and nothing goes on writing after an interrupt.
    """
    import dask

    if workers and scheduler:
        raise XlscaleError(
            "--workers counts this machine's threads, but --scheduler sends the work to a cluster "
            "with workers of its own. Give one of the two."
        )
    context = click.get_current_context()
    if workers:
        context.with_resource(dask.config.set(num_workers=workers))
    with nullcontext() if scheduler is None else _client(scheduler):
        yield
    context.with_resource(dask.config.set(scheduler="synchronous"))


def _client(scheduler: str) -> AbstractContextManager[object]:
    distributed = require("distributed", "distributed")
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise XlscaleError(
            f"No Dask scheduler answers at {scheduler}: {error}. Give the address that "
            "'dask scheduler' prints, or leave --scheduler out to compute here."
        ) from error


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
