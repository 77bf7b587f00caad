"""A fit in a line, a table and its warnings, for the terminal and the report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from compartmental.errors import Problem
from compartmental.fitting.estimate import Estimate, FitWarning
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.unknowns import Unknown, UnknownFamily, families_of
from compartmental.results.summary import Section
from compartmental.times import Calendar

_MOST_WALK_ROWS = 6
_MOST_UNGROUPED = 2
"""More warnings of one kind than this are shown as one."""
_MOST_NAMED = 6


def describe(setup: Setup) -> str:
    likelihood = setup.likelihood
    how = likelihood.solver.backend.name
    if likelihood.method_note:
        how += f", {likelihood.method_note}"
    return f"{likelihood.model.name} fitted to {likelihood.count:,} observations ({how})"


def estimates(setup: Setup, found: Estimate) -> Section:
    """A row for each plain unknown, for the last step of each walk, and for each set of strata."""
    is_posterior = setup.settings.is_posterior
    diagnostics = found.draws.diagnostics if found.draws and is_posterior else {}
    interval = f"{setup.settings.level * 100:g}% interval" if found.intervals else ""
    headers = ["name", "median" if is_posterior else "estimate", interval]
    if diagnostics:
        headers += ["R-hat", "ESS", "tail ESS"]
    rows = []
    for family in families_of(each for each in setup.unknowns if not each.is_forecast):
        for cells, members in _family_rows(family, found):
            keys = {each.key for each in members}
            if diagnostics:
                worst = {
                    name: [x[key] for key in keys & x.keys()] for name, x in diagnostics.items()
                }
                cells += [
                    f"{max(worst['r_hat']):.2f}",
                    f"{min(worst['ess']):,.0f}",
                    f"{min(worst['ess_tail']):,.0f}",
                ]
            kinds = dict.fromkeys(each.kind for each in found.warnings if each.name in keys)
            rows.append([*cells, ", ".join(kinds).replace("-", " ")])
    return Section([*headers, ""], rows, [*_as_dates(setup, found), *_notes(setup, found)])


def _family_rows(
    family: UnknownFamily, found: Estimate
) -> Iterator[tuple[list[str], Sequence[Unknown]]]:
    """The first three cells of each row, and the unknowns that the row stands for."""
    walks = family.walks()
    if family.is_single or (family.is_walk and len(walks) <= _MOST_WALK_ROWS):
        for steps in walks.values():
            key = steps[-1].key
            name = f"{key}, last of {len(steps):,}" if family.is_walk else key
            yield [name, *number_cells(found.values[key], found.intervals.get(key))], steps
        return
    values = [found.values[steps[-1].key] for steps in walks.values()]
    lowest, highest = (number_cells(value, None)[0] for value in (min(values), max(values)))
    name = f"{family.name}, {'last steps of ' if family.is_walk else ''}{len(values):,} strata"
    yield [name, f"{lowest} to {highest}", ""], family.members


def _notes(setup: Setup, found: Estimate) -> Iterator[str]:
    if found.is_prior:
        yield "These are draws from the priors. The data played no part."
        return
    error = found.record.get("filter", {}).get("standard_error")
    digits = 3 if error is None else 2
    note = f"log-likelihood {found.log_likelihood:.{digits}f}"
    if error:
        note += f" ± {error:.2f}"
    if setup.settings.is_posterior:
        note += " at the medians"
    else:
        note += f", AIC {found.aic:.{digits}f}"
    sampling = found.record.get("sampling", {})
    if "divergences" in sampling:
        yield f"Sampled by NUTS; {sampling['divergences']:,} transitions diverged."
    elif "why_not_nuts" in sampling:
        yield f"Sampled by emcee and not by NUTS: {sampling['why_not_nuts']}."
    yield note


def _as_dates(setup: Setup, found: Estimate) -> Iterator[str]:
    start = setup.likelihood.model.start
    for key in (each.key for each in setup.unknowns if each.is_date):
        assert start is not None
        calendar = Calendar.of(start)
        ends = " to ".join(calendar.day_text(end) for end in found.intervals.get(key, ()))
        interval = f" ({ends})" if ends else ""
        yield f"{key} falls on {calendar.day_text(found.values[key])}{interval}."


def number_cells(value: float, interval: tuple[float, float] | None) -> tuple[str, str]:
    """Four significant digits, or as many as it takes to tell the ends of the interval apart."""
    low, high = interval or (value, value)
    is_measurable = value and 0 < high - low < math.inf
    magnitude = math.ceil(math.log10(abs(value)) - math.log10(high - low)) if is_measurable else 0
    digits = min(max(4, magnitude + 2), 12)

    def text(number: float) -> str:
        return f"{number:,.0f}" if 10**digits <= abs(number) < 1e15 else f"{number:,.{digits}g}"

    return text(value), f"{text(low)} to {text(high)}" if interval else ""


def grouped_warnings(warnings: Iterable[FitWarning]) -> list[Problem]:
    """The warnings by kind. Many of one kind about single unknowns become one that lists them."""
    kinds: dict[tuple[str, bool], list[FitWarning]] = {}
    for each in warnings:
        kinds.setdefault((each.kind, bool(each.name)), []).append(each)
    problems = []
    for (_, is_named), own in kinds.items():
        others = [name for name in dict.fromkeys(each.name for each in own) if name != own[0].name]
        if not is_named or len(others) < _MOST_UNGROUPED:
            problems += [each.problem for each in own]
            continue
        listed = ", ".join(others[:_MOST_NAMED])
        if len(others) > _MOST_NAMED:
            listed += f" and {len(others) - _MOST_NAMED:,} more"
        message = f"{own[0].problem.message}; there are similar warnings about {listed}"
        problems.append(replace(own[0].problem, message=message))
    return problems
