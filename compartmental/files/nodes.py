"""A YAML document as a tree in which every value knows its place.

Scalars stay text until a reader asks for a number or a flag, so YAML's own guesses (`NO` as false,
`010` as eight, `1:30` as ninety) never apply.
"""

from __future__ import annotations

import math
import os
from collections import abc
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from compartmental.errors import CompartmentalError, Place, Problems, suggest

MOST_NESTING = 40
MOST_NODES = 2_000_000
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True, slots=True)
class Node:
    """Any value of a document. The `as_` methods raise an error at its place if it is not one."""

    place: Place
    folder: Path
    """The folder that a relative path in this node starts from."""

    @property
    def is_null(self) -> bool:
        return False

    def fail(self, message: str, remedy: str = "") -> NoReturn:
        raise CompartmentalError(message, remedy, self.place)

    def as_scalar(self, what: str) -> Scalar:
        if not isinstance(self, Scalar):
            self.fail(f"{what} must be a single value", "Remove the list or mapping around it.")
        if self.is_null:
            self.fail(f"{what} has no value", "Write one after the colon.")
        return self

    def as_text(self, what: str) -> str:
        return self.as_scalar(what).text.strip()

    def as_path(self, what: str) -> Path:
        written = self.as_text(what).replace("\\", "/")
        return self.folder / os.path.expanduser(written)  # noqa: PTH111 (never raises)

    def as_flag(self, what: str) -> bool:
        flag = _FLAGS.get(self.as_text(what).lower())
        if flag is None:
            self.fail(f"{what} must be true or false", "Write `true` or `false`.")
        return flag

    def as_choice(self, what: str, choices: abc.Collection[str]) -> str:
        text = self.as_text(what)
        if text not in choices:
            self.fail(f"{what} cannot be '{text}'", suggest(text, choices, "choices"))
        return text

    def as_list(self) -> tuple[Node, ...]:
        """The items of a list; any other value is a list of one, and null is empty."""
        if isinstance(self, Sequence):
            return self.items
        return () if self.is_null else (self,)

    def as_mapping(self, what: str) -> Mapping:
        if self.is_null:
            return Mapping(self.place, self.folder, {}, {})
        if not isinstance(self, Mapping):
            self.fail(
                f"{what} must be a mapping of names to values",
                "Write each entry as `name: value`, with a space after the colon.",
            )
        return self

    def as_fields(
        self, what: str, known: abc.Collection[str], problems: Problems | None = None
    ) -> dict[str, Node]:
        """The entries that are not null. Unknown keys go to `problems`, or else are raised."""
        mapping = self.as_mapping(what)
        errors = problems or Problems()
        for key, written in mapping.keys.items():
            if key not in known:
                errors.add(
                    f"unknown key '{key}' in {what}", suggest(key, known, "keys"), written.place
                )
        if problems is None:
            errors.raise_any()
        return {k: node for k, node in mapping.entries.items() if k in known and not node.is_null}

    def plain(self) -> Any:
        """The same value as dictionaries, lists, text and None."""
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class Scalar(Node):
    text: str
    quoted: bool = False
    lines: tuple[str, ...] = ()
    """The source lines after the first, where the value spans several."""

    @property
    def is_null(self) -> bool:
        return not self.quoted and self.text in ("", "~", "null", "Null", "NULL")

    def plain(self) -> str | None:
        return None if self.is_null else self.text

    def place_at(self, offset: int) -> Place:
        """The place of one character of the text."""
        place = self.place
        if not place.line:
            return place
        if not self.lines:
            return Place(place.file, place.line, place.column + self.quoted + offset, place.text)
        # Folding changes only white space, so the other characters can be counted off.
        skip = len("".join(self.text[:offset].split()))
        start = place.column - 1 + self.quoted
        if place.text[place.column - 1 : place.column] in ("|", ">"):
            start = len(place.text)
        for number, line in enumerate((place.text, *self.lines), place.line):
            for column in range(start, len(line)):
                if not line[column].isspace() and (skip := skip - 1) < 0:
                    return Place(place.file, number, column + 1, line)
            start = 0
        return place


@dataclass(frozen=True, slots=True)
class Sequence(Node):
    items: tuple[Node, ...]

    def plain(self) -> list[Any]:
        return [item.plain() for item in self.items]


@dataclass(frozen=True, slots=True)
class Mapping(Node):
    entries: dict[str, Node]
    keys: dict[str, Scalar]

    def plain(self) -> dict[str, Any]:
        return {key: node.plain() for key, node in self.entries.items()}

    def pairs(self) -> list[tuple[Scalar, Node]]:
        return [(self.keys[key], node) for key, node in self.entries.items()]

    def with_entries(self, entries: abc.Mapping[str, Node]) -> Mapping:
        """A copy with these entries added or replaced. A new key has the place of its value."""
        new = {key: Scalar(node.place, node.folder, key) for key, node in entries.items()}
        keys = self.keys | {key: written for key, written in new.items() if key not in self.keys}
        return Mapping(self.place, self.folder, self.entries | dict(entries), keys)

    def without(self, key: str) -> Mapping:
        entries = {other: node for other, node in self.entries.items() if other != key}
        return Mapping(self.place, self.folder, entries, {k: self.keys[k] for k in entries})


def from_python(value: Any, name: str, folder: Path | None = None) -> Node:
    """The tree of nested Python values. Its places are paths of keys, such as `model.events`."""
    home = folder or Path()
    budget = [MOST_NODES]

    def convert(value: Any, place: Place, depth: int) -> Node:
        budget[0] -= 1
        if depth > MOST_NESTING or budget[0] < 0:
            raise CompartmentalError(
                f"the value is over {MOST_NESTING} levels deep or has over {MOST_NODES:,} items",
                "Check that it does not contain itself; read large arrays from a file.",
                Place(name),
            )
        if hasattr(value, "_as_document"):
            value = value._as_document()
        if hasattr(value, "__array__"):
            value = _from_array(value, place)
        if isinstance(value, abc.Mapping):
            keys = {str(key): Scalar(place, home, str(key), True) for key in value}
            entries = {
                str(key): convert(item, Place(f"{place.file}.{key}"), depth + 1)
                for key, item in value.items()
            }
            return Mapping(place, home, entries, keys)
        if isinstance(value, list | tuple | range):
            return Sequence(place, home, tuple(convert(item, place, depth + 1) for item in value))
        if isinstance(value, int) and value.bit_length() > 1024:
            raise CompartmentalError("the number is too large", "Write `.inf` for infinity.", place)
        if isinstance(value, float) and math.isinf(value):
            value = ".inf" if value > 0 else "-.inf"
        return Scalar(place, home, "" if value is None else str(value), value is not None)

    return convert(value, Place(name), 0)


def _from_array(array: Any, place: Place) -> Any:
    """Convert an array to lists, or to a mapping if it has pandas or xarray text labels."""
    if hasattr(array, "iloc"):
        labels, rows = array.index, array.iloc
    elif getattr(array, "dims", ()) and array[array.dims[0]].dtype.kind in "OUT":
        labels, rows = array[array.dims[0]].values, array
    else:
        # A masked array's own list has None where a value is missing.
        values = array if hasattr(array, "filled") else array.__array__()
        # Dates in nanoseconds would be listed as plain numbers.
        return (values.astype("datetime64[s]") if values.dtype.kind == "M" else values).tolist()
    if len(set(map(str, labels))) < len(labels):
        raise CompartmentalError("a label is given twice", "Give each label once.", place)
    return {label: rows[k] for k, label in enumerate(labels)}
