"""Open a study or a fit, and read the keys that mean the same in both."""

from __future__ import annotations

import os
from collections import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from compartmental.errors import CompartmentalError, Place, Problems
from compartmental.files.documents import MOST_BYTES, parse_document, to_yaml
from compartmental.files.nodes import Mapping, Node, from_python
from compartmental.files.text import decode, read_bytes
from compartmental.loading import load_from
from compartmental.plugin.contract import Backend
from compartmental.plugin.registry import Registry
from compartmental.spec.bundled import bundled, find
from compartmental.spec.model import Model, build_model, read_model

Source = str | os.PathLike[str] | abc.Mapping[str, Any]


@dataclass(frozen=True)
class Opened:
    document: Mapping
    name: str
    """The name of the file, which is used if the document has no `name`."""
    text: str
    path: Path | None
    read_model: Callable[[], Model] | None = None
    """Replaces the reading of the key `model`, so that many fits can share one."""

    def model(self) -> Model:
        """Read the key `model`: a bundled name, a path, or a model written in place."""
        if self.read_model:
            return self.read_model()
        node = self.document.entries["model"]
        if isinstance(node, Mapping):
            return build_model(node, "model", Problems())
        name = node.as_text("`model`").replace("\\", "/")
        if self.path and find(name, node.folder, place=node.place).samefile(self.path):
            if name not in bundled():
                node.fail("the file names itself as its model", "Name the model's own file.")
            return read_model(bundled()[name])
        return load_from(name, node.folder, node.place)


def open_source(
    source: Source, kind: str, locate: Callable[[str], Path], problems: Problems
) -> Opened:
    """`kind` is 'study' or 'fit', and `locate` gives the file that a name stands for."""
    if isinstance(source, abc.Mapping):
        document = from_python(source, kind).as_mapping(f"a {kind}")
        return Opened(document, kind, to_yaml(document.plain()), None)
    if not isinstance(source, str | os.PathLike) or "\n" in str(source):
        raise CompartmentalError(
            f"a {kind} cannot be read from {type(source).__name__} {source!r:.40}",
            f"Give the path of a {kind} file, or a mapping with the same content.",
        )
    path = locate(os.fspath(source))
    text = decode(read_bytes(path, MOST_BYTES), str(path))
    document = parse_document(text, str(path), path.parent, problems).as_mapping(f"a {kind}")
    return Opened(document, path.stem, text, path)


def named_backend(node: Node, registry: Registry) -> Backend:
    try:
        return registry.backend(node.as_text("a backend"))
    except CompartmentalError as error:
        raise placed(error, node.place) from None


def placed(error: CompartmentalError, place: Place) -> CompartmentalError:
    """The error, with `place` for each of its problems that has none."""
    error.problems = tuple(replace(each, place=each.place or place) for each in error.problems)
    return error


def require_keys(
    node: Node, fields: dict[str, Node], keys: tuple[str, ...], what: str, example: str
) -> None:
    if missing := [f"`{key}`" for key in keys if key not in fields]:
        node.fail(f"{what} needs {' and '.join(missing)}", f"Write it like `{example}`.")
