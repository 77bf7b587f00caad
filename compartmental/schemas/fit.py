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
from compartmental.schemas.tables import DATA_KEYS, TABLE_KEYS
from compartmental.schemas.workflow import BACKEND, WORKFLOW_KEYS

SIZE_KEYS = FieldTable(
    Field("size", NAME, "The column of final sizes.", required=True),
    Field("count", NAME, "The column that says how many outbreaks each row stands for."),
    Field("columns", MappingOf(NAME), "For each value that differs by row, its column."),
    Field("at_least", NUMBER, "The smallest size that can appear in the data."),
)

EACH_KEYS = FieldTable(
    Field("key", NAME, "The column whose value tells the fits apart.", required=True),
    Field("set", MappingOf(NAME), "For each value that differs by fit, its column in `file`."),
    TABLE_KEYS,
)

BACKTEST_KEYS = FieldTable(
    Field("as_of", one_or_list(NUMBER), "The dates at which to refit, or `all`.", required=True),
)

HUB_KEYS = FieldTable(
    Field(
        "target",
        AnyOf(TEXT, MappingOf(TEXT)),
        "The hub's name for the series, or a mapping from series to such names.",
        required=True,
    ),
    Field("location", NAME, "The hub's code for the place, in a file without `each`."),
)

FORECAST_KEYS = FieldTable(
    Field("until", NUMBER, "The last time or date.", excludes=("ahead",)),
    Field("ahead", integer(1, 10_000), "The number of rows after the last observation."),
    Field("every", NUMBER, "The spacing of the rows; by default that of the data."),
    Field("quantiles", one_or_list(NUMBER), "The quantiles to report."),
    Field("samples", integer(1, 100_000), "The number of whole trajectories to save."),
    Field("hub", AnyOf(TEXT, HUB_KEYS), "Also write the forecast as a hubverse file, hub.csv."),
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
    Field("each", AnyOf(NAME, EACH_KEYS), "Make an independent fit for each row of a table."),
    Field(
        "backtest",
        AnyOf(one_or_list(NUMBER), BACKTEST_KEYS),
        "The past dates at which `compartmental backtest` refits and forecasts.",
    ),
    at_least_one=[("series", "states", "final_sizes")],
)
