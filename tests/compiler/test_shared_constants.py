"""Large constants are kept once, and not in every run."""

import numpy as np
import pytest

import compartmental as cm
from compartmental.compiler.network import compile_model
from compartmental.plugin.registry import discover
from compartmental.running import prepare
from compartmental.workflow.cases import CaseSolver

SIZE = 30
MATRIX = np.random.default_rng(1).uniform(0.5, 1.5, (SIZE, SIZE))


def inflow(size=SIZE):
    """`X[a]` gains the sum of a row of `M` in each unit of time, as `Y` stays at 1."""
    return cm.Model.from_dict(
        {
            "dimensions": {"r": {"size": size}},
            "parameters": {"k": 1, "M[r, r]": MATRIX if size == SIZE else 1},
            "compartments": {"X[r]": 0, "Y[r]": 1},
            "variables": {"row[a in r]": "sum(M[a, b] * Y[b] for b in r)"},
            "reactions": {"gain[a in r]": "-> X[a] @ k * row[a]"},
            "until": 2,
        }
    )


def test_a_compact_frame_grows_with_the_states_and_not_with_the_matrix():
    small, large = (compile_model(inflow(size)) for size in (30, 300))
    assert len(large.frame(compact=True)) <= 10 * len(small.frame(compact=True))
    assert len(large.frame()) > 300**2
    np.testing.assert_array_equal(large.frame(compact=True), large.frame()[: -2 * 300**2 - 300])


def test_frames_are_full_where_the_values_change_a_shared_constant():
    network = compile_model(inflow())
    assert network.frames({"k": [1, 2]}, compact=True).shape == (
        2,
        len(network.frame(compact=True)),
    )
    assert network.frames({"M[1, 2]": [1, 2]}, compact=True).shape == (2, len(network.frame()))


def test_a_solver_goes_back_to_the_shared_constants_after_full_frames():
    model, solver = inflow(), CaseSolver("ode", {})
    options = solver.job(model).options
    for key, values, first in (("M", [3.0, 4.0], [90, 120]), ("k", [1.0, 2.0], None)):
        (solved,) = solver.solve(model, options, {key: np.array(values)}, np.arange(2))
        rows = np.array(first or [MATRIX[0].sum()] * 2)
        np.testing.assert_allclose(solved.arrays["row"][:, -1, 0], rows)
        np.testing.assert_allclose(
            solved.arrays["X"][:, -1, 0], 2 * rows * (1 if first else values)
        )


@pytest.mark.parametrize("backend", ["ssa", "chain-binomial", "tau-leap"])
def test_compact_and_full_frames_give_the_same_runs(backend):
    job = prepare(inflow(), backend, {"dt": 1} if backend == "chain-binomial" else {}, discover())
    network, stepper = job.network, job.backend.stepper(job.network, job.options)

    def counts(frames):
        runs = stepper.start(np.repeat(frames, 20, axis=0), seed=3)
        stepper.advance(runs, 2)
        return runs.counts

    full = counts(network.frames({}, whole=True))
    tripled = counts(network.frames({"M": 3}, whole=True))
    np.testing.assert_array_equal(counts(network.frames({}, whole=True, compact=True)), full)
    for found, rate in ((full, MATRIX.sum()), (tripled, 3 * SIZE**2)):
        assert abs(found.sum() - 40 * rate) < 5 * np.sqrt(40 * rate)


def test_a_backend_must_ask_for_compact_frames():
    seen = []
    solver = CaseSolver("ode", {})
    ode = solver.backend

    def batch(network, frames, options):
        seen.append(frames.shape[1])
        return ode.batch(network, frames, options)

    solver.backend = type(ode)(
        name="ode", summary="", options=ode.options, run=ode.run, batch=batch, supports=ode.supports
    )
    model = inflow()
    list(solver.solve(model, solver.job(model).options, {"k": np.ones(2)}, np.arange(2)))
    assert seen == [len(compile_model(model).frame())]
