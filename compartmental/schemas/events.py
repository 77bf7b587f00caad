"""The keys of an event and of an intervention."""

from __future__ import annotations

from compartmental.schemas.fields import (
    FLAG,
    FORMULA,
    Field,
    FieldTable,
    JsonType,
    MappingOf,
    one_or_list,
)

ARROW = "(->|→|⟶|[−–—]>)"
"""A regular expression for the ways to write an arrow."""

EVENT_KEYS = FieldTable(
    Field("at", one_or_list(FORMULA), "A time, or a list of times."),
    Field(
        "when",
        FORMULA,
        "The event fires each time this condition becomes true.",
        excludes=("at", "every"),
    ),
    Field(
        "every",
        FORMULA,
        "Repeat at this interval, such as `7` or `1 year`, from `at` or else after one interval.",
    ),
    Field("until", FORMULA, "The last time at which the event may repeat.", needs="every"),
    Field("set", MappingOf(FORMULA), "New values, computed from the state before the event."),
    Field(
        "move",
        JsonType(("string",), ARROW),
        "Who moves, as in `S -> V`. Either side may be empty.",
    ),
    Field("share", FORMULA, "Each individual's probability of moving; 1 by default.", needs="move"),
    Field("count", FORMULA, "How many move, if there are that many.", needs="move"),
    Field("once", FLAG, "Fire only the first time."),
    Field(
        "at_start",
        FLAG,
        "Whether a condition that is true at time 0 fires the event; true by default.",
        needs="when",
    ),
    Field("snapshot", FLAG, "Compute the new values before other events of the same instant fire."),
    Field(
        "recheck",
        FLAG,
        "Skip the event if another event of the same instant makes its condition false.",
        needs="when",
    ),
    at_least_one=[("at", "when", "every"), ("set", "move")],
)

INTERVENTION_KEYS = FieldTable(
    Field("from", one_or_list(FORMULA), "The first time at which it is in force, in each period."),
    Field("to", one_or_list(FORMULA), "The first time at which it is no longer in force."),
    Field("when", FORMULA, "It begins when this condition is true."),
    Field("stop", FORMULA, "It ends when this condition is true.", needs="when"),
    Field("lasts", FORMULA, "It ends this long after it began.", needs="when"),
    Field("scale", MappingOf(FORMULA), "The factor that multiplies each parameter.", required=True),
)
