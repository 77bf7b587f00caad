"""Tables that hold parameters are slots of the frame, so that each run can have its own values."""

import numpy as np
import pytest

import compartmental as cm
from compartmental.compiler.codegen.source import ModelSource
from compartmental.compiler.network import compile_model, constants_with, structure_of
from compartmental.spec.changes import with_step_table
from compartmental.spec.model import definition_of
from compartmental.workflow.cases import CaseSolver

CLOCK = """
parameters: {a: 2, change: 3, k: {times: [0, change, 5], values: [a, 2 * a, 1], interpolate: %s}}
compartments: {X: 10 * k}
reactions: {arrival: -> X @ k}
until: 6
"""


def walking(times):
    model = cm.loads("{parameters: {k: 2}, compartments: {X: 0}, reactions: {arrival: -> X @ k}}")
    return cm.Model(with_step_table(definition_of(model), "k", times))


@pytest.mark.parametrize(
    ("interpolate", "areas"), [("step", [6 + 8 + 1, 8 + 8 + 1]), ("linear", [9 + 5 + 1, 5 + 6 + 1])]
)
def test_each_case_integrates_its_own_table(interpolate, areas):
    model, solver = cm.loads(CLOCK % interpolate), CaseSolver("ode", {})
    values = {"change": np.array([3.0, 1.0]), "k(0)": np.array([2.0, 8.0]), "a": np.array([2, 1.0])}
    (solved,) = solver.solve(model, solver.job(model).options, values, np.arange(2))
    assert not solved.failures
    assert solved.arrays["X"][:, -1] == pytest.approx([20 + areas[0], 80 + areas[1]])


def test_the_interpreter_reads_each_case_at_its_own_time():
    model = cm.loads(CLOCK % "linear" + "variables: {now: k}")
    network = compile_model(model)
    frames = network.frames({"change": [3, 1, 1]})
    found = network.variables(np.zeros((3, 1)), [1.5, 3, 9], frames, None)
    assert found[:, 0] == pytest.approx([3, 2.5, 1])


def test_a_key_sets_one_value_of_a_table_by_stratum():
    model = cm.loads("""
        dimensions: {place: [north, south]}
        parameters: {"k[place]": {times: [0, 7], values: {north: [1, 2], south: [3, 4]}}}
        compartments: {"X[place]": 0}
        reactions: {"arrival[p in place]": "-> X[p] @ k[p]"}
    """)
    changed = model.with_values(**{"k[south](7)": 10})
    assert compile_model(changed).rates([0, 0], 8).tolist() == [2, 10]
    known = constants_with(changed, {"k[north](0)": [5, 6]}, definition_of(changed))
    assert known["k"].tolist() == [[5, 6], [3, 3]]
    with pytest.raises(cm.CompartmentalError, match="no row at time 8"):
        model.with_values(**{"k[south](8)": 10})
    with pytest.raises(cm.CompartmentalError, match="Name the stratum"):
        model.with_values(**{"k(7)": 10})


def test_a_value_that_an_event_changes_is_followed():
    model = cm.loads(CLOCK % "step" + "events: {double: {at: 1, set: {a: 4}}}")
    assert float(cm.run(model, "ode").arrival[-1]) == pytest.approx(2 + 2 * 4 + 2 * 8 + 1)


def test_the_code_does_not_depend_on_the_number_of_rows():
    programs = [structure_of(compile_model(walking(range(n)))).program for n in (3, 30)]
    short, long = (ModelSource(program).function("update") for program in programs)
    assert short == long


@pytest.mark.parametrize("backend", ["ssa", "chain-binomial", "tau-leap"])
def test_each_run_of_a_stepper_has_its_own_table(backend):
    model = walking([0, 2])
    network, job = compile_model(model), CaseSolver(backend, {}).job(model, until=4, seed=1)
    stepper = job.backend.stepper(network, job.options)
    rates = np.tile([0.0, 500.0], 20)
    runs = stepper.start(network.frames({"k(0)": 0, "k(2)": rates}), seed=1)
    stepper.advance(runs, 4.0)
    arrived = runs.counts[:, 0]
    assert (arrived[::2] == 0).all()
    assert abs(arrived[1::2].mean() - 1000) < 5 * np.sqrt(1000 / 20)
