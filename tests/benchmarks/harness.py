"""What the benchmarks share. Each `bench_*.py` has `measure()`, which yields `Figure`s."""

import json
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("COMPARTMENTAL_TEST_DATA", ROOT.parent / "shared" / "data"))


@dataclass
class Figure:
    work: str
    ours: str
    peer: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None


def median_times(*jobs, repeats=3):
    """Each job's median wall time in seconds, after one warm-up. The jobs take turns."""
    times = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for own, job in zip(times, jobs, strict=True):
            start = time.perf_counter()
            job()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in times]


def seconds(value):
    for unit, scale in (("s", 1), ("ms", 1e3), ("µs", 1e6)):
        if value * scale >= 1:
            return f"{value * scale:,.{3 if value * scale < 1000 else 5}g} {unit}"
    return f"{value * 1e9:.3g} ns"


_CHILD = """
import json, time
def megabytes(field):
    return int(next(x for x in open("/proc/self/status") if x.startswith(field)).split()[1]) / 1024
report = {{}}
{setup}
before, start = megabytes("VmRSS"), time.perf_counter()
{job}
elapsed, peak = time.perf_counter() - start, megabytes("VmHWM")
print(json.dumps({{"seconds": elapsed, "peak_mb": peak, "extra_mb": peak - before}} | report))
"""
IMPORTS = (
    "import compartmental as cm, compartmental.running, compartmental.native, xarray, typeguard"
)


def in_fresh_process(job, setup=IMPORTS, cache=None):
    """Run `setup` and then `job`, which may fill the dictionary `report`. Linux only.

    Returns that, with the job's `seconds`, the `peak_mb` of the process and its `extra_mb` beyond
    the set-up. An empty folder as `cache` makes it compile everything.
    """
    environment = os.environ | ({"COMPARTMENTAL_CACHE": str(cache)} if cache else {})
    command = [sys.executable, "-c", _CHILD.format(setup=setup, job=job)]
    done = subprocess.run(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def median_race(module, call, processes=5):
    """Evaluate a `call` from a `module`, which gives our seconds and a peer's, in fresh processes.

    Returns the pair whose ratio is the median.
    """
    job = f"report['times'] = {call}"
    races = [in_fresh_process(job, f"from {module} import *")["times"] for _ in range(processes)]
    return sorted(races, key=lambda times: times[1] / times[0])[processes // 2]
