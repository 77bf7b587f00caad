"""Studies: a sweep against a libroadrunner loop, and the growth of cost with the points.

The sweep is the bundled SIR at 1,000 values of beta from 0.3 to 1.5, to t = 100, on one thread,
warm. Each side gets the loosest power of ten as its tolerance that keeps the relative error of
R(100) under 1e-7 at every point, against SciPy's DOP853 at 1e-13.

Ours is the whole of `cm.study` with no output folder: reading the study and the model, the solves,
the journal and the Dataset, with the peak, its time and the final values. libroadrunner's is the
loop alone, with its model already compiled: set beta, reset, and solve for the last state only.

The growth is measured in fresh processes with a warm kernel cache, after the imports and a small
study, with the output folder: the CSV and NetCDF files and the report. The report's cost is nearly
fixed, so the ratio is also given without the folder.
"""

import tempfile
from pathlib import Path

import numpy as np
import roadrunner
from scipy.integrate import solve_ivp

import compartmental as cm
from compartmental.loading import save_model
from tests.benchmarks.harness import Figure, in_fresh_process, median_times, seconds

POINTS, ACCURACY = 1000, 1e-7
BETAS = np.linspace(0.3, 1.5, POINTS)


def sweep(count, **options):
    beta = {"from": 0.3, "to": 1.5, "count": count}
    return {"model": "sir", "options": options, "sweep": {"beta": beta}}


def reference():
    def slopes(t, state):
        s, i = state.reshape(2, -1)
        return np.concatenate([-BETAS * s * i / 100, BETAS * s * i / 100 - 0.25 * i])

    start = np.repeat([99.0, 1.0], POINTS)
    end = solve_ivp(slopes, (0, 100), start, "DOP853", t_eval=[100], rtol=1e-13, atol=1e-13).y
    return 100 - end.reshape(2, -1).sum(axis=0)


def ours(tolerance):
    return cm.study(sweep(POINTS, rtol=tolerance, atol=tolerance), workers=1).R_final.values


def peer():
    with tempfile.TemporaryDirectory() as folder:
        save_model(cm.load("sir"), path := Path(folder) / "sir.xml")
        runner = roadrunner.RoadRunner(str(path))
    runner.timeCourseSelections = ["R"]

    def loop(tolerance):
        runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = tolerance
        ends = np.empty(POINTS)
        for k, beta in enumerate(BETAS):
            runner.reset()
            runner["beta"] = beta
            ends[k] = runner.simulate(0, 100, 2)[-1, 0]
        return ends

    return loop


def loosest(solve, exact):
    for tolerance in (10.0**-digits for digits in range(4, 14)):
        if (error := np.abs(solve(tolerance) / exact - 1).max()) <= ACCURACY:
            return tolerance, error
    raise AssertionError("no tolerance reaches the accuracy")


def against_roadrunner():
    exact, loop = reference(), peer()
    (own, own_error), (other, other_error) = loosest(ours, exact), loosest(loop, exact)
    times = median_times(lambda: ours(own), lambda: loop(other), repeats=5)
    return Figure(
        "ODE sweep of SIR, 1,000 points, one thread",
        f"{seconds(times[0] / POINTS)} a point (error {own_error:.0e})",
        f"libroadrunner {seconds(times[1] / POINTS)} (error {other_error:.0e})",
        f"{times[1] / times[0]:.1f} times faster",
        "3 times",
        times[1] / times[0] >= 3,
    )


def growth(with_folder):
    measured = []
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            small, out = (f"{folder}/{name}" if with_folder else None for name in ("small", "out"))
            setup = f"import compartmental as cm; cm.study({sweep(10)}, {small!r})"
            measured.append(in_fresh_process(f"cm.study({sweep(count)}, {out!r})", setup))
            files = sum(path.is_file() for path in Path(folder, "out").rglob("*"))
    ratio = measured[1]["seconds"] / measured[0]["seconds"]
    few, many = (f"{seconds(m['seconds'])}, {m['extra_mb']:.0f} MB more" for m in measured)
    return Figure(
        "100,000 ODE points, " + (f"with their {files} files" if with_folder else "Dataset alone"),
        many,
        f"10,000 points: {few}",
        f"{ratio:.1f} times the cost",
        "12 times at most",
        ratio <= 12,
    )


def measure():
    yield against_roadrunner()
    yield growth(with_folder=True)
    yield growth(with_folder=False)
