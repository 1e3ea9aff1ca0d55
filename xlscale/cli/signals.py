"""Let Ctrl-C and a batch system's SIGTERM end the command in good order."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def _handled(handler: Callable[[int, Any], object], *numbers: int) -> Iterator[None]:
    with ExitStack() as stack:
        # Signals reach the main thread alone, and only it may set their handlers.
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Let SIGTERM unwind the stack, which removes any half-written file."""
    with _handled(lambda number, _: sys.exit(128 + number), signal.SIGTERM):
        yield


@contextmanager
def postponed_signals() -> Iterator[Callable[..., None]]:
    """Hold signals back until the block ends, or calls the function that it is given.

    One that arrives within the NetCDF library is raised just before xarray would release its lock.
    Closing any file then waits for ever.
    """
    arrived: list[int] = []
    heeded: dict[int, Any] = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)}
    handlers = {number: handler for number, handler in heeded.items() if callable(handler)}

    def deliver(*_: object) -> None:
        if arrived:
            number = arrived.pop()
            handlers[number](number, None)

    try:
        with _handled(lambda number, _: arrived.append(number), *handlers):
            yield deliver
    finally:
        deliver()
