"""A batch that is refused costs the cases at fault, and no more calls than it must."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartmental as cm
from compartmental.workflow.cases import CaseSolver

DECAY = {"compartments": {"X": 1}, "reactions": ["X -> @ X"], "until": 1}
STARTS = np.arange(256.0)


def solve(refuses):
    """The batches, and the number of calls, of an `ode` that raises for some initial counts."""
    solver, model, calls = CaseSolver("ode", {"record": "summary"}), cm.Model.from_dict(DECAY), []
    job = solver.job(model)

    def batch(network, frames, options):
        calls.append(len(frames))
        if refuses(frames[:, network.state_slots]):
            raise RuntimeError("refused")
        return job.backend.batch(network, frames, options)

    solver.backend = replace(job.backend, batch=batch)
    return list(solver.solve(model, job.options, {"X": STARTS}, np.arange(len(STARTS)))), len(calls)


def test_a_backend_that_always_fails_is_not_asked_about_each_case():
    (batch,), calls = solve(lambda counts: True)
    assert (list(batch.failures), calls) == (list(range(256)), 2)


@pytest.mark.parametrize("is_bad", [lambda x: x == 77, lambda x: x != 77], ids=["one", "the rest"])
def test_only_the_cases_at_fault_fail(is_bad):
    batches, _ = solve(lambda counts: is_bad(counts).any())
    assert [case for each in batches for case in each.failures] == list(STARTS[is_bad(STARTS)])
    ends = np.concatenate([each.arrays["X_final"] for each in batches if len(each.cases)])
    assert_allclose(ends, STARTS[~is_bad(STARTS)] / np.e, rtol=1e-6)
