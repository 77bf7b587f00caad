"""Whole processes: the least wall time of a few, taking turns.

The bare import is of exactly the third-party modules that the command loads, in the same order
and with the garbage collector set as the command sets it. A first run has an empty kernel cache.
"""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks.harness import Figure, median_times, seconds

COMMAND = ("-m", "compartmental")
LIST_IMPORTS = """
import sys
from compartmental.cli import main
try:
    main(["run", "sir"])
except SystemExit:
    print(*(name for name, module in list(sys.modules.items())
            if getattr(module, "__file__", None) and getattr(module.__spec__, "name", "") == name
            and not name.startswith("compartmental")))
"""
BARE_IMPORT = """
import atexit, gc, importlib, sys
gc.set_threshold(100_000)
atexit.register(gc.freeze)
for name in sys.argv[1:]:
    importlib.import_module(name)
"""


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return done.stdout.decode()


def process(*arguments):
    return lambda: python(*arguments)


def first_process(*arguments):
    def job():
        with tempfile.TemporaryDirectory() as empty:
            python(*arguments, COMPARTMENTAL_CACHE=empty)

    return job


def measure():
    python(*COMMAND, "run", "sir")  # compiling loads more modules than a cached run does
    modules = python("-c", LIST_IMPORTS).splitlines()[-1].split()
    run, bare, check, usage = median_times(
        process(*COMMAND, "run", "sir"),
        process("-c", BARE_IMPORT, *modules),
        process(*COMMAND, "check", "sir"),
        process(*COMMAND, "--help"),
        repeats=7,
    )
    yield Figure(
        "`compartmental run sir`, cached",
        seconds(run),
        f"bare import {seconds(bare)}",
        f"{run / bare:.2f} times the import",
        "at most 1.5",
        run <= 1.5 * bare,
    )
    yield Figure("`compartmental check sir`", seconds(check))
    yield Figure("`compartmental --help`", seconds(usage))
    for backend in ("ode", "ssa", "tau-leap"):
        arguments = (*COMMAND, "run", "sir", "--backend", backend)
        first, cached = median_times(first_process(*arguments), process(*arguments), repeats=2)
        yield Figure(
            f"`compartmental run sir --backend {backend}`, empty cache",
            seconds(first),
            f"cached {seconds(cached)}",
            f"{first / cached:.1f} times the cached run",
        )
