"""For backends that run natively. Importing this loads Numba, so import it when a run starts."""

from compartmental.native.chain.exploration import StateTable, expand
from compartmental.native.chain.state_space import StateSpace
from compartmental.native.jit.constants import constant
from compartmental.native.jit.intrinsics import call, select, stopped, view
from compartmental.native.jit.kernel import address_of, generate, kernel, specialise
from compartmental.native.jit.records import FloatRows, Floats, IntegerRows, Integers, Record
from compartmental.native.model.discontinuities import Discontinuities
from compartmental.native.model.events import fire_events, moved_in, replay_events, tests_changed
from compartmental.native.model.faults import raise_fault
from compartmental.native.model.frames import (
    blame_rate,
    can_fire,
    differentiate,
    fire,
    move_to,
    propensity,
    recompute,
    refresh,
)
from compartmental.native.model.linking import system_of
from compartmental.native.model.stops import bound, next_kink, next_stop, rebound
from compartmental.native.model.system import System
from compartmental.native.random.samplers import binomial, normal, poisson
from compartmental.native.random.streams import next_words, start_stream, uniform
from compartmental.native.simulate.results import Results, finish
from compartmental.native.simulate.runs import Run, Runs, give_up, observe, track, triggers_checked
from compartmental.native.simulate.solver import (
    Case,
    Solver,
    StepResult,
    record_output,
    solve_batch,
)
from compartmental.native.simulate.stepper import Stepper, run_ensemble
from compartmental.native.simulate.steps import steady_span, step_end, take_rates, turnover_time
from compartmental.native.simulate.thinning import open_window
from compartmental.native.simulate.threads import available_threads, in_slices, in_threads
from compartmental.native.simulate.underflow import drop_underflow

__all__ = [
    "Case",
    "Discontinuities",
    "FloatRows",
    "Floats",
    "IntegerRows",
    "Integers",
    "Record",
    "Results",
    "Run",
    "Runs",
    "Solver",
    "StateSpace",
    "StateTable",
    "StepResult",
    "Stepper",
    "System",
    "address_of",
    "available_threads",
    "binomial",
    "blame_rate",
    "bound",
    "call",
    "can_fire",
    "constant",
    "differentiate",
    "drop_underflow",
    "expand",
    "finish",
    "fire",
    "fire_events",
    "generate",
    "give_up",
    "in_slices",
    "in_threads",
    "kernel",
    "move_to",
    "moved_in",
    "next_kink",
    "next_stop",
    "next_words",
    "normal",
    "observe",
    "open_window",
    "poisson",
    "propensity",
    "raise_fault",
    "rebound",
    "recompute",
    "record_output",
    "refresh",
    "replay_events",
    "run_ensemble",
    "select",
    "solve_batch",
    "specialise",
    "start_stream",
    "steady_span",
    "step_end",
    "stopped",
    "system_of",
    "take_rates",
    "tests_changed",
    "track",
    "triggers_checked",
    "turnover_time",
    "uniform",
    "view",
]
