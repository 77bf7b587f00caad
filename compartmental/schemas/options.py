"""The options of a backend, which are declared as a dataclass, as a table of fields."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from compartmental.schemas.fields import (
    ANYTHING,
    FLAG,
    NAME,
    AnyOf,
    Choice,
    Field,
    FieldTable,
    MappingOf,
    Numeric,
    ValueType,
    one_or_list,
)


@cache
def option_fields(options: Any) -> FieldTable:
    """The table of an options class, from its annotations and what `option` recorded."""
    hints = get_type_hints(options)
    fields = []
    for each in dataclasses.fields(options):
        has_default = not (each.default is each.default_factory is dataclasses.MISSING)
        value_type = _value_type(hints[each.name], each.metadata)
        description = each.metadata.get("help", "")
        fields.append(Field(each.name, value_type, description, required=not has_default))
    return FieldTable(*fields)


def option_range(metadata: Mapping[str, Any]) -> Numeric:
    """The limits that `option` recorded for a number."""
    return Numeric(metadata.get("least"), metadata.get("most"), above=metadata.get("above"))


def _value_type(hint: Any, limits: Mapping[str, Any]) -> ValueType:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        types = [_value_type(each, limits) for each in arguments if each is not NoneType]
        return types[0] if len(types) == 1 else AnyOf(*types)
    if origin is Literal and all(isinstance(each, str) for each in arguments):
        return Choice(arguments)
    if origin in (list, Sequence) and arguments:
        return one_or_list(_value_type(arguments[0], {}))
    if origin in (dict, Mapping) and arguments:
        return MappingOf(_value_type(arguments[1], {}))
    if hint in (int, float):
        return dataclasses.replace(option_range(limits), integer=hint is int)
    if hint is bool:
        return FLAG
    return NAME if hint is str else ANYTHING
