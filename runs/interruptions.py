"""Ends that come from outside: a signal to stop, or memory that runs out."""

import errno
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

OUT_OF_MEMORY = (
    "out of memory. Use fewer DERs or periods, or set engine.mode: fleet and output.record: totals."
)
# How the loader and the libraries in C say it.
_NO_MEMORY_WORDS = ("failed to map segment", "can't start new thread", "bad_alloc")
_SIGNALS = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]
_GRACE_SECONDS = 5.0  # a closing terminal signals twice, which must not cut the cleaning short


@contextmanager
def stopping_cleanly(end: Callable[[int], object] = signal.raise_signal) -> Iterator[None]:
    """Have SIGTERM and SIGHUP unwind the block as Ctrl-C does, and then call `end` with the signal.

    By default the signal then ends the process. One that the program handles itself, or ignores as
    under nohup, is left alone.
    """
    received: list[tuple[int, float]] = []

    def interrupt(number: int, frame: object) -> None:
        if not received or time.monotonic() > received[-1][1] + _GRACE_SECONDS:
            received.append((number, time.monotonic()))
            raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    taken = [number for number in _SIGNALS if main and _only_ends(before[number])]
    try:
        for number in taken:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in taken:
            if signal.getsignal(number) is interrupt:
                signal.signal(number, before[number])
        if received:
            end(received[0][0])


def _only_ends(handler: object) -> bool:
    """Return whether `handler` is the default, or what importing Dash wraps around the default."""
    if getattr(handler, "__module__", "").startswith("dash."):
        return getattr(handler, "__defaults__", None) == (signal.SIG_DFL,)
    return handler == signal.SIG_DFL


def is_out_of_memory(error: BaseException | None) -> bool:
    """Return whether `error`, or one that led to it, says that memory ran out."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        if isinstance(error, ImportError | RuntimeError) and any(
            words in str(error) for words in _NO_MEMORY_WORDS
        ):
            return True
        error = error.__context__
    return False
