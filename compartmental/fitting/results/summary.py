"""A fit in a line and a table, for the terminal and the report."""

from __future__ import annotations

import math
from collections.abc import Iterator

from compartmental.fitting.estimate import Estimate
from compartmental.fitting.read.fit_file import Setup
from compartmental.results.summary import Section
from compartmental.times import Calendar


def describe(setup: Setup) -> str:
    likelihood = setup.likelihood
    how = likelihood.solver.backend.name
    if likelihood.method_note:
        how += f", {likelihood.method_note}"
    return f"{likelihood.model.name} fitted to {likelihood.count:,} observations ({how})"


def estimates(setup: Setup, found: Estimate) -> Section:
    draws = found.draws if setup.settings.is_posterior else None
    interval = f"{setup.settings.level * 100:g}% interval" if found.intervals else ""
    checks = draws.diagnostics if draws else None
    headers = ["name", "median" if draws else "estimate", interval]
    if checks:
        headers += ["R-hat", "ESS"]
    rows = [
        [
            name,
            *_figures(value, found.intervals.get(name)),
            *((f"{checks.r_hat[axis]:.2f}", f"{checks.ess[axis]:,.0f}") if checks else ()),
            ", ".join(each.kind.replace("-", " ") for each in found.warnings if each.name == name),
        ]
        for axis, (name, value) in enumerate(found.values.items())
    ]
    error = found.record.get("filter", {}).get("standard_error")
    digits = 3 if error is None else 2
    note = f"log-likelihood {found.log_likelihood:.{digits}f}" + (
        f" ± {error:.2f}" if error else ""
    )
    note += " at the medians" if draws else f", AIC {found.aic:.{digits}f}"
    return Section([*headers, ""], rows, [*_as_dates(setup, found), note])


def _as_dates(setup: Setup, found: Estimate) -> Iterator[str]:
    start = setup.likelihood.model.start
    for key in (each.key for each in setup.unknowns if each.is_date):
        assert start is not None
        ends = " to ".join(Calendar.of(start).day_text(end) for end in found.intervals.get(key, ()))
        interval = f" ({ends})" if ends else ""
        yield f"{key} falls on {Calendar.of(start).day_text(found.values[key])}{interval}."


def _figures(value: float, interval: tuple[float, float] | None) -> tuple[str, str]:
    """Four significant digits, or as many as it takes to tell the ends of the interval apart."""
    low, high = interval or (value, value)
    close = math.ceil(math.log10(abs(value) / (high - low))) if value and high > low else 0
    digits = min(max(4, close + 2), 12)

    def text(number: float) -> str:
        return f"{number:,.0f}" if 10**digits <= abs(number) < 1e15 else f"{number:,.{digits}g}"

    return text(value), f"{text(low)} to {text(high)}" if interval else ""
