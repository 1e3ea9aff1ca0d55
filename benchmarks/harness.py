"""Timing and memory measurements that every benchmark shares."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One line of the table: `ours` beside `peer`, both in `unit` ("s" or "B").

    With `faster` the ratio shown is peer/ours, and `target` is the least that it may be.
    Otherwise it is ours/peer, and `target` is the most.
    """

    case: str
    ours: float
    peer_name: str
    peer: float
    target: float | None = None
    faster: bool = False
    unit: str = "s"

    @property
    def ratio(self) -> float:
        """The figure that `target` applies to."""
        return self.peer / self.ours if self.faster else self.ours / self.peer

    @property
    def met(self) -> bool:
        """Whether the ratio is on the right side of its target."""
        if self.target is None:
            return True
        return self.ratio >= self.target if self.faster else self.ratio <= self.target


def seconds(call: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """The shortest wall time of several calls."""
    if warm_up:
        call()
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(call: Callable[[], object]) -> float:
    """The most memory that a call holds at once, its result included."""
    gc.collect()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
