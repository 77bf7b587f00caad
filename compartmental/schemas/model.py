"""The keys of a model file."""

from __future__ import annotations

from compartmental.schemas.events import ARROW, EVENT_KEYS, INTERVENTION_KEYS
from compartmental.schemas.fields import (
    ANYTHING,
    FLAG,
    FORMULA,
    NAME,
    TEXT,
    AnyOf,
    Choice,
    Deferred,
    Field,
    FieldTable,
    JsonType,
    ListOf,
    MappingOf,
    Numeric,
    integer,
    one_or_list,
)
from compartmental.schemas.tables import (
    ARRAY_FILE_KEYS,
    INTERPOLATE,
    LABELS_FILE_KEYS,
    TABLE_KEYS,
    TIME_FILE_KEYS,
)

MOST_LABELS = 100_000
MOST_STAGES = 1000

HEADING_KEYS = FieldTable(
    Field("format", integer(1, 1), "The version of the file format."),
    Field("name", TEXT, "The name in results and reports; by default that of the file."),
    Field("description", TEXT, "Free text that says what this is."),
)
"""The keys that model, study and fit files all begin with."""

PACKED = Field("packed", TEXT, "A large table, compressed. Only the program writes this.")
PACKED_KEYS = FieldTable(PACKED)
ROWS_KEYS = FieldTable(
    TABLE_KEYS,
    Field("columns", MappingOf(one_or_list(ANYTHING)), "The cells of each column, without a file."),
    PACKED,
)
DIMENSION_KEYS = FieldTable(
    Field("labels", ListOf(NAME), "The name of each stratum."),
    Field("size", integer(1, MOST_LABELS), "The number of strata, which are labelled from 1."),
    Field("ring", FLAG, "Whether the stratum after the last is the first."),
    LABELS_FILE_KEYS["file"],
    Field("rows", AnyOf(TEXT, ROWS_KEYS), "A table, whose rows are the strata."),
)

VALUE = Deferred("value")
STRATIFY_SETTINGS = FieldTable(
    Field("only", one_or_list(NAME), "The compartments that gain the dimension; by default all."),
    Field("split", VALUE, "The share of each stratum in the initial counts; equal by default."),
    Field("entry", VALUE, "The share of each stratum in births and other inflows."),
    Field("mixing", VALUE, "The mixing matrix between strata, or the name of that parameter."),
)
STRATIFY_KEYS = FieldTable(DIMENSION_KEYS, LABELS_FILE_KEYS, STRATIFY_SETTINGS)

WAITING_TIME_KEYS = FieldTable(
    Field(
        "distribution",
        Choice(("gamma", "lognorm", "weibull_min")),
        "The distribution of the waiting time; by default gamma. The rate gives its mean.",
    ),
    Field("cv", FORMULA, "The standard deviation divided by the mean.", required=True),
    Field(
        "tolerance",
        Numeric(0.001, 1),
        "The largest error allowed in the cumulative distribution function; by default 0.02.",
    ),
)

TIME_TABLE_KEYS = FieldTable(
    Field("times", one_or_list(FORMULA), "The times or dates of a table, in increasing order."),
    Field("values", VALUE, "The value at each time, or for each label."),
    INTERPOLATE,
)
WITH_DEFAULT_KEYS = FieldTable(
    TIME_TABLE_KEYS["values"],
    Field("default", VALUE, "The value of the strata that are left out."),
)
VALUE_FORMS = AnyOf(
    FORMULA,
    ListOf(VALUE),
    FieldTable(
        TIME_TABLE_KEYS,
        WITH_DEFAULT_KEYS,
        PACKED,
        ARRAY_FILE_KEYS,
        TIME_FILE_KEYS,
        others=VALUE,  # labels
    ),
)
"""What `VALUE` stands for: a formula, values by position or label, a file or a table over time."""

_RULE = JsonType(("string",), f"{ARROW}[^@]*@")

SECTIONS = FieldTable(
    Field(
        "dimensions",
        MappingOf(AnyOf(ListOf(NAME), FieldTable(DIMENSION_KEYS, LABELS_FILE_KEYS))),
        "The strata: a list of labels for each dimension.",
    ),
    Field(
        "groups",
        MappingOf(one_or_list(NAME)),
        "Named lists of compartments. In a formula, a group is their sum.",
    ),
    Field("parameters", MappingOf(VALUE), "Constants, or tables over time."),
    Field("compartments", MappingOf(VALUE), "The initial count of each compartment."),
    Field("variables", MappingOf(VALUE), "Named formulas of the state and time."),
    Field(
        "reactions",
        AnyOf(MappingOf(_RULE), ListOf(AnyOf(_RULE, MappingOf(_RULE)))),
        "Rules such as `S -> I @ beta * S * I / N`. The rate is the total rate.",
    ),
    Field(
        "events", MappingOf(EVENT_KEYS), "Changes at set times, or when a condition becomes true."
    ),
    Field(
        "interventions",
        MappingOf(INTERVENTION_KEYS),
        "Factors on parameters, for a period or from when a condition becomes true.",
    ),
    Field(
        "stages",
        MappingOf(AnyOf(integer(1, MOST_STAGES), WAITING_TIME_KEYS)),
        "For a reaction, the number of stages of its waiting time, or its distribution.",
    ),
    Field(
        "stage_shares",
        MappingOf(ANYTHING),
        "For a compartment with stages, the share of its initial count in each stage.",
    ),
    Field(
        "noise",
        MappingOf(FORMULA),
        "For a reaction, the intensity of gamma white noise on its rate.",
    ),
)
"""The keys whose entries merge by name when one model extends another."""

MODEL_KEYS = FieldTable(
    HEADING_KEYS,
    Field(
        "extends",
        one_or_list(AnyOf(TEXT, MappingOf(ANYTHING))),
        "Bundled models or paths, merged in order. Sections merge by name; null removes an entry.",
    ),
    Field(
        "stratify",
        MappingOf(AnyOf(ListOf(NAME), STRATIFY_KEYS)),
        "New dimensions for the compartments and rules of the models under `extends`.",
    ),
    SECTIONS,
    Field("infected", one_or_list(NAME), "The compartments that count as infected."),
    Field(
        "continuous",
        one_or_list(NAME),
        "Compartments that hold real numbers of either sign, and are not part of N.",
    ),
    Field("start", TEXT, "The date of time 0, as in 2020-02-01. The unit of time is then the day."),
    Field("until", Numeric(above=0), "The default horizon: a time, or a date after `start`."),
    Field(
        "initial",
        Choice(("equilibrium", "rounded")),
        "Start from the steady state, or round the strata of each count for stochastic backends.",
    ),
    Field("unit", TEXT, "What the compartments are measured in, if not in individuals."),
    at_least_one=[("compartments", "extends")],
)
