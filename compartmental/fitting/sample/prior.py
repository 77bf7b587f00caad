"""`method: prior`: draws from the priors alone, for a prior predictive check."""

from __future__ import annotations

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.fitting.target import FitTarget
from compartmental.plugin.method import FitSettings, Inference


def sample_prior(target: FitTarget, settings: FitSettings) -> Inference:
    """Draws at which the model cannot be run are left out, with a warning."""
    shares = np.random.default_rng(settings.seed).random((settings.draws, len(target.keys)))
    values = target.prior.quantiles(shares)
    values = values[np.isfinite(values).all(axis=1)]
    # With a hidden state, this check would take a whole filter for each draw.
    failures = {}
    if not target.likelihood.has_hidden_state:
        failures = target.likelihood.terms(target.keys, values).failures
    values = np.delete(values, list(failures), axis=0)
    reason = next((each.problems[0].message for each in failures.values()), "a value overflows")
    remedy = "Narrow the priors or the bounds."
    if not len(values):
        raise CompartmentalError(f"the model cannot be run at any draw: {reason}", remedy)
    if lost := settings.draws - len(values):
        message = (
            f"{lost:,} of {settings.draws:,} draws were left out, in the first case since {reason}"
        )
        target.warn("failed-draws", message, remedy)
    return Inference(draws=values[None], independent=True)
