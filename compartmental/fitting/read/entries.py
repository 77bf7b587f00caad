"""Read the entries of `estimate`, as far as that is possible without the model."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from compartmental.errors import Place, Problems
from compartmental.expressions.dates import DATE
from compartmental.expressions.parser import parse_key
from compartmental.expressions.tree import Ref, refs
from compartmental.files.nodes import Mapping, Node
from compartmental.fitting.priors.coordinates import WALK_SCALES
from compartmental.fitting.priors.families import Distribution
from compartmental.schemas.inference import UNKNOWN_KEYS, WALK_KEYS
from compartmental.spec.field_values import read_field
from compartmental.spec.numbers import read_formula, read_number
from compartmental.workflow.distributions import (
    WrittenDistribution,
    read_written_distribution,
    scipy_family,
)


@dataclass(frozen=True)
class WrittenWalk:
    start: float
    every: float
    scale: str
    formulas: dict[str, Node]
    """`sd`, and any `persistence` and `mean`."""
    node: Node


@dataclass
class EstimateEntry:
    """One key of `estimate`. With indices or a walk, it stands for several unknowns."""

    key: str
    ref: Ref
    place: Place
    is_date: bool
    bounds: tuple[float, float] | None = (0.0, 1.0)
    """None if the file leaves them to the prior."""
    guess: float | None = None
    prior: WrittenDistribution | None = None
    walk: WrittenWalk | None = None
    median: float | None = None
    """That of the prior, if its arguments are plain numbers."""
    names_read: set[str] = field(default_factory=set)
    """The names in the formulas of its prior and its walk."""

    @property
    def placeholder(self) -> float:
        """A value for a parameter that the model does not have, until the fit gives it one."""
        if self.guess is not None:
            return self.guess
        if self.median is not None:
            return self.median
        low, high = self.bounds or (0.0, 1.0)
        if math.isinf(high - low):
            return float(np.clip(0.5, low + 0.5, high - 0.5))
        return low**0.5 * high**0.5 if low > 0 else (low + high) / 2


def read_entries(node: Node, start: date | None, problems: Problems) -> list[EstimateEntry]:
    """An entry with an error is kept with arbitrary bounds, so its uses are not reported too."""
    pairs = node.as_mapping("`estimate`").pairs()
    if not pairs:
        node.fail("`estimate` names nothing", "Add a line such as `beta: [0.1, 5]`.")
    entries = []
    for key, value in pairs:
        with problems.gather():
            is_date = bool(start and DATE.search(str(_without_walk(value))))
            ref = parse_key(key.text, key.place_at)
            entries.append(EstimateEntry(key.text.strip(), ref, key.place, is_date))
            _read_entry(entries[-1], value, start)
    return entries


def _without_walk(node: Node) -> object:
    plain = node.plain()
    return {k: v for k, v in plain.items() if k != "walk"} if isinstance(plain, dict) else plain


def _read_entry(entry: EstimateEntry, node: Node, start: date | None) -> None:
    key = entry.key
    fields = {"between": node}
    if isinstance(node, Mapping):
        fields = node.as_fields(f"the entry for '{key}'", UNKNOWN_KEYS)
        entry.names_read = _names_read(fields, start)
    bounds = None
    if "between" in fields or "prior" not in fields:
        bounds = _bounds(key, fields.get("between"), node, "prior" in fields, start)
    walk = _walk(key, fields["walk"], start) if "walk" in fields else None
    if walk:
        bounds = _within_scale(key, bounds, walk)
    prior = read_written_distribution(key, fields["prior"]) if "prior" in fields else None
    low, high = bounds or (-math.inf, math.inf)
    if prior:
        if not hasattr(scipy_family(prior.name), "logpdf"):
            remedy = "Use a continuous one; counts are rounded."
            prior.node.fail(f"the prior of '{key}' is discrete", remedy)
        if not _names_read({"prior": prior.node}, start):
            values = {k: read_number(v, f"`{k}`", start) for k, v in prior.arguments.items()}
            entry.median = checked_median(prior, values, low, high)
    guess = read_number(fields["guess"], "`guess`", start) if "guess" in fields else None
    if guess is not None and not low <= guess <= high:
        fields["guess"].fail(
            f"the guess for '{key}' is outside its bounds", f"Give {low:g} to {high:g}."
        )
    entry.bounds = bounds
    entry.guess = guess
    entry.prior = prior
    entry.walk = walk


def checked_median(
    prior: WrittenDistribution, values: dict[str, float], low: float, high: float
) -> float:
    """The median of a truncated prior. It is an error if the prior is not valid."""
    frozen = prior.frozen(values)
    if not (frozen.cdf(high) > frozen.cdf(low) or frozen.sf(low) > frozen.sf(high)):
        message = f"the prior of '{prior.key}' gives no weight to its bounds"
        prior.node.fail(message, "Change one or the other.")
    return float(Distribution(prior.name, values).quantile(0.5, low, high))


def _names_read(fields: dict[str, Node], start: date | None) -> set[str]:
    names = set()
    for section in (fields.get("prior"), fields.get("walk")):
        for key, node in section.entries.items() if isinstance(section, Mapping) else ():
            if key != "distribution" and not (key == "scale" and section is fields.get("walk")):
                names |= {ref.name for ref in refs(read_formula(node, f"`{key}`", start))}
    return names


def _bounds(
    key: str, written: Node | None, entry: Node, has_prior: bool, start: date | None
) -> tuple[float, float]:
    ends = written.as_list() if written else ()
    if len(ends) != 2:
        entry.fail(
            f"'{key}' needs a lower and an upper bound",
            "Write `[0.1, 5]` or `{between: [0.1, 5], guess: 1}`, with a point for decimals. "
            "With a `prior`, they are optional.",
        )
    low, high = (read_number(end, f"a bound of '{key}'", start) for end in ends)
    if not math.isfinite(high - low) and not has_prior:
        entry.fail(f"a bound of '{key}' is infinite", "Give finite bounds, or add a `prior`.")
    if not high - low > (1e-9 * abs(high) if math.isfinite(high) else 0):
        entry.fail(
            f"the bounds of '{key}' leave no room: {low:g} to {high:g}",
            "Put the lower one first. To fix a value, move it to `set`.",
        )
    return low, high


def _walk(key: str, node: Node, start: date | None) -> WrittenWalk:
    fields = node.as_fields(f"the walk of '{key}'", WALK_KEYS)
    for name in ("every", "sd"):
        if name not in fields:
            remedy = "Write, for example, `walk: {every: 7, sd: 0.1}`."
            node.fail(f"the walk of '{key}' has no `{name}`", remedy)
    every = read_field(WALK_KEYS["every"], fields["every"])
    first = read_field(WALK_KEYS["from"], fields["from"], start) if "from" in fields else 0.0
    if not math.isfinite(every + first):
        node.fail(f"the walk of '{key}' has an infinite time", "Give finite `every` and `from`.")
    scale = read_field(WALK_KEYS["scale"], fields["scale"]) if "scale" in fields else "log"
    formulas = {
        name: each for name, each in fields.items() if name in ("sd", "persistence", "mean")
    }
    return WrittenWalk(first, every, scale, formulas, node)


def _within_scale(
    key: str, bounds: tuple[float, float] | None, walk: WrittenWalk
) -> tuple[float, float] | None:
    """The bounds of a walk's first value, which by default are those of its scale."""
    least, most = WALK_SCALES[walk.scale].as_floats()
    if bounds is None:
        return None if walk.scale == "linear" else (least, most)
    if bounds[0] < least or bounds[1] > most:
        walk.node.fail(
            f"a walk on the {walk.scale} scale stays between {least:g} and {most:g}, but the "
            f"bounds of '{key}' are wider",
            "Narrow the bounds, or choose another `scale`.",
        )
    return bounds
