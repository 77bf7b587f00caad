"""`tau-leap` against our own `ssa`, on one thread and warm, with the same outputs.

Rio: 1,000 runs of each with daily output; the exact ones are timed once. The answers must be within
sampling error of the reference values.

DSMTS: 10,000 runs of each case, which passes if every mean and standard deviation is within 2% at
every time. Sampling error alone breaks that rule in some cases, so `ssa` is scored beside it.

Strata: SEIR in Brazil's 16 age groups and 27 regions that all mix, from ten cases to the end.
"""

import time
import warnings

import numpy as np
import pandas as pd

import compartmental as cm
from tests.agreement import mean_agrees
from tests.benchmarks.harness import DATA, Figure, median_times, seconds

SLOW_WHEN_EXACT = (5, 23)


def measure():
    yield from _rio()
    if DATA.is_dir():
        yield _strata()
        yield _dsmts()


def _rio():
    def run(backend, **options):
        return cm.run("rio_covid", backend, runs=1000, seed=1, threads=1, **options)

    run("ssa", until=1)
    start = time.perf_counter()
    run("ssa")
    exact = time.perf_counter() - start
    (ours,) = median_times(lambda: run("tau-leap"), repeats=5)
    yield Figure(
        "`tau-leap`, `rio_covid`, 1,000 runs",
        seconds(ours),
        f"our `ssa` {seconds(exact)}",
        f"{exact / ours:.0f} times",
        "100 times",
        exact / ours >= 100,
    )
    result = run("tau-leap")
    large = result.final_size.values > 1_736_618
    for work, sample, expected in (
        ("outbreak probability", large, 0.646643),
        ("peak day", result.peak_time.values[large], 133.67),
        ("size of large outbreaks", result.final_size.values[large], 16_108_178.75),
    ):
        errors = (sample.mean() - expected) / sample.std() * len(sample) ** 0.5
        yield Figure(
            f"`tau-leap`, `rio_covid`, {work}",
            f"{sample.mean():,.{0 if expected > 1e3 else 3}f}",
            f"reference {expected:,}",
            f"{errors:+.1f} standard errors",
            "within sampling error",
            bool(mean_agrees(sample, expected)),
        )


def brazil(regions):
    folder = DATA / "contacts" / "brazil"
    contacts = np.loadtxt(folder / "contacts_matrix_all.csv", delimiter=",")
    people = pd.read_csv(folder / "population_16_groups.csv").iloc[:, -1].to_numpy() // regions
    cases = np.zeros((16, regions), int)
    cases[5, 0] = 10
    return cm.Model.from_dict(
        {
            "dimensions": {"age": {"size": 16}, "region": {"size": regions}},
            "parameters": {
                "C[age, age]": contacts.tolist(),
                "W[region, region]": (0.99 * np.eye(regions) + 0.01 / regions).tolist(),
            },
            "compartments": {
                "S[age, region]": (people[:, None] - cases).tolist(),
                "E[age, region]": 0,
                "I[age, region]": cases.tolist(),
                "R[age, region]": 0,
            },
            "variables": {
                "met[a in age, p in region]": "sum(W[p, q] * I[a, q] / N[a, q] for q in region)"
            },
            "reactions": {
                "infection[a in age, p in region]": "S[a, p] -> E[a, p] @ "
                "0.03 * S[a, p] * sum(C[a, b] * met[b, p] for b in age)",
                "onset[a in age, p in region]": "E[a, p] -> I[a, p] @ E[a, p] / 4",
                "recovery[a in age, p in region]": "I[a, p] -> R[a, p] @ I[a, p] / 5",
            },
            "infected": ["E", "I"],
            "until": 500,
        }
    )


def _strata():
    model = brazil(27)
    options = {"seed": 1, "threads": 1, "record": "summary"}
    cm.run(model, "tau-leap", until=1, **options)
    start = time.perf_counter()
    size = float(cm.run(model, "tau-leap", runs=4, **options).final_size.max())
    elapsed = (time.perf_counter() - start) / 4
    ode = float(cm.run(model, "ode", record="summary").final_size)
    return Figure(
        "`tau-leap`, SEIR, 16 ages in 27 regions",
        f"{seconds(elapsed)} a run",
        result=f"final size {size / ode:.4f} of the ODE's",
    )


def _dsmts():
    failed = {"tau-leap": [], "ssa": []}
    for case in range(1, 40):
        stem = DATA / "dsmts" / f"{case:05}" / f"{case:05}"
        with warnings.catch_warnings(action="ignore", category=cm.CompartmentalWarning):
            model = cm.load(f"{stem}-sbml-l3v2.xml")
        for backend in ("tau-leap",) if case in SLOW_WHEN_EXACT else failed:
            result = cm.run(model, backend, until=50, step=1, runs=10_000, seed=case)
            if not _within_two_percent(result, pd.read_csv(f"{stem}-results.csv")):
                failed[backend].append(case)
    return Figure(
        "`tau-leap`, DSMTS, mean and sd within 2%",
        f"{39 - len(failed['tau-leap'])} of 39 (not {failed['tau-leap']})",
        f"our `ssa` {37 - len(failed['ssa'])} of 37 (not {failed['ssa']})",
    )


def _within_two_percent(result, expected):
    ratios = []
    for name in (column.removesuffix("-mean") for column in expected if "-mean" in column):
        mean, sd = expected[f"{name}-mean"].to_numpy(), expected[f"{name}-sd"].to_numpy()
        if (random := sd > 0).any():
            sample = result[name].values[:, random]
            spread = np.sqrt(((sample - mean[random]) ** 2).mean(axis=0))
            ratios += [sample.mean(axis=0) / mean[random], spread / sd[random]]
    return np.abs(np.concatenate(ratios) - 1).max() <= 0.02
