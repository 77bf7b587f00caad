"""The log-densities of the bundled noise families as formulas, from which gradients are compiled.

Each function takes the names of the parameters that a series sets.
"""

from __future__ import annotations

from collections.abc import Collection

_NAN = "log(-1)"
_MEAN = f"if(expected > -1e-6, max(expected, 0), {_NAN})"
"""A mean that is just below 0 is a solver's error on an empty compartment."""


def poisson(parameters: Collection[str]) -> str:
    return f"if(observed > 0, observed * log({_MEAN}), 0) - {_MEAN} - lgamma(observed + 1)"


def negative_binomial(parameters: Collection[str]) -> str:
    k = f"if(dispersion > 0, dispersion, if({_MEAN} == 0, 1, {_NAN}))"
    cases = f"log_rising({k}, observed) - lgamma(observed + 1) - observed * log1p({k} / {_MEAN})"
    return f"if(observed > 0, {cases}, 0) - {k} * log1p({_MEAN} / {k})"


def binomial(parameters: Collection[str]) -> str | None:
    """Without `trials`, their number is a count of the model, and a smooth path has no such."""
    if "trials" not in parameters:
        return None
    missed = "(round(trials) - observed)"
    p = f"if(expected < 1 + 1e-6, min({_MEAN}, 1), {_NAN})"
    ways = f"log_rising({missed} + 1, observed) - lgamma(observed + 1)"
    logs = f"if(observed > 0, observed * log({p}), 0 * {p})"
    logs += f" + if({missed} > 0, {missed} * log1p(-{p}), 0)"
    return f"if(abs(trials - round(trials)) < 1e-6 and {missed} >= 0, {ways} + {logs}, {_NAN})"


def rounded_normal(parameters: Collection[str]) -> str:
    low, high = "(observed - 0.5 - expected) / sd", "(observed + 0.5 - expected) / sd"
    # The lower tail is the accurate one, so an interval above the mean is mirrored.
    inner = f"log_normal_cdf(if({low} > 0, -{low}, {high}))"
    outer = f"log_normal_cdf(if({low} > 0, -{high}, {low}))"
    between = f"{inner} + log(-expm1({outer} - {inner}))"
    return f"if(sd >= 0, if(observed > 0, {between}, log_normal_cdf({high})), {_NAN})"


def normal(parameters: Collection[str]) -> str:
    return "-0.5 * ((observed - expected) / sd) ^ 2 - log(sd) - 0.5 * log(2 * pi)"


def log_normal(parameters: Collection[str]) -> str:
    squared = "((log(observed) - log(expected)) / sd) ^ 2"
    return f"-0.5 * {squared} - log(sd) - log(observed * sqrt(2 * pi))"
