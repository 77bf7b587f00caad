"""The particle filter beside pypomp's.

Both filters have 10,000 particles and one core, are warm, and take as many tries. The ratio is the
median of five fresh processes. Ours draws exactly, in double precision; pypomp's samplers are
approximate, in single precision. Their log-likelihoods must agree: on London only roughly, as
pypomp's own model has its own copy of the data and covariates. COMPARTMENTAL_PYPOMP_PYTHON names
the Python that has pypomp, if not this one.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import yaml

from compartmental.fitting.read.fit_file import read_fit
from tests.benchmarks.harness import DATA, ROOT, Figure, median_race, median_times, seconds

FOLDER, PARTICLES = DATA / "outbreaks", 10_000
PEER_PYTHON = os.environ.get("COMPARTMENTAL_PYPOMP_PYTHON", sys.executable)
FILTERS = {
    "consett": ({"beta": 3.788053, "rho": 0.05785164, "eta": 0.5884615}, 42 * 7, 0.5, 40),
    "london": ({"R0": 56.8}, 730 * 7, 40, 1),
}
"""The point, the number of steps, how far the two log-likelihoods may differ, and the tries."""


def source(name, **more):
    text = (ROOT / "tests" / "fitting" / "outbreaks" / f"{name}.yaml").read_text()
    return yaml.safe_load(text.replace("file: ", f"file: {FOLDER.as_posix()}/")) | more


def our_filter(name, threads):
    fit = source(name, particles=PARTICLES)
    fit["options"]["threads"] = threads
    return partial(read_fit(fit).likelihood.follow, FILTERS[name][0])


def peer(name):
    command = [
        PEER_PYTHON,
        Path(__file__).with_name("pypomp_filters.py"),
        name,
        FOLDER,
        str(PARTICLES),
    ]
    command.append(str(FILTERS[name][3]))
    one_core = partial(os.sched_setaffinity, 0, {min(os.sched_getaffinity(0))})
    return json.loads(subprocess.check_output(command, preexec_fn=one_core).splitlines()[-1])


def race(name):
    """Our seconds and pypomp's, in this process."""
    _, _, slack, tries = FILTERS[name]
    ours, theirs = our_filter(name, 1), peer(name)
    assert abs(ours().logs.sum() - theirs["log_likelihood"]) < slack
    return median_times(ours, repeats=tries)[0], theirs["seconds"]


def measure():
    if not FOLDER.exists():
        yield Figure("particle filters", "skipped: their outside data are absent")
        return
    probe = subprocess.run([PEER_PYTHON, "-c", "import pypomp"], capture_output=True)
    for name, (_, steps, _, tries) in FILTERS.items():
        one, two = median_times(our_filter(name, 1), our_filter(name, 2), repeats=tries)
        work = f"{name.title()} filter, a particle and a step"
        if probe.returncode:
            yield Figure(work, seconds(one / PARTICLES / steps), "pypomp is not installed")
        else:
            times = median_race(__name__, f"race({name!r})")
            ours, theirs = (seconds(time / PARTICLES / steps) for time in times)
            ratio = times[1] / times[0]
            result = f"{ratio:.1f} times faster"
            yield Figure(
                work, ours, f"pypomp: {theirs}", result, "at least 2 times faster", ratio >= 2
            )
        yield Figure(
            f"{name.title()} filter, two threads", seconds(two), "", f"{one / two:.2f} times one"
        )
