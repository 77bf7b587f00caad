"""How costs grow with scheduled rows, triggered interventions, rows of data and constants."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import compartmental as cm
from compartmental.plugin.registry import discover
from compartmental.running import prepare
from tests import places
from tests.benchmarks.bench_places import growth
from tests.benchmarks.harness import Figure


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
    for backend in ("ode", "ssa"):
        for work, make, count in (
            ("scheduled rows", places.scheduled_rows, 5000),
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
