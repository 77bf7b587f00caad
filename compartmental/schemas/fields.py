"""A table of fields, and the types of value that a field can have.

Each type generates its own JSON Schema. The schemas describe a file as an editor parses it, with
YAML's usual guesses: the label `5` is a number there, and the name `NO` is a boolean.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

Schema = dict[str, Any]


class ValueType(Protocol):
    """What may be written after a key."""

    def schema(self) -> Schema:
        """The JSON Schema of such a value."""


@dataclass(frozen=True)
class JsonType:
    """Any value of these JSON types. Text must contain a match of `pattern`, if one is given."""

    names: tuple[str, ...]
    pattern: str = ""

    def schema(self) -> Schema:
        return _given(type=list(self.names), pattern=self.pattern or None)


@dataclass(frozen=True)
class Numeric:
    """A number within limits. It may be written as arithmetic, such as `1/14`, or as a date."""

    least: float | None = None
    most: float | None = None
    _: KW_ONLY
    above: float | None = None
    integer: bool = False

    def schema(self) -> Schema:
        return _given(
            type=["integer" if self.integer else "number", "string"],
            minimum=self.least,
            maximum=self.most,
            exclusiveMinimum=self.above,
        )

    def broken_limit(self, value: float) -> str:
        """The limit that a value breaks, such as "at least 1", or "" if it is within them all."""
        if self.least is not None and value < self.least:
            return f"at least {self.least}"
        if self.above is not None and value <= self.above:
            return f"above {self.above}"
        if self.most is not None and value > self.most:
            return f"at most {self.most}"
        return ""


@dataclass(frozen=True)
class Choice:
    """One of these words. With `open`, they are only suggestions, and any text is valid."""

    words: tuple[str, ...]
    open: bool = False

    def schema(self) -> Schema:
        if self.open:
            return {"type": ["string"], "examples": list(self.words)}
        return {"enum": list(self.words)}


@dataclass(frozen=True)
class ListOf:
    """A list of items of one type, with exactly `length` items if that is given."""

    item: ValueType
    length: int | None = None

    def schema(self) -> Schema:
        return _given(
            type=["array"], items=self.item.schema(), minItems=self.length, maxItems=self.length
        )


@dataclass(frozen=True)
class MappingOf:
    """A mapping whose keys are names that the user chooses. An entry may be null."""

    value: ValueType

    def schema(self) -> Schema:
        return {"type": ["object"], "additionalProperties": _or_null(self.value.schema())}


class AnyOf:
    """A value of any of several types."""

    def __init__(self, *types: ValueType) -> None:
        self.types = types

    def schema(self) -> Schema:
        return {"anyOf": [each.schema() for each in self.types]}


@dataclass(frozen=True)
class Deferred:
    """A type that `generate` defines by name, because it is recursive or depends on plug-ins."""

    name: str

    def schema(self) -> Schema:
        return {"$ref": f"#/$defs/{self.name}"}


TEXT = JsonType(("string", "number"))
NAME = JsonType(("string", "number", "boolean"))
FORMULA = JsonType(("number", "string"))
NUMBER = Numeric()
FLAG = JsonType(("boolean",))
ANYTHING = JsonType(("string", "number", "boolean", "array", "object"))


def integer(least: int, most: int) -> Numeric:
    """An integer from `least` to `most`."""
    return Numeric(least, most, integer=True)


def one_or_list(item: ValueType) -> AnyOf:
    """A list, or a single item that stands for a list of one."""
    return AnyOf(item, ListOf(item))


@dataclass(frozen=True)
class Field:
    """One key of a mapping."""

    name: str
    type: ValueType
    description: str
    """One or two sentences, which an editor shows beside the key."""
    _: KW_ONLY
    required: bool = False
    needs: str = ""
    """Another key, without which this one is an error."""
    excludes: tuple[str, ...] = ()
    """Other keys, with any of which this one is an error."""

    @property
    def choices(self) -> tuple[str, ...]:
        """The words of a field whose type is a `Choice`."""
        assert isinstance(self.type, Choice)
        return self.type.words


class FieldTable(Mapping[str, Field]):
    """The keys that one kind of mapping accepts. Pass it to `Node.as_fields` to read one.

    Args:
        parts: Fields, and other tables whose fields and rules this one includes.
        at_least_one: Groups of keys. The mapping must have a key from each group.
        others: The type of keys that are not listed. By default they are errors.
    """

    def __init__(
        self,
        *parts: Field | FieldTable,
        at_least_one: Iterable[tuple[str, ...]] = (),
        others: ValueType | None = None,
    ) -> None:
        self._fields: dict[str, Field] = {}
        self.at_least_one: list[tuple[str, ...]] = list(at_least_one)
        self.others = others
        for part in parts:
            if isinstance(part, Field):
                self._fields[part.name] = part
            else:
                self._fields.update(part)
                self.at_least_one += part.at_least_one

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    @property
    def required(self) -> tuple[str, ...]:
        """The keys that must be given."""
        return tuple(field.name for field in self.values() if field.required)

    @property
    def needs(self) -> dict[str, str]:
        """For each key that is only valid beside another, that other key."""
        return {field.name: field.needs for field in self.values() if field.needs}

    def schema(self) -> Schema:
        properties = {}
        rules: list[Schema] = []
        for name, field in self.items():
            value = field.type.schema() if field.required else _or_null(field.type.schema())
            properties[name] = {"description": field.description, **value}
            if field.needs:
                rules.append({"if": _has(name), "then": {"required": [field.needs]}})
            rules += [{"not": _has(name, other)} for other in field.excludes]
        for group in self.at_least_one:
            rules.append({"anyOf": [{"required": [name]} for name in group]})
        return _given(
            type=["object"],
            properties=properties,
            additionalProperties=_or_null(self.others.schema()) if self.others else False,
            required=list(self.required) or None,
            allOf=rules or None,
        )


def _given(**keywords: Any) -> Schema:
    """A schema of the keywords that are not None."""
    return {keyword: value for keyword, value in keywords.items() if value is not None}


def _has(*names: str) -> Schema:
    """Matches a mapping in which all these keys have a value."""
    not_null = {name: {"not": {"type": "null"}} for name in names}
    return {"type": "object", "required": list(names), "properties": not_null}


def _or_null(schema: Schema) -> Schema:
    """Also accept null, which the readers treat as a key that was left out."""
    if "type" in schema:
        return schema | {"type": [*schema["type"], "null"]}
    if "enum" in schema:
        return schema | {"enum": [*schema["enum"], None]}
    return {"anyOf": [*schema.get("anyOf", [schema]), {"type": "null"}]}
