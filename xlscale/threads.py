"""Work spread over the cores, without oversubscribing those that Dask already uses."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_state = threading.local()

# Frames of these modules lie under every task that one of Dask's schedulers runs.
_SCHEDULERS = ("dask.local", "dask._task_spec", "distributed.worker")


def _in_dask_task() -> bool:
    frame = sys._getframe()
    while frame.f_back is not None:
        frame = frame.f_back
        if frame.f_globals.get("__name__") in _SCHEDULERS:
            return True
    return False


def thread_count() -> int:
    """Threads that the caller may use: one inside a task or another spread, else every core.

    Dask's `num_workers` setting caps it, so that one setting limits all the package's work.
    """
    if getattr(_state, "serial", False) or _in_dask_task():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    config = sys.modules.get("dask.config")
    limit = config.get("num_workers", None) if config else None
    return max(1, min(cores or 1, limit or sys.maxsize))


@contextmanager
def _serial() -> Iterator[None]:
    _state.serial = True
    try:
        yield
    finally:
        _state.serial = False


def spread_over(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map `function` over `items` on `thread_count()` threads, and keep the order."""
    work = list(items)
    threads = min(thread_count(), len(work)) if len(work) > 1 else 1
    if threads == 1:
        return [function(item) for item in work]

    results: dict[int, R] = {}
    queue = list(enumerate(work))[::-1]

    def drain() -> None:
        with _serial():
            try:
                while (job := _pop(queue)) is not None:
                    results[job[0]] = function(job[1])
            finally:
                queue.clear()  # After an error or Ctrl-C the other threads stop too.

    # A pool for each call leaves nothing behind to break in a forked process.
    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(drain) for _ in range(threads - 1)]
        drain()
        for helper in helpers:
            helper.result()
    return [results[index] for index in range(len(work))]


def _pop(queue: list[T]) -> T | None:
    try:
        return queue.pop()
    except IndexError:
        return None


def bands(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of at most `size`."""
    size = max(1, size)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
