"""Merge the layers of a model, which are its bases and its own file, into one `Definition`."""

from __future__ import annotations

from compartmental.errors import CompartmentalError, Problems
from compartmental.files.nodes import Mapping
from compartmental.spec.definition import Definition
from compartmental.spec.extends import overlay
from compartmental.spec.reading import read_definition
from compartmental.spec.stratify import check_shares, stratified, with_hints


def assemble(layers: list[Mapping], name: str, problems: Problems) -> Definition:
    """Read the layers that `read_layers` gives. `name` is used if the last one has no `name`."""
    document = Mapping(layers[0].place, layers[0].folder, {}, {})
    steps = []
    for position, layer in enumerate(layers):
        if "stratify" in layer.entries and not layer.entries["stratify"].is_null:
            document, layer, own_steps = stratified(document, layer, problems)
            steps += own_steps
        document = overlay(document, layer, problems, extending=position > 0)
    if not steps:
        return read_definition(document, name, problems)
    try:
        definition = read_definition(document, name, problems)
    except CompartmentalError as error:
        raise with_hints(error, steps) from None
    check_shares(definition, steps)
    return definition
