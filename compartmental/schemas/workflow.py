"""The keys that studies and fits share."""

from __future__ import annotations

from compartmental.schemas.fields import (
    FORMULA,
    TEXT,
    AnyOf,
    Deferred,
    Field,
    FieldTable,
    MappingOf,
)
from compartmental.schemas.model import HEADING_KEYS, VALUE

BACKEND = Deferred("backend")
"""The name of an installed backend."""

OPTIONS = Deferred("options")
"""The options of the installed backends."""

WORKFLOW_KEYS = FieldTable(
    HEADING_KEYS,
    Field(
        "model",
        AnyOf(TEXT, Deferred("model")),
        "A bundled name, a path relative to this file, or a model written in place.",
        required=True,
    ),
    Field("set", MappingOf(VALUE), "New values for parameters and initial counts."),
    Field("options", OPTIONS, "Options of the backend."),
)

DISTRIBUTION_KEYS = FieldTable(
    Field(
        "distribution",
        TEXT,
        "The name of a distribution in scipy.stats. Its arguments are further keys.",
        required=True,
    ),
    others=FORMULA,
)
