"""The keys of a series, in a study and in a fit."""

from __future__ import annotations

from compartmental.schemas.fields import (
    FLAG,
    FORMULA,
    NAME,
    NUMBER,
    TEXT,
    AnyOf,
    Choice,
    Deferred,
    Field,
    FieldTable,
    ListOf,
    one_or_list,
)
from compartmental.schemas.tables import BY, DATA_KEYS
from compartmental.schemas.workflow import DISTRIBUTION_KEYS

_WAIT = AnyOf(NUMBER, DISTRIBUTION_KEYS, ListOf(NUMBER))

SIGNAL_KEYS = FieldTable(
    Field("prevalence", FORMULA, "A formula of the state.", excludes=("incidence",)),
    Field("incidence", one_or_list(NAME), "A reaction, a list of reactions, or a weighted sum."),
    Field("reporting", FORMULA, "The fraction that is reported."),
    Field(
        "delay",
        _WAIT,
        "The wait from a reaction to its report: a number, a distribution or daily probabilities.",
    ),
    Field(
        "stay",
        _WAIT,
        "How long each individual is then counted for, as in a hospital bed.",
    ),
    Field(
        "read_time",
        Choice(("end", "average")),
        "Whether formulas are read at the end of a row's period, or apply throughout it.",
    ),
    Field(
        "history",
        Choice(("none", "steady")),
        "Whether the reactions went on before time 0, at their initial rate.",
    ),
    Field(
        "weekday",
        AnyOf(Choice(("estimate",)), ListOf(FORMULA, 7)),
        "A factor for each day from Monday to Sunday. A fit can `estimate` them.",
    ),
    at_least_one=[("prevalence", "incidence")],
)
"""The keys that give the expected value of a series."""

ROW_KEYS = FieldTable(
    Field("interval", NUMBER, "The time that a row covers, or `since-previous`."),
    Field("cumulative", FLAG, "Whether the column is a running total."),
    Field("revisions", Choice(("skip",)), "Leave out a count that was revised downwards."),
    Field("column", NAME, "The column of observations; by default the name of the series."),
    BY,
    Field("data", AnyOf(TEXT, DATA_KEYS), "A table for this series alone."),
)
"""The keys that say where a fit finds the observations of a series."""

_NOISE = Field(
    "noise",
    Deferred("noise"),
    "The family of observation noise. Its parameters are further keys.",
)

# `generate` adds the parameters of the installed families of noise to both.
STUDY_SERIES_KEYS = FieldTable(
    SIGNAL_KEYS,
    Field("every", NUMBER, "The spacing of the values: a length of time, or such as `month`."),
    _NOISE,
)
FIT_SERIES_KEYS = FieldTable(
    SIGNAL_KEYS,
    Field("truncation", _WAIT, "The wait until a count appears in the data. It gives a nowcast."),
    ROW_KEYS,
    _NOISE,
)
