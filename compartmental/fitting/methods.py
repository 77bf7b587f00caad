"""The bundled methods of inference. They are registered as a plug-in, like any other method.

Every command loads this module, so it imports a method's code only when that method runs.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module

from compartmental.plugin import FitSettings, Inference, Method, Target, hookimpl


def _deferred(module: str, function: str) -> Callable[[Target, FitSettings], Inference]:
    def run(target: Target, settings: FitSettings) -> Inference:
        method = getattr(import_module(f"compartmental.fitting.{module}"), function)
        result: Inference = method(target, settings)
        return result

    return run


@hookimpl
def compartmental_methods() -> list[Method]:
    return [
        Method(
            name="maximum-likelihood",
            summary="The values of highest likelihood, with profile-likelihood intervals.",
            run=_deferred("optimise.maximum", "maximise_likelihood"),
            gives="estimates",
            accepts_noise=True,
        ),
        Method(
            name="posterior",
            summary="Draws from the posterior, by Markov chain Monte Carlo.",
            run=_deferred("sample.posterior", "sample_posterior"),
            accepts_noise=True,
        ),
        Method(
            name="laplace",
            summary="A fast normal approximation, with walks and random effects integrated out.",
            run=_deferred("laplace.method", "laplace"),
        ),
        Method(
            name="prior",
            summary="Draws from the priors alone, for a prior predictive check.",
            run=_deferred("sample.prior", "sample_prior"),
            accepts_noise=True,
        ),
    ]
