"""Keep Ctrl-C from leaving a library half imported, and from being lost."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_RETRY_SECONDS = 0.05


@contextmanager
def safe_interrupts() -> Iterator[None]:
    """Within this block or decorated function, Ctrl-C waits for an import that is under way.

    Libraries are imported on first use. If such an import is interrupted, the same process cannot
    import pandas or NumPy again, which in a notebook means restarting the kernel. Ctrl-C is also
    sent again if it arrives where Python discards exceptions, such as in a callback from LLVM.
    """
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    imports_outside = _imports_under_way(None)
    retries: list[threading.Timer] = []

    def retry() -> None:
        retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
        retries[-1].start()

    def on_dropped(dropped: Any) -> None:
        if isinstance(dropped.exc_value, KeyboardInterrupt):
            retry()
        else:
            report_dropped(dropped)

    def on_interrupt(number: int, frame: FrameType | None) -> None:
        while retries:
            retries.pop().cancel()
        in_llvm = frame is not None and "llvmlite" in frame.f_code.co_filename
        if in_llvm or _imports_under_way(frame) > imports_outside:
            retry()
        else:
            previous(number, frame)

    signal.signal(signal.SIGINT, on_interrupt)
    report_dropped = sys.unraisablehook
    sys.unraisablehook = on_dropped
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        sys.unraisablehook = report_dropped
        if retries:
            retries.pop().cancel()
            previous(signal.SIGINT, None)


def _imports_under_way(frame: FrameType | None) -> int:
    """Count the frames of the import system on the stack of `frame`, or on the current stack."""
    callers = traceback.walk_stack(frame)
    return sum(caller.f_code.co_filename.startswith("<frozen importlib") for caller, _ in callers)
