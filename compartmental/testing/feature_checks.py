"""Checks of what a backend may optionally offer: each feature, and the optional functions."""

from __future__ import annotations

import pickle
from contextlib import suppress
from math import comb, exp, sqrt

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.testing.accuracy_checks import DECAY
from compartmental.testing.trial import RUNS, NotApplicable, Trial, require


def time(trial: Trial) -> None:
    """A rate that rises from 0, and a short pulse, add their integrals."""
    trial.needs_output_over_time("time")
    pulse = "if(t >= 1.25 and t < 1.3125, 800, 0)"
    model = f"compartments: {{X: 0}}\ninfected: [X]\nreactions: ['-> X @ 20 * t + {pulse}']"
    result = trial.run(model)
    trial.expect_mean(result, "X", 40 + 50)
    trial.expect_sd(result, "X", sqrt(40 + 50))
    trial.expect_mean(trial.run(DECAY.replace("k * X", "k * t * X")), "X", 200 * exp(-1))


def timed_events(trial: Trial) -> None:
    """Events set values and repeat, output shows the state after, and interventions multiply."""
    trial.needs_output_over_time("timed-events")
    events = "events: {slow: {at: 0.5, set: {k: 0.25}}, more: {at: 2, set: {X: X + 50}}}"
    trial.expect_mean(trial.run(DECAY + events), "X", 200 * exp(-0.25 - 0.375) + 50)
    if trial.backend.gives == "paths":
        result = trial.run(DECAY + "events: {surge: {at: 1.5, set: {X: 500}}}", runs=100)
        trial.expect_mean(result, "peak", 500)
        trial.expect_mean(result, "peak_time", 1.5)
    measures = """
events: {dose: {every: 0.5, until: 1.5, set: {Y: Y + 10}}}
interventions: {first: {to: 1, scale: {k: 0.5}}, second: {from: 0.5, to: 1.5, scale: {k: 3}}}
"""
    exposure = 0.5 * 0.5 * (0.5 + 0.5 * 3 + 3 + 1)
    trial.expect_mean(trial.run(DECAY + measures), "Y", 200 * (1 - exp(-exposure)) + 30)


def triggered_events(trial: Trial) -> None:
    """A trigger acts between output times, even if it holds only for an instant."""
    trial.needs_output_over_time("triggered-events")
    for condition in ("X <= 160", "X == 160", "loss >= 40"):
        events = f"events: {{halt: {{when: {condition}, set: {{k: 0}}}}}}"
        trial.expect_mean(trial.run(DECAY + events), "X", 160)
    measure = "interventions: {halt: {when: X <= 160, scale: {k: 0}}}"
    trial.expect_mean(trial.run(DECAY + measure), "X", 160)
    if trial.backend.exact and trial.backend.gives == "paths":
        # This fires between two reactions. By Wald's identity, its mean time T is 1 + T / 50.
        model = """
        parameters: {noted: 0}
        compartments: {X: 0}
        infected: [X]
        variables: {time_of_firing: noted}
        reactions: [-> X @ 0.2]
        events: {note: {when: t > 1 + X / 10, once: true, set: {noted: t}}}
        """
        trial.expect_mean(trial.run(model, until=4, step=4), "time_of_firing", 50 / 49)


def fractions(trial: Trial) -> None:
    """Counts and changes need not be integers."""
    trial.needs_output_over_time("fractions")
    model = "compartments: {X: 2.5}\ninfected: [X]\nreactions: [-> 0.25 X @ 30]"
    trial.expect_mean(trial.run(model), "X", 17.5)


def continuous(trial: Trial) -> None:
    """A continuous quantity can go below 0."""
    trial.needs_output_over_time("continuous")
    model = "compartments: {X: 1}\ncontinuous: [X]\ninfected: [X]\nreactions: [X -> @ 3]"
    trial.expect_mean(trial.run(model), "X", -5)


def moves(trial: Trial) -> None:
    """Each individual moves at random, a count stops at those left, and a move can seed cases."""
    trial.needs_output_over_time("timed-events", "moves")
    result = trial.run(
        """
        compartments: {S: 40, V: 0, W: 7, I: 0}
        infected: [I]
        events:
          campaign: {every: 0.25, until: 1.25, move: S -> V, share: 0.1}
          clinic: {at: [0.5, 1], move: W ->, count: 5}
          seed: {at: 1.5, move: -> I, count: 3}
        """
    )
    missed = 0.9**5
    for name, mean in {"V": 40 * (1 - missed), "W": 0, "I": 3}.items():
        trial.expect_mean(result, name, mean)
    if "fractions" not in trial.backend.supports:
        trial.expect_sd(result, "V", sqrt(40 * missed * (1 - missed)))
    if trial.backend.gives == "paths":
        trial.expect_mean(result, "final_size", 3)
        require(result["duration"].isnull().all(), "an outbreak that is seeded later seems over")


def noise(trial: Trial) -> None:
    """Gamma noise on a rate of loss leaves more alive, unless the backend takes its mean."""
    trial.needs_output_over_time("noise")
    # The Laplace transform of a gamma process, with k = 0.5, an intensity of 2 and t = 2.
    alive = (1 + 2**2 * 0.5) ** (-2 / 2**2)
    is_random = trial.backend.stochastic or trial.backend.gives == "moments"
    result = trial.run(DECAY + "noise: {loss: 2}")
    trial.expect_mean(result, "X", 200 * (alive if is_random else exp(-1)))


def stepper(trial: Trial) -> None:
    """Runs can be stopped, saved, changed and resumed, and keep their distribution."""
    if trial.backend.stepper is None:
        raise NotApplicable("it has no `stepper`")
    job = trial.job(DECAY)
    network = job.network
    steps = trial.backend.stepper(network, job.options)
    runs = steps.start(network.frames({"k": np.repeat([0.5, 0.25], RUNS)}), 1)
    steps.advance(runs, 0.75)
    saved = pickle.loads(pickle.dumps(runs))
    last = runs[[len(runs) - 1]]
    for each in (runs, last, saved):
        steps.advance(each, 2)
    require(not runs.failed.any() and (runs.frames[:, 0] == 2).all(), "a run did not get there")
    require(
        np.array_equal(saved.frames, runs.frames, equal_nan=True), "a saved run goes another way"
    )
    require(np.array_equal(last.counts[0], runs.counts[-1]), "a run depends on the others")
    alive = runs.frames[:, network.state_slots][:, 0].reshape(2, RUNS)
    require(np.allclose(runs.counts[:, 0], 200 - alive.ravel()), "the counts do not fit the states")
    error = alive.std(axis=1) / sqrt(RUNS)
    trial.expect("the mean of X", alive.mean(axis=1), 200 * np.exp([-1, -0.5]), error)
    runs.frames[:, network.state_slots] = [100, 0]
    steps.advance(runs, 3)
    alive = runs.frames[:RUNS, network.state_slots][:, 0]
    trial.expect("X after a change", alive.mean(), 100 * exp(-0.5), alive.std() / sqrt(RUNS))


def leaves_stale_rates(trial: Trial) -> bool:
    """Whether the step fails to call `refresh`, which is a common cause of many failed checks."""
    if trial.backend.stepper is None:
        return False
    with suppress(Exception):  # the checks have reported it
        job = trial.job(DECAY)
        network = job.network
        steps = trial.backend.stepper(network, job.options)
        runs = steps.start(network.frame(True), 1)
        steps.advance(runs, 1)
        rates = network.rates(runs.frames[:, network.state_slots])
        return not np.allclose(runs.frames[:, network.rate_slots], rates)
    return False


def batch(trial: Trial) -> None:
    """Each row of a batch uses its own frame."""
    if trial.backend.batch is None:
        raise NotApplicable("it has no `batch`")
    job = trial.job(DECAY)
    frames = job.network.frames({"k": [0.5, 0.25], "X": [200, 40]})
    paths = trial.backend.batch(job.network, frames, job.options)
    trial.expect("X in a batch", paths.states[:, -1, 0], [200 * exp(-1), 40 * exp(-0.5)])


def transition(trial: Trial) -> None:
    """The probability of a move is binomial, and 0 if the move is impossible."""
    if trial.backend.transition is None:
        raise NotApplicable("it has no `transition`")
    job = trial.job(DECAY)
    alive = exp(-0.5)
    starts, ends = np.array([[5, 0], [5, 0]]), np.array([[3, 2], [6, 0]])
    got = trial.backend.transition(job.network, starts, ends, np.array([[1, 2.0]] * 2), job.options)
    trial.expect("the probabilities", got, [comb(5, 3) * alive**3 * (1 - alive) ** 2, 0])


def forward(trial: Trial) -> None:
    """Deaths that are seen exactly in two intervals have binomial probabilities."""
    if trial.backend.forward is None:
        raise NotApplicable("it has no `forward`")
    job = trial.job(DECAY.replace("200", "5"))
    dies = 1 - exp(-0.5)
    seen = (2, 1)
    counted = np.ones((2, 1, 1), int)
    most = np.full((2, 1), np.inf)
    reset = np.ones((2, 1), bool)
    times = np.array([1.0, 2.0])
    follow = trial.backend.forward(job.network, times, counted, most, reset, job.options)

    def weigh(k: int, states: Array, counts: Array, mass: Array, frame: Array) -> Array:
        return np.where(counts[:, 0] == seen[k], 0.0, -np.inf)

    probabilities = [comb(5, 2) * dies**2 * (1 - dies) ** 3, 3 * dies * (1 - dies) ** 2]
    trial.expect("the probabilities", np.exp(follow(job.network.frame(True), weigh)), probabilities)


CHECKS = (
    *(time, timed_events, triggered_events, fractions, continuous, moves, noise),
    *(stepper, batch, transition, forward),
)
