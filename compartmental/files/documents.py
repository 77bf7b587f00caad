"""Parse YAML text into a tree of nodes, with limits on size and messages for common mistakes."""

from __future__ import annotations

import gc
import io
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from compartmental.errors import CompartmentalError, Place, Problems
from compartmental.files.nodes import MOST_NESTING, MOST_NODES, Mapping, Node, Scalar, Sequence
from compartmental.files.text import decode, read_bytes, tidy

MOST_BYTES = 16 * 2**20
_LONG_ROW = 20
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "null", "seq", "map")
}
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def read_document(path: Path, problems: Problems) -> Node:
    """Read a YAML file.

    Errors that leave the rest readable, such as a repeated key, are added to `problems`. Others
    are raised.
    """
    text = decode(read_bytes(path, MOST_BYTES), str(path))
    return parse_document(text, str(path), path.parent, problems)


def parse_document(text: str, name: str, folder: Path, problems: Problems) -> Node:
    """As `read_document`, for text that is already in memory."""
    if len(text) > MOST_BYTES:
        raise CompartmentalError(
            f"the text is larger than the limit of {MOST_BYTES // 2**20} MB",
            "Move large arrays to CSV files.",
            Place(name),
        )
    # The garbage collector doubles the time to build a large tree, which has no cycles to find.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return _Composer(tidy(text), name, folder, problems).document()
    finally:
        if was_collecting:
            gc.enable()


def to_yaml(data: Any) -> str:
    """Write dictionaries and lists as YAML, with a line for each entry and for each flat list."""
    dumper = _Dumper(stream := io.StringIO())
    dumper.open()
    dumper.represent(data)
    dumper.close()
    return re.sub(rf"{dumper.mark}(\d+)", lambda row: dumper.rows[int(row[1])], stream.getvalue())


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """A dumper that is fast on long rows of numbers.

    PyYAML is slow for each value, so such a row is formatted separately. The dumper writes a
    placeholder, which `to_yaml` replaces.
    """

    def __init__(self, stream: io.StringIO) -> None:
        super().__init__(stream, sort_keys=False, allow_unicode=True, width=10_000)
        self.mark = f"row{secrets.token_hex(16)}_"
        self.rows: list[str] = []

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_list(self, data: Any) -> Any:
        if len(data) > _LONG_ROW and set(map(type, data)) <= {int, float}:
            row = re.sub(r"inf|nan", r".\g<0>", repr(data))
            # YAML 1.1 accepts an exponent only after a decimal point.
            self.rows.append(re.sub(r"(?<=[ [-])(\d)e", r"\1.0e", row) if "e" in row else row)
            return self.represent_str(f"{self.mark}{len(self.rows) - 1}")
        flat = not any(isinstance(item, list | dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=flat)


_Dumper.add_representer(list, _Dumper.represent_list)


class _Composer:
    """Builds the tree of nodes from PyYAML's parser events."""

    def __init__(self, text: str, name: str, folder: Path, problems: Problems) -> None:
        self.name = name
        self.folder = folder
        self.problems = problems
        self.lines = text.split("\n")
        self.anchors: dict[str, tuple[Node, int, int]] = {}
        self.count = self.deepest = 0
        self._check_characters()
        self.events: Iterator[Any] = yaml.parse("\n".join(self.lines), Loader=_LOADER)

    def _check_characters(self) -> None:
        indents = [line[: len(line) - len(line.lstrip())] for line in self.lines if line.strip()]
        mixed = any(" " in indent for indent in indents)
        for number, line in enumerate(self.lines):
            if odd := _UNPRINTABLE.search(line):
                raise CompartmentalError(
                    f"the line holds the control character U+{ord(odd[0]):04X}",
                    "Delete it, and save the file as UTF-8.",
                    Place(self.name, number + 1, odd.start() + 1),
                )
            content = line.lstrip()
            if mixed and content[:1] not in ("", "#") and "\t" in line[: -len(content)]:
                raise CompartmentalError(
                    "this line is indented with a tab, and others with spaces",
                    "Indent with spaces only.",
                    self._place(number, 0),
                )
            if "\t" in line:
                self.lines[number] = line.replace("\t", " ")

    def _place(self, line: int, column: int) -> Place:
        line = min(line, len(self.lines) - 1)
        return Place(self.name, line + 1, column + 1, self.lines[line])

    def document(self) -> Node:
        nodes = []
        try:
            for event in self.events:
                if isinstance(event, yaml.DocumentStartEvent):
                    nodes.append(self._node(next(self.events), 0))
                    if nodes[-1].is_null:
                        nodes.pop()
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except (yaml.YAMLError, ValueError, OverflowError) as error:
            raise CompartmentalError(
                f"this is not valid YAML: {error}", "Check its quoted text.", Place(self.name)
            ) from None
        if not nodes:
            raise CompartmentalError(
                "the file is empty", "Check that it was saved.", Place(self.name, 1, 1)
            )
        if len(nodes) > 1:
            nodes[1].fail("a second YAML document starts here", "Remove the `---` above it.")
        return nodes[0]

    def _node(self, event: Any, depth: int) -> Node:
        place = self._place(event.start_mark.line, event.start_mark.column)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise CompartmentalError(
                    f"the alias *{event.anchor} has no finished anchor before it",
                    "Define the anchor first, or quote a value that starts with `*`.",
                    place,
                )
            node, size, height = self.anchors[event.anchor or ""]
            self._grow(size, depth + height, place)
            return node
        if event.tag not in _PLAIN_TAGS:
            raise CompartmentalError(
                f"the YAML tag '{event.tag}' is not allowed", "Write a plain value.", place
            )
        before = self.count
        outer = self.deepest
        self.deepest = depth
        self._grow(1, depth, place)
        if isinstance(event, yaml.ScalarEvent):
            more = self.lines[place.line : event.end_mark.line + 1] if event.end_mark else []
            node = Scalar(place, self.folder, event.value, bool(event.style), tuple(more))
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Sequence(place, self.folder, tuple(self._children(depth)))
        else:
            node = self._mapping(list(self._children(depth)), place, event.flow_style)
        if event.anchor:
            self.anchors[event.anchor] = (node, self.count - before, self.deepest - depth)
        self.deepest = max(self.deepest, outer)
        return node

    def _grow(self, size: int, depth: int, place: Place) -> None:
        self.count += size
        self.deepest = max(self.deepest, depth)
        if depth > MOST_NESTING:
            raise _too_deep(place)
        if self.count > MOST_NODES:
            raise CompartmentalError(
                f"with its aliases expanded, the file passes the limit of {MOST_NODES:,} values",
                "Use fewer aliases, and move large arrays to CSV files.",
                place,
            )

    def _children(self, depth: int) -> Iterator[Node]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield self._word(event, depth + 1) or self._node(event, depth + 1)

    def _word(self, event: Any, depth: int) -> Scalar | None:
        """The fast path for nearly every node of a large file: an unquoted value on one line."""
        if type(event) is not yaml.ScalarEvent or event.tag or event.anchor or event.style:
            return None
        start: Any = event.start_mark
        text, line = event.value, start.line
        if not text or " " in text or "\n" in text:
            return None
        place = Place(self.name, line + 1, start.column + 1, self.lines[line])
        self._grow(1, depth, place)
        return Scalar(place, self.folder, text)

    def _mapping(self, children: list[Node], place: Place, inline: bool) -> Mapping:
        mapping = Mapping(place, self.folder, {}, {})
        inherited: list[Mapping] = []
        last = ""
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, Scalar):
                key.fail("a key must be a name", "Put quotes around a key that starts with [ or {.")
            text = key.text.strip()
            if text == "<<" and not key.quoted:
                inherited += [item.as_mapping("what `<<` merges") for item in value.as_list()]
            elif inline and isinstance(value, Scalar) and value.is_null and _is_cut(last, text):
                key.fail(
                    f"the comma ends the value '{last}' and makes '{text}' a key",
                    "Write a decimal point, not a decimal comma; quote a formula that has commas.",
                )
            elif text in mapping.keys:
                self.problems.add(
                    f"'{text}' is given twice, on line {mapping.keys[text].place.line} "
                    f"and on line {key.place.line}",
                    "Remove or rename one of them.",
                    key.place,
                )
            else:
                mapping.keys[text], mapping.entries[text] = key, value
            last = value.text if isinstance(value, Scalar) else ""
        for base in inherited:
            for text, key in base.keys.items():
                mapping.keys.setdefault(text, key)
                mapping.entries.setdefault(text, base.entries[text])
        return mapping

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> CompartmentalError:
        mark, context = error.problem_mark, error.context or ""
        if "simple key" in context or "quoted scalar" in context:
            mark = error.context_mark
        place = self._place(mark.line, mark.column) if mark else Place(self.name)
        remedy = "Check the indentation, and that each `name: value` has a space after its colon."
        if "nesting" in (error.problem or ""):
            return _too_deep(place)
        if place.text.lstrip().startswith("```"):
            remedy = "Delete the ``` lines, which belong to the page that this was copied from."
        elif "flow" in context:
            opened = error.context_mark.line + 1 if error.context_mark else place.line
            remedy = (
                f"Close the bracket opened on line {opened}. Inside {{...}} or [...], put quotes "
                'around anything that holds brackets or commas, as in "S[child]".'
            )
        elif "quoted scalar" in context:
            remedy = "Close the quote; write a path with / or in 'single quotes'."
        elif "mapping values" in (error.problem or ""):
            remedy += " Put quotes around a value that holds a colon."
        return CompartmentalError(f"this is not valid YAML: {error.problem}", remedy, place)


def _too_deep(place: Place) -> CompartmentalError:
    return CompartmentalError(
        f"values are nested beyond the limit of {MOST_NESTING} levels",
        "Look for brackets that are never closed.",
        place,
    )


def _is_cut(value: str, key: str) -> bool:
    """Whether a comma inside {...} has split one number or formula into a value and a key."""
    return value.count("(") > value.count(")") or (value[-1:].isdigit() and key[:1].isdigit())
