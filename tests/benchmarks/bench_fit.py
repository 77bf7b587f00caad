"""The boarding-school fit, beside the same fit written directly with `solve_ivp` and `minimize`.

Both sides read the file and maximise the same negative-binomial likelihood of beta, gamma and k,
within the same bounds, by L-BFGS-B from the same five starts, and must reach the same maximum.
Ours is `cm.fit` on a mapping, so it also loads and compiles the model and tries 81 points to choose
the starts, which the peer is given for nothing. Ours solves at its default tolerance, 1e-9; the
peer at 1e-8, with the fastest of SciPy's LSODA, RK45 and DOP853. With intervals, the peer finds
each end with `brentq` on the profile. Times are warm, and the best of three.
"""

from functools import partial

import numpy as np
from scipy import optimize, special, stats
from scipy.integrate import solve_ivp

import compartmental as cm
from compartmental.fitting.objective import Objective
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.starts import choose_starts
from tests.benchmarks.harness import DATA, Figure, median_times, seconds

FILE = DATA / "outbreaks" / "influenza_england_1978_school.csv"
BOUNDS = {"beta": [0.1, 10], "gamma": [0.05, 5], "k": [0.1, 1000]}
LOG_BOUNDS = np.log(list(BOUNDS.values()))
FIT = {
    "model": "sir",
    "set": {"N": 763},
    "estimate": BOUNDS,
    "data": {"file": FILE, "start": "1978-01-21"},
    "series": {"in_bed": {"prevalence": "I", "noise": "negative-binomial", "dispersion": "k"}},
}


def direct_cost(method):
    in_bed = np.loadtxt(FILE, delimiter=",", skiprows=1, usecols=1)
    days = np.arange(1.0, len(in_bed) + 1)

    def cost(logs):
        beta, gamma, k = np.exp(logs).tolist()

        def slope(t, y):
            infections = beta * y[0] * y[1] / 763
            return -infections, infections - gamma * y[1]

        path = solve_ivp(slope, (0, days[-1]), (762, 1), method, days, rtol=1e-8, atol=1e-8)
        mean = np.maximum(path.y[1], 1e-12)
        ways = special.gammaln(in_bed + k) - special.gammaln(k) - special.gammaln(in_bed + 1)
        return -np.sum(ways + k * np.log(k / (k + mean)) + in_bed * np.log(mean / (k + mean)))

    return cost


def direct_fit(starts, method, intervals=False):
    cost = direct_cost(method)
    found = [optimize.minimize(cost, x, method="L-BFGS-B", bounds=LOG_BOUNDS) for x in starts]
    best = min(found, key=lambda each: each.fun)
    return -best.fun, [direct_interval(cost, best, axis) for axis in range(3 * intervals)]


def direct_interval(cost, best, axis):
    bounds, limit = np.delete(LOG_BOUNDS, axis, axis=0), stats.norm.ppf(0.975)
    error = np.sqrt(best.hess_inv.todense()[axis, axis])

    def end(sign):
        others, known = [np.delete(best.x, axis)], {best.x[axis]: -limit}

        def excess(value):
            if value not in known:
                found = optimize.minimize(
                    lambda x: cost(np.insert(x, axis, value)), others[0], bounds=bounds
                )
                others[0] = found.x
                known[value] = np.sqrt(2 * max(found.fun - best.fun, 0)) - limit
            return known[value]

        inside, outside = best.x[axis], best.x[axis] + sign * limit * error
        while excess(outside) < 0:
            inside, outside = outside, outside + sign * error
        return np.exp(optimize.brentq(excess, inside, outside, xtol=1e-3 * error))

    return end(-1), end(1)


def measure():
    if not FILE.exists():
        yield Figure("boarding-school fit", "skipped: its outside data are absent")
        return
    setup = read_fit(FIT)
    objective = Objective(setup.likelihood, setup.unknowns)
    starts = np.log(objective.values(choose_starts(objective, 5, 0)))
    methods = ("LSODA", "RK45", "DOP853")
    trials = median_times(*(partial(direct_fit, starts, each) for each in methods), repeats=1)
    method = methods[np.argmin(trials)]
    for intervals in (False, True):
        ours = partial(cm.fit, FIT | {"intervals": intervals})
        peer = partial(direct_fit, starts, method, intervals)
        fitted, (maximum, ends) = ours(), peer()
        np.testing.assert_allclose(fitted.log_likelihood, maximum, atol=1e-4)
        np.testing.assert_allclose(list(fitted.intervals.values()), ends, rtol=5e-3)
        our_time, peer_time = median_times(ours, peer)
        yield Figure(
            "boarding-school fit, five starts" + ", with three profile intervals" * intervals,
            seconds(our_time),
            f"solve_ivp ({method}) and minimize: {seconds(peer_time)}",
            f"{peer_time / our_time:.1f} times faster",
            "" if intervals else "at least 5 times faster",
            None if intervals else peer_time >= 5 * our_time,
        )
