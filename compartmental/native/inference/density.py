"""The log posterior density and its gradient: a tape for the prior, and a compiled likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass

from compartmental.expressions.evaluation import Array
from compartmental.native.inference.tape import Tape, run_backward, run_forward
from compartmental.native.jit.intrinsics import call, pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.records import Floats, Record


@dataclass(frozen=True)
class LikelihoodCall(Record):
    """The compiled log-likelihood that `Gradient.native` gives, with its arguments."""

    address: int
    workspace: int
    """The address of its workspace, which the owner of this record must keep alive."""
    values: Floats
    out: Floats
    """Receives the gradient by `values`, and then the log-likelihood."""


@kernel(inner=True, compact=True)
def log_posterior(prior: Tape, likelihood: LikelihoodCall) -> float:
    """The log-density at the point in the inputs of `prior`, whose adjoints receive the gradient.

    The outputs of `prior` are the values of the unknowns, and then the log prior density. The
    result is -inf wherever the density or its gradient is not finite.
    """
    size = len(likelihood.values)
    outputs = pointer_to(prior.outputs)
    adjoints = pointer_to(prior.adjoints)
    run_forward(prior)
    log_prior = pointer_to(prior.values)[outputs[size]]
    total = log_prior
    for k in range(size):
        value = pointer_to(prior.values)[outputs[k]]
        pointer_to(likelihood.values)[k] = value
        total += value
    if not abs(total) < math.inf:
        return -math.inf
    call(likelihood.address, likelihood.values, likelihood.out, likelihood.workspace, 0)
    for k in range(size):
        adjoints[outputs[k]] += pointer_to(likelihood.out)[k]
    adjoints[outputs[size]] += 1.0
    run_backward(prior)
    result = log_prior + pointer_to(likelihood.out)[size]
    total = result
    for k in range(size):
        total += adjoints[k]
    return float(result) if abs(total) < math.inf else -math.inf


@kernel(compact=True)
def evaluate_rows(
    prior: Tape, likelihood: LikelihoodCall, points: Array, logs: Array, gradients: Array
) -> None:
    """Fill `logs` and `gradients` for each row of `points`. An impossible point has gradient 0."""
    size = len(likelihood.values)
    for row in range(len(logs)):
        for k in range(size):
            pointer_to(prior.values)[k] = pointer_to(points)[row * size + k]
        log_density = log_posterior(prior, likelihood)
        pointer_to(logs)[row] = log_density
        for k in range(size):
            derivative = pointer_to(prior.adjoints)[k] if log_density > -math.inf else 0.0
            pointer_to(gradients)[row * size + k] = derivative
