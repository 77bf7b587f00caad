"""The JSON Schemas of model, study and fit files, generated from the tables of fields."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from compartmental.schemas.fields import (
    FORMULA,
    AnyOf,
    Choice,
    Field,
    FieldTable,
    Schema,
    ValueType,
)
from compartmental.schemas.fit import FIT_KEYS
from compartmental.schemas.model import MODEL_KEYS, VALUE_FORMS
from compartmental.schemas.options import option_fields
from compartmental.schemas.series import FIT_SERIES_KEYS, STUDY_SERIES_KEYS
from compartmental.schemas.study import STUDY_KEYS

FILE_KINDS = {"model": MODEL_KEYS, "study": STUDY_KEYS, "fit": FIT_KEYS}


def json_schema(
    kind: str, options: Mapping[str, type], noises: Mapping[str, Iterable[str]]
) -> Schema:
    """The JSON Schema of one kind of file.

    Args:
        kind: A key of `FILE_KINDS`.
        options: The options class of each installed backend.
        noises: The parameters of each installed family of noise.
    """
    deferred: dict[str, ValueType] = {"value": VALUE_FORMS}
    if kind != "model":
        series = STUDY_SERIES_KEYS if kind == "study" else FIT_SERIES_KEYS
        deferred |= {
            "model": MODEL_KEYS,
            "backend": Choice(tuple(options), open=True),
            "options": _all_options(options),
            "noise": Choice(tuple(noises), open=True),
            f"{kind}_series": _with_noise_parameters(series, noises),
        }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"compartmental {kind}",
        **FILE_KINDS[kind].schema(),
        "$defs": {name: value_type.schema() for name, value_type in deferred.items()},
    }


def _all_options(options: Mapping[str, type]) -> FieldTable:
    """One table for all backends. An option that several declare accepts any of their types."""
    by_name: dict[str, list[Field]] = {}
    for each in options.values():
        for name, field in option_fields(each).items():
            declared = by_name.setdefault(name, [])
            if all(field.type.schema() != other.type.schema() for other in declared):
                declared.append(field)
    merged = []
    for name, declared in by_name.items():
        types = [field.type for field in declared]
        value_type = types[0] if len(types) == 1 else AnyOf(*types)
        merged.append(Field(name, value_type, declared[0].description))
    return FieldTable(*merged)


def _with_noise_parameters(series: FieldTable, noises: Mapping[str, Iterable[str]]) -> FieldTable:
    families: dict[str, list[str]] = {}
    for family, parameters in noises.items():
        for name in parameters:
            families.setdefault(name, []).append(family)
    added = [
        Field(name, FORMULA, f"A parameter of {' and '.join(names)} noise.")
        for name, names in families.items()
        if name not in series
    ]
    return FieldTable(series, *added)
