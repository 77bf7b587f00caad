"""The families of observation noise that come with the package."""

from __future__ import annotations

from compartmental.plugin import Noise, hookimpl
from compartmental_plugins.noise import counts, formulas, measurements

_POSITIVE = "Give a finite number above 0."


@hookimpl
def compartmental_noises() -> list[Noise]:
    return [
        Noise(
            name="poisson",
            summary="Counts whose variance is their mean.",
            log_density=counts.poisson,
            formula=formulas.poisson,
            draw=counts.draw_poisson,
            quantile=counts.poisson_quantile,
            counts=True,
        ),
        Noise(
            name="negative-binomial",
            summary="Counts whose variance is mean + mean² / dispersion.",
            log_density=counts.negative_binomial,
            formula=formulas.negative_binomial,
            draw=counts.draw_negative_binomial,
            quantile=counts.negative_binomial_quantile,
            parameters={"dispersion": _POSITIVE},
            counts=True,
        ),
        Noise(
            name="binomial",
            summary="Positives among `trials`, or without it the cases that are reported.",
            log_density=counts.binomial,
            formula=formulas.binomial,
            draw=counts.draw_binomial,
            quantile=counts.binomial_quantile,
            parameters={"trials": "Give a whole number, or a column.", "reporting": ""},
            optional=("trials",),
            counts=True,
        ),
        Noise(
            name="rounded-normal",
            summary="A normal rounded to a count, with all below a half read as 0.",
            log_density=counts.rounded_normal,
            formula=formulas.rounded_normal,
            draw=counts.draw_rounded_normal,
            quantile=counts.rounded_normal_quantile,
            parameters={"sd": _POSITIVE},
            counts=True,
        ),
        Noise(
            name="none",
            summary="Counts that are seen exactly.",
            log_density=counts.exact,
            draw=lambda random, expected: expected,
            quantile=lambda share, expected: expected,
            counts=True,
            exact=True,
        ),
        Noise(
            name="normal",
            summary="Measurements with a normal error.",
            log_density=measurements.normal,
            formula=formulas.normal,
            draw=lambda random, expected, sd: random.normal(expected, sd),
            quantile=measurements.normal_quantile,
            parameters={"sd": _POSITIVE},
        ),
        Noise(
            name="log-normal",
            summary="Positive measurements whose logarithm has a normal error.",
            log_density=measurements.log_normal,
            formula=formulas.log_normal,
            draw=measurements.draw_log_normal,
            quantile=measurements.log_normal_quantile,
            parameters={"sd": _POSITIVE},
        ),
    ]
