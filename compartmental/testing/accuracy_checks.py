"""Checks of a backend's numbers against closed forms and exact distributions."""

from __future__ import annotations

from math import exp, sqrt

import numpy as np

from compartmental.testing.reference import SirChain, sir_model, sir_ode
from compartmental.testing.trial import RUNS, Trial, require, skip_unless

DECAY = """
parameters: {k: 0.5}
compartments: {X: 200, Y: 0}
reactions: {loss: X -> Y @ k * X}
infected: [X]
"""


def decay(trial: Trial) -> None:
    """Independent lifetimes leave a binomial number."""
    trial.needs_output_over_time()
    result = trial.run(DECAY)
    alive = exp(-1)
    trial.expect_mean(result, "X", 200 * alive)
    trial.expect_sd(result, "X", sqrt(200 * alive * (1 - alive)))


def size_law(trial: Trial) -> None:
    """SIR among three people, worked by hand."""
    skip_unless(trial.backend.gives == "size-law", "it gives no distribution of the size")
    result = trial.run(
        "compartments: {S: 2, I: 1, R: 0}\ninfected: [I]\n"
        "reactions: [S -> I @ 2 * S * I / N, I -> R @ I]"
    )
    distribution = result["probability"].reindex(size=[1, 2, 3], fill_value=0).values
    trial.expect("the size distribution", distribution, [3 / 7, 36 / 175, 64 / 175])
    require(0 <= result["lost_mass"] < 1e-3, "`lost_mass` is not a small probability")


def strata_and_stages(trial: Trial) -> None:
    """Strata are labelled dimensions, and two stages give an Erlang waiting time."""
    trial.needs_output_over_time()
    result = trial.run(
        """
        dimensions: {age: [0-4, 75+]}
        parameters: {"k[age]": [0.25, 0.5]}
        compartments: {"X[age]": [20, 30]}
        reactions: {"loss[a in age]": "X[a] -> @ k[a] * X[a]"}
        stages: {loss: 2}
        infected: [X]
        """
    )
    require(list(result["age"].values) == ["0-4", "75+"], "the labels of `age` are wrong")
    trial.expect_mean(result, "X", [20 * 2 * exp(-1), 30 * 3 * exp(-2)])


def small_outbreak(trial: Trial) -> None:
    """SIR among 12 people has the exact distributions of size, peak, peak time and duration."""
    backend = trial.backend
    chain = SirChain(10, 2)
    until = 6
    if backend.gives == "size-law":
        distribution = trial.run(sir_model(10, 2))["probability"].reindex(
            size=range(13), fill_value=0
        )
        exact = np.bincount(chain.size, chain.distribution(50))
        trial.expect("P(size <= 0, 1, ...)", distribution.values.cumsum(), exact.cumsum())
        return
    if backend.gives == "moments":
        skip_unless(backend.exact, "approximate moments need not hold for a few people")
        result = trial.run(sir_model(10, 2))
        mean = chain.distribution(2) @ chain.infected
        trial.expect_mean(result, "I", mean)
        trial.expect_sd(result, "I", sqrt(chain.distribution(2) @ (chain.infected - mean) ** 2))
        return
    skip_unless(backend.stochastic, "its results are not random")
    result = trial.run(sir_model(10, 2), until=until, runs=5 * trial.options.get("runs", RUNS))
    skip_unless(backend.exact or (result["I"] % 1 == 0).all(), "it does not count individuals")
    end = chain.distribution(until)
    times = (0, 0.3, 0.7, 1.2, 1.8, 2.5, 3.5, 4.5, 5.5)
    trial.expect_cdf(result, "final_size", {n: end[chain.size <= n].sum() for n in range(13)})
    trial.expect_cdf(result, "peak", {n: end[chain.peak <= n].sum() for n in range(13)})
    trial.expect_cdf(result, "peak_time", {t: chain.peaked_by(t, until) for t in times})
    trial.expect_cdf(result, "duration", {t: chain.over_by(t) for t in times})
    trial.expect_mean(result.sel(time=[1]), "I", chain.distribution(1) @ chain.infected)


def large_outbreak(trial: Trial) -> None:
    """SIR among 100,000 people follows its ODE, with the peak between output times."""
    trial.needs_output_over_time()
    backend = trial.backend
    follows_chain = backend.exact and (backend.stochastic or backend.gives == "moments")
    skip_unless(not follows_chain, "`small_outbreak` holds it to the Markov chain itself")
    result = trial.run(sir_model(95_000, 5000), until=6, step=2, runs=100)
    exact = sir_ode(95_000, 5000, until=6)
    for name in exact if backend.gives == "paths" else ["S"]:
        trial.expect_mean(result, name, exact[name])


CHECKS = (decay, size_law, strata_and_stages, small_outbreak, large_outbreak)
