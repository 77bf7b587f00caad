"""Open a model by name or path, in YAML or in any format that a plug-in adds."""

from __future__ import annotations

import os
from pathlib import Path

from compartmental.errors import CompartmentalError, Place, Problems
from compartmental.files.nodes import Node, from_python
from compartmental.files.writing import write_text
from compartmental.plugin.contract import Format
from compartmental.plugin.registry import discover
from compartmental.spec.assembly import assemble
from compartmental.spec.bundled import find
from compartmental.spec.extends import read_layers
from compartmental.spec.model import Model, read_model

ModelLike = Model | str | os.PathLike[str]
_YAML = (".yaml", ".yml")


def load(source: str | os.PathLike[str]) -> Model:
    """Read a model.

    Args:
        source: The name of a bundled model, or the path of a file in YAML or in a format that a
            plug-in adds, such as SBML.

    Returns:
        The checked model.

    Raises:
        CompartmentalError: There is no such model, or it is invalid. The error lists each problem.
    """
    if not isinstance(source, str | os.PathLike):
        raise CompartmentalError(
            f"a model cannot be loaded from {type(source).__name__} {source!r:.40}",
            "Give a name or a path; `Model.from_dict` takes a mapping.",
        )
    if "\n" in str(source):
        raise CompartmentalError("this is text, not a name or a path", "Use `loads` for YAML text.")
    return load_from(os.fspath(source), Path())


def load_from(name: str, folder: Path, place: Place | None = None) -> Model:
    """`load` for a name written in a file: a path is relative to `folder`."""
    path = find(name, folder, place=place)
    document = read_foreign(path)
    if document is None:
        return read_model(path)
    # `advise` is skipped, because its warnings are about mistakes in writing YAML.
    problems = Problems()
    return Model(assemble(read_layers(document, problems), path.stem, problems))


def read_foreign(path: Path) -> Node | None:
    """The model document in a file whose format a plug-in adds, or None for any other file."""
    foreign = _format_of(path)
    if foreign is None:
        return None
    if foreign.read is None:
        raise CompartmentalError(f"{foreign.name} files cannot be read", "Use the YAML original.")
    return from_python(foreign.read(path), str(path), path.parent)


def as_model(model: ModelLike) -> Model:
    return model if isinstance(model, Model) else load(model)


def save_model(model: Model, path: Path) -> None:
    """Write a model in the format that the suffix names."""
    foreign = _format_of(path)
    if path.suffix.lower() in _YAML:
        write_text(path, model.to_yaml())
    elif foreign and foreign.write:
        write_text(path, foreign.write(model))
    else:
        suffixes = [s for each in discover().formats.values() if each.write for s in each.suffixes]
        raise CompartmentalError(
            f"a model cannot be written as '{path.name}'",
            f"End the name in one of: {', '.join([*_YAML, *suffixes])}.",
        )


def _format_of(path: Path) -> Format | None:
    suffix = path.suffix.lower()
    formats = () if suffix in _YAML else discover().formats.values()
    return next((each for each in formats if suffix in each.suffixes), None)
