"""Join a fit's prior and the gradient of its likelihood into one native function."""

from __future__ import annotations

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Gradient, NoGradient
from compartmental.fitting.priors.families import NotTraceableError
from compartmental.fitting.priors.joint import JointPrior
from compartmental.fitting.priors.tracing import Recorder
from compartmental.native.inference.density import LikelihoodCall, evaluate_rows
from compartmental.native.jit.pointers import record_address


class TracedPrior:
    """The prior and the transform, recorded at a symbolic point.

    Attributes:
        recorder: Its inputs are the coordinates of the point.
        known: The traced value of each unknown, by key.
        log_density: The traced log prior density of the point.

    Raises:
        NoGradient: If a prior cannot be recorded.
    """

    def __init__(self, prior: JointPrior) -> None:
        self.recorder = Recorder(len(prior.keys))
        try:
            found = prior.conditionals(self.recorder.inputs)
        except NotTraceableError as error:
            raise NoGradient(f"the prior of '{error}' cannot be differentiated") from None
        self.known = {key: each.value for key, each in zip(prior.keys, found, strict=True)}
        self.log_density = sum(each.log_density for each in found)


class NativeDensity:
    """The log posterior density with its gradient. Only one thread may use it at a time."""

    def __init__(self, likelihood: Gradient, prior: TracedPrior) -> None:
        size = len(prior.known)
        self.tape = prior.recorder.tape([*prior.known.values(), prior.log_density])
        address, self.workspace = likelihood.native()
        self.likelihood = LikelihoodCall(
            address, record_address(self.workspace), np.zeros(size), np.zeros(size + 1)
        )

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log-density of each row, and its gradient."""
        points = np.array(points, float, order="C", ndmin=2)
        if points.shape[1:] != self.likelihood.values.shape:
            raise ValueError(f"the shape {points.shape} is not that of rows of points")
        logs = np.empty(len(points))
        gradients = np.empty(points.shape)
        evaluate_rows(self.tape, self.likelihood, points, logs, gradients)
        return logs, gradients

    @property
    def too_stiff(self) -> int:
        """How many points so far were refused because the solver needed too many steps."""
        return int(self.workspace.exhausted[0])
