"""Draw walks and strata for the terminal, in plain ASCII."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.results.summary import number_cells
from compartmental.fitting.unknowns import Unknown, UnknownFamily, families_of

_WIDTH = 64
_HEIGHT = 9
_BAR_WIDTH = 30
_MOST_WALKS = 3
_MOST_STRATA = 30


def text_charts(setup: Setup, found: Estimate) -> Iterator[list[str]]:
    """The lines of each chart: a curve with a band for a walk, and a forest plot for strata."""
    for family in families_of(each for each in setup.unknowns if not each.is_forecast):
        if family.is_walk:
            walks = list(family.walks().items())
            for name, steps in walks[:_MOST_WALKS]:
                yield _walk_chart(name, steps, setup, found)
            if len(walks) > _MOST_WALKS:
                yield [f"estimates.csv has all {len(walks):,} walks of {family.name}."]
        elif not family.is_single:
            yield _forest_plot(family, found)


def _ranges(unknowns: Sequence[Unknown], found: Estimate) -> Array:
    """Three rows: the lower ends of the intervals, the estimates, and the upper ends."""
    values = [found.values[each.key] for each in unknowns]
    ends = [found.intervals.get(each.key, (x, x)) for each, x in zip(unknowns, values, strict=True)]
    low, high = np.transpose(ends)
    return np.array([low, values, high])


def _cells(values: Array, count: int) -> Array:
    """The position of each value among `count` cells that span them all."""
    shares = (values - values.min()) / (np.ptp(values) or 1)
    return np.asarray(np.round(shares * (count - 1)), int)


def _walk_chart(name: str, steps: Sequence[Unknown], setup: Setup, found: Estimate) -> list[str]:
    ranges = _ranges(steps, found)
    width = _WIDTH // len(steps) * len(steps) or _WIDTH
    low, middle, high = _cells(ranges, _HEIGHT)[:, np.arange(width) * len(steps) // width]
    lines = [f"{name}: median (*) and {setup.settings.level * 100:g}% interval (.)"]
    for row in reversed(range(_HEIGHT)):
        marks = np.where(middle == row, "*", np.where((low <= row) & (row <= high), ".", " "))
        value = ranges.min() + np.ptp(ranges) * row / (_HEIGHT - 1)
        tick = f"{value:.3g}" if row % 2 == 0 else ""
        lines.append(f"{tick:>9} |{''.join(marks)}".rstrip())
    first, last = (
        setup.calendar.day_text(each.time or 0) if setup.calendar else f"t = {each.time:g}"
        for each in (steps[0], steps[-1])
    )
    return [*lines, f"{'':>9} +{'-' * width}", f"{'':>10} {first} {last:>{width - len(first) - 1}}"]


def _forest_plot(family: UnknownFamily, found: Estimate) -> list[str]:
    shown = family.members[:_MOST_STRATA]
    rows = [
        (each.key, *number_cells(found.values[each.key], found.intervals.get(each.key)))
        for each in shown
    ]
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    lines = []
    bars = _cells(_ranges(shown, found), _BAR_WIDTH).T.tolist()
    for (key, value, interval), (low, middle, high) in zip(rows, bars, strict=True):
        bar = " " * low + "-" * (middle - low) + "*" + "-" * (high - middle)
        lines.append(f"{key:<{widths[0]}}  {value:>{widths[1]}}  {interval:>{widths[2]}}  |{bar}")
    if len(family.members) > len(shown):
        lines.append(f"estimates.csv has all {len(family.members):,} strata of {family.name}.")
    return lines
