"""How time and memory grow with the towns, the scheduled rows and the triggered interventions."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import compartmental as cm
from compartmental.plugin.registry import discover
from compartmental.running import prepare
from tests import places
from tests.benchmarks.harness import IMPORTS, Figure, in_fresh_process, seconds

MOST_GROWTH = 12
STUDY = """
model: towns.yaml
sweep: {beta: [0.03, 0.04, 0.05]}
outcomes: {ill: final_size}
"""
TOWN_JOBS = {
    "load": "cm.load(path)",
    "check": "check_file(str(path))",
    "`ode`": "cm.run(model, threads=1)",
    "`chain-binomial`": "cm.run(model, 'chain-binomial', dt=0.5, seed=1, threads=1)",
    "`tau-leap`": "cm.run(model, 'tau-leap', seed=1, threads=1)",
    "save": "write_netcdf(result, path.with_suffix('.nc'))",
    "plot": "cm.plot(result).savefig(path.with_suffix('.png'))",
    "a study": "cm.study(path.with_name('study.yaml'), out=mkdtemp(dir=path.parent), workers=1)",
}
SETUP = """
{imports}
from pathlib import Path
from tempfile import mkdtemp
from compartmental.checking import check_file
from compartmental.results.files import write_netcdf
path = Path({path!r})
model = cm.load(path)
"""
TIMED = """
report["steps"] = {}
for name, code in JOBS.items():
    if name == "save":
        result = cm.run(model, threads=1)
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        eval(code)
        times.append(time.perf_counter() - began)
    report["steps"][name] = times
"""


def growth(work, small, large):
    ratio = large / small
    shown = f"{seconds(small)}, then {seconds(large)}"
    return Figure(work, shown, "", f"{ratio:.1f} times", "at most 12 times", ratio <= MOST_GROWTH)


def towns(count):
    """The median time of each job after one warm-up, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        path = places.write_towns(Path(folder), count)
        path.with_name("study.yaml").write_text(STUDY)
        setup = SETUP.format(imports=IMPORTS, path=str(path))
        repeats = 4 if count < 1000 else 2
        report = in_fresh_process(f"JOBS, REPEATS = {TOWN_JOBS!r}, {repeats}{TIMED}", setup)
    return {name: statistics.median(own[1:]) for name, own in report["steps"].items()}, report


def median_time(job):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def load_and_run(document, backend):
    return median_time(lambda: cm.run(cm.Model.from_dict(document), backend, threads=1))


def fit_rows(count):
    """One likelihood of so many daily counts with a delay, from reading the file on."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "cases.csv"
        data.write_text("time,cases\n" + "".join(f"{day + 1},100\n" for day in range(count)))
        delay = {"distribution": "gamma", "mean": 5, "sd": 2}
        fit = {
            "model": {
                "parameters": {"k": 100},
                "compartments": {"X": 0},
                "reactions": {"case": "-> X @ k"},
            },
            "data": {"file": str(data)},
            "series": {
                "cases": {
                    "incidence": "case",
                    "noise": "poisson",
                    "delay": delay,
                    "history": "steady",
                }
            },
            "estimate": {"k": [10, 1000]},
        }
        return median_time(lambda: cm.log_likelihood(fit)([100]))


def particle_bytes(size, links):
    """The memory of one run at rest, where each region has so many contacts."""
    contacts = np.triu(np.tril(np.ones((size, size)), links - 1))
    infection = "S[a] -> I[a] @ beta[a] * S[a] * sum(M[a, b] * I[b] for b in r) / N[a]"
    document = places.regions(size)
    document["parameters"]["M[r, r]"] = contacts
    document["reactions"]["infection[a in r]"] = infection
    job = prepare(cm.Model.from_dict(document), "chain-binomial", {"dt": 1}, discover())
    stepper = job.backend.stepper(job.network, job.options)
    return stepper.start(job.network.frame(True, compact=True), seed=1).rows.nbytes


def measure():
    (small, small_report), (large, large_report) = towns(557), towns(5570)
    for name in TOWN_JOBS:
        yield growth(f"557, then 5,570, towns: {name}", small[name], large[name])
    ratio = large_report["extra_mb"] / small_report["extra_mb"]
    yield Figure(
        "the same: memory beyond the imports",
        f"{small_report['extra_mb']:,.0f} MB, then {large_report['extra_mb']:,.0f} MB",
        result=f"{ratio:.1f} times; {large_report['peak_mb']:,.0f} MB in all",
        target="at most 12 times, and under 2 GB",
        met=ratio <= MOST_GROWTH and large_report["peak_mb"] < 2048,
    )
    for backend in ("ode", "ssa"):
        for work, make, count in (
            ("scheduled rows", places.scheduled_rows, 20_000),
            ("named moves", places.named_moves, 400),
            ("triggered interventions", places.lockdowns, 100),
        ):
            times = (load_and_run(make(size), backend) for size in (count, 10 * count))
            yield growth(f"{count:,}, then {10 * count:,}, {work}: load and `{backend}`", *times)
    yield growth("300, then 3,000, rows of a fit's data", fit_rows(300), fit_rows(3000))
    few, many, more = particle_bytes(90, 3), particle_bytes(900, 3), particle_bytes(900, 900)
    yield Figure(
        "a particle's memory: 90 regions, 900 regions, and 900 with a dense matrix",
        ", ".join(f"{size / 1024:,.1f} kB" for size in (few, many, more)),
        result=f"{many / few:.1f} times, then {more / many:.1f} times",
        target="grows with the states alone",
        met=many <= 10 * few and more == many,
    )
