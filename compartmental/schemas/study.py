"""The keys of a study file."""

from __future__ import annotations

from compartmental.schemas.fields import (
    ANYTHING,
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
    MappingOf,
    integer,
    one_or_list,
)
from compartmental.schemas.tables import TABLE_KEYS
from compartmental.schemas.workflow import BACKEND, DISTRIBUTION_KEYS, OPTIONS, WORKFLOW_KEYS

RANGE_KEYS = FieldTable(
    Field("from", NUMBER, "The first value.", required=True),
    Field("to", NUMBER, "The last value.", required=True),
    Field("count", integer(1, 10**15), "The number of values, ends included.", required=True),
    Field("scale", Choice(("linear", "log")), "The scale on which they are evenly spaced."),
)

SAMPLE_KEYS = FieldTable(
    Field("draws", integer(1, 2**30), "The number of draws."),
    Field(
        "method",
        Choice(("latin-hypercube", "sobol", "saltelli")),
        "How the draws are spread. `saltelli` also gives sensitivity indices.",
    ),
    Field("parameters", MappingOf(DISTRIBUTION_KEYS), "The distribution of each uncertain value."),
    Field(
        "from",
        AnyOf(TEXT, TABLE_KEYS),
        "A table with one draw in each row, or the folder of a fit.",
    ),
    Field("columns", one_or_list(NAME), "The columns of that table to use.", needs="from"),
    Field(
        "resume",
        FLAG,
        "Whether each draw of a fit continues from its fitted state at the last observation.",
        needs="from",
    ),
    at_least_one=[("parameters", "from"), ("draws", "from")],
)

GOALS = ("where", "minimise", "minimize", "maximise", "maximize")
"""An entry of `find` has one of these keys."""

FIND_KEYS = FieldTable(
    Field(
        "vary",
        AnyOf(NAME, MappingOf(ListOf(NUMBER, 2))),
        "The value to vary, or a mapping of several to their bounds.",
        required=True,
    ),
    Field("between", ListOf(NUMBER, 2), "The bounds of a single value."),
    Field("where", TEXT, "The equation to solve, such as `peak == 20`."),
    Field("minimise", FORMULA, "The outcome to make as low as possible."),
    Field("minimize", FORMULA, "Another spelling of `minimise`."),
    Field("maximise", FORMULA, "The outcome to make as high as possible."),
    Field("maximize", FORMULA, "Another spelling of `maximise`."),
    Field(
        "subject_to",
        one_or_list(TEXT),
        "Comparisons that the best values must satisfy, such as `max(H) <= 200`.",
        excludes=("where",),
    ),
    Field("scenario", one_or_list(NAME), "The scenarios to search in; by default all."),
    Field("backend", one_or_list(BACKEND), "The backends to search on; by default all."),
    Field("tolerance", NUMBER, "The accuracy of the value that is found."),
    at_least_one=[GOALS],
)

ECONOMICS_KEYS = FieldTable(
    Field("cost", FORMULA, "The outcome that is the cost.", required=True),
    Field("effect", FORMULA, "The outcome that is the benefit, such as QALYs.", required=True),
    Field("threshold", NUMBER, "The most that one unit of the effect is worth."),
)

STUDY_KEYS = FieldTable(
    WORKFLOW_KEYS,
    Field(
        "backend",
        one_or_list(AnyOf(BACKEND, MappingOf(OPTIONS))),
        "A name, a list of names, or a mapping of names to their own options.",
    ),
    Field("seed", integer(0, 2**63 - 1), "The seed of all random numbers."),
    Field(
        "scenarios",
        MappingOf(MappingOf(ANYTHING)),
        "Values to set, and sections to merge over the model. The first is the baseline.",
    ),
    Field(
        "sweep",
        MappingOf(AnyOf(one_or_list(NUMBER), RANGE_KEYS)),
        "A grid: for each name, a list or a range of values.",
    ),
    Field("sample", SAMPLE_KEYS, "Uncertain values."),
    Field(
        "series",
        MappingOf(Deferred("study_series")),
        "What to project over time. A name may have indices, as in `cases[a in age]`.",
    ),
    Field("quantiles", one_or_list(NUMBER), "The quantiles of each series."),
    Field(
        "outcomes",
        MappingOf(FORMULA),
        "Formulas of the epidemic quantities, final values, parameters and functions of the path.",
    ),
    Field(
        "find",
        MappingOf(FIND_KEYS),
        "Searches for a value that meets a target, or for the best values.",
    ),
    Field("economics", ECONOMICS_KEYS, "Compares the scenarios by their costs and effects."),
    Field("max_points", integer(1, 10**10), "The limit on the number of points."),
)
