"""One log-likelihood with its gradient, for the German deaths with 54 unknowns."""

import tempfile
from pathlib import Path

import numba
import numpy as np

from compartmental.native.jit.intrinsics import call
from compartmental.native.jit.pointers import record_address
from tests.benchmarks.harness import DATA, Figure, median_times, seconds
from tests.gradients import germany

REPEATS = 200
RK4 = {"method": "rk4", "dt": 1}


@numba.njit
def _repeat(address, values, out, workspace, repeats):
    for _ in range(repeats):
        call(address, values, out, workspace, 0)


@numba.njit
def _plain_solves(beta, i0, repeats):
    """RK4 for this model alone, with the state in scalars, and no likelihood."""

    def velocity(y, rate):
        new, onset, removal = rate / 83e6 * y[0] * y[2], y[1] * (1 / 3), y[2] * 0.2
        first, second = y[3] * (1 / 7), y[4] * (1 / 7)
        return -new, new - onset, onset - removal, 0.01 * removal - first, first - second, second

    def moved(y, k, h):
        a, b, c = y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2]
        return a, b, c, y[3] + h * k[3], y[4] + h * k[4], y[5] + h * k[5]

    total = 0.0
    for _ in range(repeats):
        y = (83e6 - 2 * i0, i0, i0, 0.0, 0.0, 1e-300 * total)
        for day in range(7 * len(beta)):
            rate = beta[day // 7]
            k1 = velocity(y, rate)
            k2 = velocity(moved(y, k1, 0.5), rate)
            k3 = velocity(moved(y, k2, 0.5), rate)
            k4 = velocity(moved(y, k3, 1.0), rate)
            y = moved(moved(moved(moved(y, k1, 1 / 6), k2, 1 / 3), k3, 1 / 3), k4, 1 / 6)
        total += y[5]
    return total


def _ours(folder, counts, options, strata=0, repeats=REPEATS):
    """A job that evaluates the gradient `repeats` times and gives it, and the point."""
    likelihood, point = germany.likelihood(folder, counts, options, strata)
    values = np.array(list(point.values()))
    address, workspace = likelihood.differentiate(list(point)).native()
    out = np.empty(len(values) + 1)

    def job():
        _repeat(address, values, out, record_address(workspace), repeats)
        return out

    return job, values


def measure():
    from tests.benchmarks import jax_germany

    counts, folder = germany.deaths(DATA), Path(tempfile.mkdtemp())
    peers = [
        ("RK4", RK4, "JAX", jax_germany.deaths_by_rk4, 1.5),
        ("adaptive, rtol 1e-6", {"rtol": 1e-6}, "diffrax", jax_germany.deaths_by_diffrax, 3),
    ]
    for method, options, peer, deaths_of, target in peers:
        ours, values = _ours(folder, counts, options)
        theirs = jax_germany.repeated_gradient(deaths_of, counts, REPEATS)
        np.testing.assert_allclose(ours()[-1], theirs(values)[0], rtol=1e-5)
        reference = jax_germany.repeated_gradient(jax_germany.deaths_by_rk4, counts, 1)(values)[1]
        np.testing.assert_allclose(ours()[:-1] * values, reference * values, atol=0.1)
        own, other = median_times(ours, lambda f=theirs, x=values: f(x), repeats=15)
        yield Figure(
            f"log-likelihood and gradient, {method}",
            seconds(own / REPEATS),
            f"{peer} {seconds(other / REPEATS)}",
            f"{other / own:.2f} times as fast",
            f"{target} times",
            other / own >= target,
        )
    ours, _ = _ours(folder, counts, RK4)
    own, plain = median_times(ours, lambda: _plain_solves(germany.BETA, 1e4, REPEATS), repeats=15)
    yield Figure(
        "the same with RK4, beside one solve",
        seconds(own / REPEATS),
        f"a Numba loop for this model {seconds(plain / REPEATS)}",
        f"{own / plain:.2f} solves",
        "at most 4",
        own / plain <= 4,
    )
    for what, small, large in [
        ("520 weeks, beside 52", (counts, 0), (np.tile(counts, 10), 0)),
        ("20 regions, beside 2", (counts, 2), (counts, 20)),
        ("100 regions, beside 10", (counts, 10), (counts, 100)),
    ]:
        jobs = [_ours(folder, data, RK4, strata, 20)[0] for data, strata in (small, large)]
        less, more = median_times(*jobs, repeats=15)
        figures = seconds(more / 20), seconds(less / 20), f"{more / less:.1f} times as long"
        yield Figure(what, *figures, "at most 12", more / less <= 12)
