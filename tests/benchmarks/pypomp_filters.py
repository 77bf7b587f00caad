"""pypomp's side of bench_filter.py. It imports nothing of ours, so it can have its own Python.

`python pypomp_filters.py NAME DATA PARTICLES TRIES` prints the best time of a warm filter, and its
log-likelihood. London is pypomp's own model. Consett is written here as that one is: vectorised
over the particles, with pypomp's approximate samplers.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from pypomp.core.model_mechanics import vectorized
from pypomp.models import UKMeasles
from pypomp.models.measles import _samplers


def consett(folder):
    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * 38000), "I": 1.0, "H": 0.0}

    @vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        s, i = X_["S"], X_["I"]
        uniforms = jax.random.uniform(key, (2, s.shape[0]))
        infected = _samplers.binom(uniforms[0], s, -jnp.expm1(-theta_["beta"] * i / 38000 * dt))
        recovered = _samplers.binom(uniforms[1], i, -jnp.expm1(-2 * dt) * jnp.ones_like(i))
        return {"S": s - infected, "I": i + infected - recovered, "H": X_["H"] + recovered}

    def dmeas(Y_, X_, theta_, covars, t):
        mean = theta_["rho"] * X_["H"] + 1e-6
        return jax.scipy.stats.nbinom.logpmf(Y_["cases"], 10.0, 10 / (10 + mean))

    cases = pd.read_csv(f"{folder}/consett_1948.csv", index_col="week").loc[:42].astype(float)
    return pypomp.Pomp(
        ys=cases.set_axis(cases.index.astype(float).rename("time")),
        theta=pypomp.PompParameters({"beta": 3.788053, "rho": 0.05785164, "eta": 0.5884615}),
        statenames=["S", "I", "H"],
        accumvars=["H"],
        t0=0.0,
        nstep=7,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
    )


def london(folder):
    values = {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "iota": 2.9, "rho": 0.488, "psi": 0.116}
    values |= {"sigmaSE": 0.0878, "cohort": 0.557, "amplitude": 0.554, "mu": 0.02, "alpha": 0.976}
    values |= {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97}
    return UKMeasles.pomp("London", pypomp.PompParameters(values), model="001", clean=True)


if __name__ == "__main__":
    name, folder, particles, tries = sys.argv[1:]
    model, times = {"consett": consett, "london": london}[name](folder), []
    for repeat in range(1 + int(tries)):
        start = time.perf_counter(), time.process_time()
        model.pfilter(J=int(particles), key=jax.random.key(repeat))
        value = float(model.results()["logLik"].iloc[0])
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    wall, cpu = map(min, zip(*times[1:], strict=True))
    print(json.dumps({"seconds": wall, "cpu": cpu, "log_likelihood": value}))
