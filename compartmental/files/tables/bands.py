"""Labels that are ranges of integers, such as the age bands `0-4` and `75+`."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from compartmental.files.tables.cells import fold

Band = tuple[float, float]
"""The first integer of a range, and the one after its last, which may be infinite."""

_UNIT = re.compile(r"^(?:aged?|[ay])[ _]?(?=\d)|[ _]?(?:years?(?: old)?|yrs?|y|anos|años|jahre)\b")
_CLOSED = re.compile(r"(\d+)(?:(?:-|--|_| to | a )(\d+))?")
_HALF_OPEN = re.compile(r"\[(\d+),(\d+|inf)\)")
_FROM = re.compile(r"(\d+)(?:\+|_?plus| (?:and|or) (?:over|older|more))|(?:>= ?|≥ ?)(\d+)")
_BELOW = re.compile(r"(?:<|under )(\d+)")


def to_band(label: str) -> Band | None:
    """The range that a label names, or None if it names none."""
    text = _UNIT.sub("", fold(label)[:100])
    if match := _CLOSED.fullmatch(text):
        first, last = int(match[1]), int(match[2] or match[1])
        return (first, last + 1) if first <= last else None
    if match := _HALF_OPEN.fullmatch(text):
        return int(match[1]), float(match[2])
    if match := _FROM.fullmatch(text):
        return int(match[1] or match[2]), math.inf
    if match := _BELOW.fullmatch(text):
        return 0, int(match[1])
    return None


def as_bands(labels: Sequence[str]) -> list[Band] | None:
    """The range of each label, if every label is a range and no two overlap."""
    bands = [band for label in labels if (band := to_band(label))]
    is_disjoint = all(low[1] <= high[0] for low, high in pairwise(sorted(bands)))
    return bands if len(bands) == len(labels) and is_disjoint else None


def containing(bands: Sequence[Band], cell: str) -> int | None:
    """The position of the band that contains all of the cell's range, if one does."""
    if (own := to_band(cell)) is None:
        return None
    return next((k for k, band in enumerate(bands) if band[0] <= own[0] < own[1] <= band[1]), None)


def tiling_problem(band: Band, cells: Sequence[str]) -> str:
    """Why the ranges of the cells do not fill a band exactly once; empty if they do.

    A band with no upper end need only be filled up to the last of the cells.
    """
    reached = band[0]
    for low, high in sorted(filter(None, map(to_band, cells))):
        if low < reached:
            return f"{low:g} is counted twice"
        if low > reached:
            break
        reached = high
    else:
        if reached == band[1] or (math.isinf(band[1]) and cells):
            return ""
    return f"there is no value for {reached:g}"
