"""The keys of a fit file."""

from __future__ import annotations

from compartmental.schemas.fields import (
    FORMULA,
    NAME,
    NUMBER,
    TEXT,
    AnyOf,
    Deferred,
    Field,
    FieldTable,
    MappingOf,
    integer,
    one_or_list,
)
from compartmental.schemas.inference import BOUNDS, SETTING_KEYS, UNKNOWN_KEYS
from compartmental.schemas.tables import DATA_KEYS
from compartmental.schemas.workflow import BACKEND, WORKFLOW_KEYS

SIZE_KEYS = FieldTable(
    Field("size", NAME, "The column of final sizes.", required=True),
    Field("count", NAME, "The column that says how many outbreaks each row stands for."),
    Field("columns", MappingOf(NAME), "For each value that differs by row, its column."),
    Field("at_least", NUMBER, "The smallest size that can appear in the data."),
)

FORECAST_KEYS = FieldTable(
    Field("until", NUMBER, "The last time or date.", excludes=("ahead",)),
    Field("ahead", integer(1, 10_000), "The number of rows after the last observation."),
    Field("every", NUMBER, "The spacing of the rows; by default that of the data."),
    Field("quantiles", one_or_list(NUMBER), "The quantiles to report."),
    Field("samples", integer(1, 100_000), "The number of whole trajectories to save."),
    at_least_one=[("until", "ahead")],
)

FIT_KEYS = FieldTable(
    WORKFLOW_KEYS,
    Field("backend", BACKEND, "The backend that solves or simulates the model."),
    Field(
        "estimate",
        MappingOf(AnyOf(BOUNDS, UNKNOWN_KEYS)),
        "The unknowns, each with its bounds.",
        required=True,
    ),
    Field("data", AnyOf(TEXT, DATA_KEYS), "A path, or `file` with the settings of the table."),
    Field(
        "series",
        MappingOf(Deferred("fit_series")),
        "Time series, each named after its column.",
        excludes=("states", "final_sizes"),
    ),
    Field(
        "states",
        AnyOf(one_or_list(NAME), MappingOf(NAME)),
        "The compartments that are observed exactly, or a mapping of them to columns.",
        excludes=("final_sizes",),
    ),
    Field("final_sizes", SIZE_KEYS, "The sizes of outbreaks that have ended."),
    SETTING_KEYS,
    Field("derived", MappingOf(FORMULA), "Formulas to report over time, with bands."),
    Field(
        "forecast",
        AnyOf(NUMBER, FORECAST_KEYS),
        "Predict the series beyond the data: the last time or date, or a mapping.",
    ),
    at_least_one=[("series", "states", "final_sizes")],
)
