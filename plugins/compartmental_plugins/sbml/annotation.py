"""An annotation that stores the parts of a model for which SBML has no element."""

from __future__ import annotations

import math
from typing import Any
from xml.sax.saxutils import quoteattr

from compartmental_plugins.sbml.document import SbmlFile

NAMESPACE = "urn:compartmental:1"


def annotate(element: Any, **attributes: str) -> None:
    written = "".join(f" {key}={quoteattr(value)}" for key, value in attributes.items() if value)
    element.setAnnotation(f'<annotation><compartmental xmlns="{NAMESPACE}"{written}/></annotation>')


def _find(element: Any) -> Any:
    annotation = element.getAnnotation()
    count = 0 if annotation is None else annotation.getNumChildren()
    children = (annotation.getChild(k) for k in range(count))
    return next((child for child in children if child.getURI() == NAMESPACE), None)


def is_ours(element: Any) -> bool:
    """Whether the exporter wrote this element."""
    return _find(element) is not None


def attribute(element: Any, key: str) -> str:
    """The value that the exporter stored on an element under this key, or ''."""
    return str(_find(element).getAttrValue(key)) if is_ours(element) else ""


def listed_species(source: SbmlFile, key: str) -> list[str]:
    model = source.document.getModel()
    ids = attribute(model, key).split()
    for name in set(ids) - {species.getId() for species in model.getListOfSpecies()}:
        source.fail(model, f"the annotation's `{key}` names '{name}', which is not a species")
    return ids


def horizon(source: SbmlFile) -> float | None:
    model = source.document.getModel()
    text = attribute(model, "until")
    try:
        until = float(text) if text else None
    except ValueError:
        until = math.nan
    if until is not None and not 0 < until < math.inf:
        source.fail(model, f"the annotation's `until` cannot be '{text}'", "Give a positive time.")
    return until
