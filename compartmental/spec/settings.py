"""The numbers that events, interventions and noise take, and the values that each may have."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from compartmental.errors import Place, Problems
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import (
    ZERO,
    Expr,
    Loop,
    Number,
    add,
    call,
    free_loops,
    negate,
    refs,
)
from compartmental.spec.definition import Definition
from compartmental.spec.expansion import expanded
from compartmental.spec.values import Values

MOST_REPEATS = 10_000_000
_LONG_HORIZON = 1000.0

_TIME = (lambda x: ~np.isnan(x), "Give a time.")
_LENGTH = (lambda x: x > 0, "Give a length of time above 0.")
_SIZE = (lambda x: (x >= 0) & (x < np.inf), "Give a finite number from 0 up.")
_ALLOWED: dict[str, tuple[Callable[[Array], Array], str]] = {
    "at": (lambda x: x >= 0, "A run starts at 0; give a time from then on, or `.inf` for never."),
    "every": _LENGTH,
    "until": _TIME,
    "share": (lambda x: (x >= 0) & (x <= 1), "A share is from 0 to 1; `count` takes a number."),
    "count": (lambda x: x >= 0, "To move people the other way, turn the arrow round."),
    "from": _TIME,
    "to": _TIME,
    "lasts": _LENGTH,
    "scale": _SIZE,
    "noise": _SIZE,
}


@dataclass(frozen=True)
class Setting:
    """The formula under one key of an event, an intervention or `noise`."""

    owner: str
    """Such as `event 'dose'`."""
    key: str
    formula: Expr
    loops: tuple[Loop, ...]
    place: Place | None

    @property
    def is_constant(self) -> bool:
        """Whether it must keep one value throughout a run."""
        return self.key not in ("share", "count")


def settings(definition: Definition) -> Iterator[Setting]:
    """Each such formula of a model."""
    for name, event in definition.events.items():
        given = [("at", time) for time in event.at if time is not event.every]
        given += [(k, f) for k, f in (("every", event.every), ("until", event.until)) if f]
        for move in event.moves:
            given += [(k, f) for k, f in (("share", move.share), ("count", move.count)) if f]
        yield from (Setting(f"event '{name}'", k, f, event.loops, event.place) for k, f in given)
    for name, each in definition.interventions.items():
        owner = f"intervention '{name}'"
        given = [("from", time) for time in each.starts] + [("to", time) for time in each.ends]
        if each.lasts is not None:
            given.append(("lasts", each.lasts))
        yield from (Setting(owner, key, formula, each.loops, each.place) for key, formula in given)
        for scale in each.scales:
            yield Setting(owner, "scale", scale.value, each.loops + scale.loops, each.place)
    for name, formula in definition.noise.items():
        yield Setting(f"reaction '{name}'", "noise", formula, (), definition.reactions[name].place)


def refuse_endless_repeats(definition: Definition, horizon: float | None) -> None:
    """`check_repeats` for the horizon of one run."""
    if any(event.every for event in definition.events.values()):
        problems = Problems()
        check_repeats(Values.constants(expanded(definition)), horizon, problems)
        problems.raise_any()


def check_repeats(values: Values, horizon: float | None, problems: Problems) -> None:
    """Note each event that would fire too often before the `horizon` for any run to finish."""
    for name, event in values.definition.events.items():
        if event.every is None or not horizon:
            continue
        last = call("min", event.until or Number(horizon), Number(horizon))
        lengths = add(*(call("max", add(last, negate(first)), ZERO) for first in event.at))
        firings = call("/", lengths, event.every)
        if not all(ref.name in values for ref in refs(firings)):
            continue
        counts = values.of(firings, event.loops)
        if len(counts := counts[np.isfinite(counts) & (counts > MOST_REPEATS)]):
            problems.add(
                f"event '{name}' would fire {counts[0]:.3g} times by t = {horizon:g}; the limit "
                f"is {MOST_REPEATS:,}",
                "Give a longer `every`. A change that goes on all the time is a reaction.",
                event.place,
            )


def check_settings(values: Values, problems: Problems) -> None:
    """Note each setting that is out of its range in any case, if parameters alone give it."""
    definition = values.definition
    # Runs may be shorter than a very long `until`, so each also checks its own horizon.
    check_repeats(values, min(definition.until or 0, _LONG_HORIZON), problems)
    for each in settings(definition):
        read = [ref.name for ref in refs(each.formula)]
        if not all(name in values and name in definition.parameters for name in read):
            continue
        is_allowed, remedy = _ALLOWED[each.key]
        loops = free_loops(each.formula)
        value = values.of(each.formula, loops)
        date = each.formula.date if isinstance(each.formula, Number) else ""
        if date and each.key not in ("at", "until", "from", "to"):
            problems.add(f"`{each.key}` of {each.owner} is the date {date}", remedy, each.place)
        elif not (allowed := is_allowed(value)).all():
            index = np.unravel_index(allowed.argmin(), value.shape)
            message = f"`{each.key}` of {each.owner} is {value[index]:g}"
            if each.key == "at":
                message = f"{each.owner} is at time {value[index]:g}"
                message += f" ({date})" if date else ""
            tables = (definition.dimensions[loop.dimension].table for loop in loops)
            lines = [
                table.place(int(row)) for table, row in zip(tables, index, strict=False) if table
            ]
            problems.add(message, remedy, next(filter(None, lines), each.place))
