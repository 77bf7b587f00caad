"""Checks that apply to every backend: its declaration, its layout, repeatability and errors."""

from __future__ import annotations

import json
from dataclasses import fields
from typing import get_args

import numpy as np

from compartmental.compiler.features import AnyFeature
from compartmental.errors import CompartmentalError
from compartmental.plugin.contract import Gives
from compartmental.plugin.options import EnsembleOptions, Options, PathOptions, TimeOptions
from compartmental.spec.model import loads
from compartmental.spec.names import EPIDEMIC_QUANTITIES
from compartmental.testing.trial import Trial, require, skip_unless

EPIDEMIC = """
compartments: {S: 30, I: 5, R: 7}
variables: {prevalence: I / N}
reactions: {infection: S -> I @ 2 * S * prevalence, recovery: I -> R @ I}
infected: [I]
"""
_FEW = 12


def declaration(trial: Trial) -> None:
    """The declaration is complete, and the options derive from the right class."""
    backend = trial.backend
    require(backend.name and backend.summary, "the name or the summary is empty")
    require(backend.gives in get_args(Gives), f"`gives` must be one of {get_args(Gives)}")
    require(
        set(backend.supports) <= set(get_args(AnyFeature)), f"features are {get_args(AnyFeature)}"
    )
    base = {"paths": PathOptions, "moments": TimeOptions}.get(backend.gives, Options)
    base = EnsembleOptions if backend.stochastic else base
    require(issubclass(backend.options, base), f"the options must derive from {base.__name__}")
    for each in fields(backend.options):
        require(each.metadata.get("help"), f"declare '{each.name}' with `option(default, help)`")


def layout(trial: Trial) -> None:
    """The result has the standard names, starts at the initial state and conserves people."""
    result = trial.run(EPIDEMIC, runs=_FEW)
    gives = trial.backend.gives
    names = {
        "paths": ["S", "I", "R", "prevalence", "infection", "recovery", *EPIDEMIC_QUANTITIES],
        "moments": [f"{name}_{moment}" for name in "SIR" for moment in ("mean", "sd")],
        "size-law": ["probability", "lost_mass"],
    }[gives]
    require(set(names) <= set(result.data_vars), f"the result must have all of {names}")
    if gives == "size-law":
        trial.expect("the total probability", result["probability"].sum() + result["lost_mass"], 1)
        return
    require(result["time"].values.tolist() == [0, 1, 2], "the output times are not those asked for")
    require(("run" in result.dims) == trial.backend.stochastic, "`run` is for random paths alone")
    s, i, r = (result[name if gives == "paths" else f"{name}_mean"] for name in "SIR")
    require(np.allclose(s.isel(time=0), 30) and np.allclose(i.isel(time=0), 5), "wrong at time 0")
    require(np.allclose(s + i + r, 42), "people are lost or made")
    require(min(s.min(), i.min(), r.min()) >= 0, "a count is negative")
    if gives == "paths":
        require(np.allclose(result["infection"], 30 - s), "`infection` does not count infections")
        require(np.allclose(result["final_size"], 35 - s.isel(time=-1)), "`final_size` is wrong")


def epidemic_quantities(trial: Trial) -> None:
    """The peak, its time and the duration of each run fit that run's path."""
    skip_unless(trial.backend.gives == "paths", "it gives no paths")
    result = trial.run(EPIDEMIC, runs=100, until=6, step=0.25)
    time, infected = result["time"], result["I"]
    peak, peak_time, duration = result["peak"], result["peak_time"], result["duration"]
    require((peak >= infected - 1e-9).all(), "`peak` is below the path")
    require((peak <= 35 + 1e-9).all(), "`peak` is more than could be infected")
    require(((peak_time >= 0) & (peak_time <= 6)).all(), "`peak_time` is outside the run")
    late = (infected >= peak) & (time < peak_time - 1e-9)
    require(not late.any(), "`peak_time` is not the first time at which the peak is reached")
    require(not (duration > 6).any(), "`duration` must be NaN if the outbreak outlasts the run")
    require(
        ((infected <= 0) == (time >= duration - 1e-9)).all(),
        "`duration` is not the first time at which nobody is infected",
    )


def summary(trial: Trial) -> None:
    """`record="summary"` gives no paths, and epidemic quantities with the same distribution."""
    skip_unless(trial.backend.gives == "paths", "it gives no paths")
    full, brief = (trial.run(EPIDEMIC, record=record) for record in ("paths", "summary"))
    require("time" not in brief.dims, "the summary has paths")
    full["I_final"] = full["I"].isel(time=-1)
    for name in ("final_size", "peak", "peak_time", "I_final"):
        ours, theirs = brief[name].values, full[name].values
        error = np.sqrt((ours.var() + theirs.var()) / ours.size)
        trial.expect(f"the summary's mean {name}", ours.mean(), theirs.mean(), error)


def repeatable(trial: Trial) -> None:
    """The model and options stored in a result reproduce it."""
    first = trial.run(EPIDEMIC, runs=_FEW, seed=None)
    again = trial.run(loads(first.attrs["model"]), **json.loads(first.attrs["options"]))
    require(first.equals(again), "the same model and options gave another result")


def streams(trial: Trial) -> None:
    """Run i depends on the seed and on i, and not on the threads or the other runs."""
    skip_unless(trial.backend.stochastic, "its results are not random")
    all_runs = trial.run(EPIDEMIC, runs=100, threads=1)
    require(all_runs.equals(trial.run(EPIDEMIC, runs=100, threads=2)), "threads change the runs")
    part = trial.run(EPIDEMIC, runs=7, first_run=50)
    require(part.equals(all_runs.isel(run=slice(50, 57))), "`runs` or `first_run` change a run")
    require(not all_runs.equals(trial.run(EPIDEMIC, runs=100, seed=2)), "the seed is ignored")
    paths = trial.run(EPIDEMIC, runs=100, step=0.125)[["S", "I"]].to_dataarray("name")
    different = np.unique(paths.transpose("run", ...).values, axis=0)
    require(len(different) > 90, "different runs share their random numbers")


def nothing_happens(trial: Trial) -> None:
    """A model with no reactions runs, and 0/0 for an empty population is a rate of 0."""
    trial.needs_output_over_time()
    trial.expect_mean(trial.run("compartments: {X: 3}\ninfected: [X]", runs=_FEW), "X", 3)
    empty = loads(EPIDEMIC).with_values(S=0, I=0, R=0)
    trial.expect_mean(trial.run(empty, runs=_FEW), "I", 0)


def bad_rate(trial: Trial) -> None:
    """A rate that is not a number is an error that names the reaction."""
    model = "compartments: {X: 3}\ninfected: [X]\nreactions: {broken: X -> @ X * sqrt(X - 9)}"
    try:
        trial.run(model, runs=_FEW)
    except CompartmentalError as error:
        require("broken" in str(error), f"the error does not name the reaction: {error}")
    else:
        raise AssertionError("it returned a result")


CHECKS = (
    declaration,
    layout,
    epidemic_quantities,
    summary,
    repeatable,
    streams,
    nothing_happens,
    bad_rate,
)
