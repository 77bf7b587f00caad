"""A local worker process: tasks come on standard input, and results leave on standard output."""

from __future__ import annotations

import os
import pickle
import threading
import time
from contextlib import suppress

import psutil

from compartmental.plugin.registry import discover
from compartmental.progress import progress
from compartmental.workflow.execution.tasks import perform


def serve(parent: int) -> None:
    """Perform tasks until the process `parent` ends.

    Only the main thread reads the input, between tasks. On Windows a thread that waits on standard
    input can stop the others from loading native modules.
    """
    tasks, results = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # a backend cannot read the tasks,
    os.dup2(2, 1)  # or print among the results
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    registry = discover(quiet=True)
    # A bar that is never reported to hides those of the backends.
    with progress("worker", None), suppress(EOFError, BrokenPipeError):
        while True:
            task, threads = pickle.load(tasks)
            pickle.dump(perform(task, threads, registry), results)
            results.flush()
    os._exit(0)


def _exit_with(parent: int) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(0)
