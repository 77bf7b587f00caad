"""The `ode` backend, on one thread.

One solve: SIR at 101 output times, warm, beside libroadrunner (CVODE) and `solve_ivp` (DOP853).
Each peer gets the loosest tolerance, in powers of ten, at which its worst relative error is under
1e-6, as ours is by default; the reference is `solve_ivp` at 1e-13. Ours is timed through `cm.run`,
which builds a Dataset, through `batch` with one row, and for each row of a batch of 1,000.

Scale: SEIR with Brazil's 16 ages, alone and in regions that mix with their two neighbours and with
one hub, for a year. Each run is a fresh process. *Cold* is loading, compiling into an empty cache
and solving; *the solve* is a second run in that process. Memory is the process's peak.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental_plugins.ode import OdeOptions, batch
from tests.benchmarks.harness import DATA, Figure, in_fresh_process, median_times, seconds

TIMES = np.arange(101.0)
BRAZIL = """
dimensions:
  age: {{file: "{folder}/population_16_groups.csv"}}
  region: {{size: {regions}, ring: true}}
parameters:
  people[age]: {{file: "{folder}/population_16_groups.csv"}}
  C[age, age]: {{file: "{folder}/contacts_matrix_all.csv"}}
  W[r in region, q in region]: 0.97 * (r == q) + 0.01 * (q == "1")
  beta: 0.03
compartments:
  S[a in age, r in region]: round(people[a] / {regions})
  E[age, region]: 0
  I[a in age, r in region]: if(r == "1", 10, 0)
  R[age, region]: 0
variables:
  local[a in age, r in region]: sum(C[a, b] * I[b, r] / N[b, r] for b in age)
  force[a in age, r in region]: >-
    sum(W[r, q] * local[a, q] for q in region) + 0.01 * (local[a, r - 1] + local[a, r + 1])
reactions:
  infection[a in age, r in region]: S[a, r] -> E[a, r] @ beta * force[a, r] * S[a, r]
  onset[a in age, r in region]: E[a, r] -> I[a, r] @ E[a, r] / 4
  recovery[a in age, r in region]: I[a, r] -> R[a, r] @ I[a, r] / 5
infected: [E, I]
until: 365
"""
TWICE = """
model = cm.load({path!r})
cm.run(model, {backend!r}, threads=1)
report["cold"] = time.perf_counter() - start
cm.run(model, {backend!r}, threads=1)
report["solve"] = time.perf_counter() - start - report["cold"]
"""


def with_scipy(tolerance):
    def slopes(t, y):
        infection, recovery = 0.5 * y[0] * y[1] / 100, 0.25 * y[1]
        return [-infection, infection - recovery, recovery]

    tolerances = {"rtol": tolerance, "atol": tolerance / 1000}
    return lambda: solve_ivp(slopes, (0, 100), [99, 1, 0], "DOP853", TIMES, **tolerances).y.T


def with_roadrunner(tolerance):
    import roadrunner

    from compartmental.plugin.registry import discover

    runner = roadrunner.RoadRunner(discover().formats["SBML"].write(cm.load("sir")))
    runner.timeCourseSelections = ["S", "I", "R"]
    runner.integrator.relative_tolerance = tolerance
    runner.integrator.absolute_tolerance = tolerance / 1000

    def solve():
        runner.reset()
        return runner.simulate(0, 100, 101)

    return solve


def is_accurate(states):
    return np.abs(np.asarray(states)[1:] / with_scipy(1e-13)()[1:] - 1).max() < 1e-6


def one_solve():
    model, options = cm.load("sir"), OdeOptions(threads=1)
    network = compile_model(model)
    frames = network.frames({"beta": np.full(1000, 0.5)})
    assert is_accurate(batch(network, frames[:1], options).states[0])
    runner, scipy = (
        next(job for k in range(6, 13) if is_accurate((job := peer(10.0**-k))()))
        for peer in (with_roadrunner, with_scipy)
    )
    whole, row, rows, *peers = median_times(
        lambda: cm.run(model, "ode"),
        lambda: batch(network, frames[:1], options),
        lambda: batch(network, frames, options),
        runner,
        scipy,
        repeats=20,
    )
    beside = f"libroadrunner {seconds(peers[0])}; solve_ivp {seconds(peers[1])}"
    for how, ours in (("`cm.run`", whole), ("a batch of one", row), ("in a batch", rows / 1000)):
        ratio = f"{peers[0] / ours:.2g} times libroadrunner"
        yield Figure(f"`ode`, one SIR solve, {how}", seconds(ours), beside, ratio)


def brazil(regions, backend):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "brazil.yaml")
        path.write_text(BRAZIL.format(folder=DATA / "contacts" / "brazil", regions=regions))
        job = TWICE.format(path=str(path), backend=backend)
        return in_fresh_process(job, cache=Path(folder, "cache"))


def described(report):
    cold, solve = seconds(report["cold"]), seconds(report["solve"])
    return f"cold {cold}, of which the solve {solve}; {report['peak_mb']:.0f} MB"


def scale():
    ages, country = brazil(1, "ode"), brazil(27, "ode")
    allowed = 3 * ages["cold"] + country["solve"]
    yield Figure(
        "`ode`, SEIR, 16 ages in 27 regions",
        described(country),
        f"the 16 ages alone: {described(ages)}",
        f"{(country['cold'] - country['solve']) / ages['cold']:.2f} times, beside the solve",
        "at most 3 times, plus the solve; under 1 GB",
        country["cold"] <= allowed and country["peak_mb"] < 1000,
    )
    yield Figure("`ode`, SEIR, 16 ages in 270 regions", described(brazil(270, "ode")))
    yield Figure("`tau-leap`, SEIR, 16 ages in 27 regions", described(brazil(27, "tau-leap")))


def measure():
    yield from one_solve()
    if DATA.is_dir():
        yield from scale()
