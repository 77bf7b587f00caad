"""Progress bars on stderr. A bar shows only on a terminal, after a delay, and one at a time."""

from __future__ import annotations

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.5
_showing = threading.Lock()


def _watched() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and not multiprocessing.parent_process()


def explain_wait(text: str) -> None:
    """Print a line for slow work whose progress cannot be measured."""
    if _watched():
        print(text, file=sys.stderr)


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar while a `with` block lasts.

    Args:
        label: The text beside the bar.
        total: The amount of work, or None if it is not known.

    Returns:
        A context manager, which gives a function to call with how much is done.
    """
    if not _watched() or not _showing.acquire(blocking=False):
        yield lambda done: None
        return
    started = time.monotonic()
    bar: Any = None

    def report(done: float) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - started > _DELAY:
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress, TimeElapsedColumn

            columns = *Progress.get_default_columns(), TimeElapsedColumn()
            bar = Progress(
                *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            bar.add_task(escape(label), total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield report
    finally:
        if bar is not None:
            bar.stop()
        _showing.release()


@contextmanager
def steady_progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Like `progress`, for work that seldom reports. A background thread refreshes the bar."""
    latest = [0.0]
    over = threading.Event()
    with progress(label, total) as report:

        def tick() -> None:
            while not over.wait(0.2):
                report(latest[-1])

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield latest.append
        finally:
            over.set()
            ticker.join()
