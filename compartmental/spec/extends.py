"""Find the bases that a model `extends`, and merge one document over another."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path

from compartmental.errors import CompartmentalError, Problems, suggest
from compartmental.expressions.parser import nowhere, parse_rule
from compartmental.files.documents import read_document
from compartmental.files.nodes import Mapping, Node, Scalar, Sequence
from compartmental.schemas.model import SECTIONS
from compartmental.spec.bundled import bundled, find
from compartmental.spec.definition import FORMAT

MOST_BASES = 20
_MOST_LAYERS = 100


def check_format(document: Mapping, known: int = FORMAT) -> None:
    """Refuse a file of a later format before anything else in it is judged."""
    node = document.entries.get("format")
    if node is None or node.is_null:
        return
    text = node.as_text("`format`").removesuffix(".0")
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text) > 0):
        node.fail(f"`format` cannot be '{text}'", f"Write `format: {known}`, or leave it out.")
    if int(text) > known:
        node.fail(
            f"this file is in format {text}, and this version reads up to format {known}",
            "Upgrade compartmental.",
        )


def read_layers(node: Node, problems: Problems, chain: tuple[Path, ...] = ()) -> list[Mapping]:
    """A document's bases and then the document itself, in the order in which they are merged.

    A file that several bases extend is merged only once, before the first of them. Otherwise
    `extends: [seir, sir_vital]` would lay the rules of `sir` over those of `seir`.

    Args:
        node: The document.
        problems: Collects the errors in the text of the files.
        chain: The file of the document, if it has one.
    """
    layers: list[Mapping] = []
    merged: set[Path] = set()

    def visit(node: Node, chain: tuple[Path, ...], is_top: bool) -> None:
        document = node.as_mapping("a model")
        check_format(document)
        links = document.entries["extends"].as_list() if "extends" in document.entries else ()
        for link in links:
            if isinstance(link, Mapping):
                visit(link, chain, is_top=False)
                continue
            path = _base_path(link, chain)
            if is_top or _real(path) not in merged:
                merged.add(_real(path))
                visit(_read_base(path, problems), (*chain, _real(path)), is_top=False)
        if len(layers) >= _MOST_LAYERS:
            node.fail(f"`extends` merges over {_MOST_LAYERS} models", "Combine some of them.")
        layers.append(document if is_top else document.without("name").without("description"))

    visit(node, chain, is_top=True)
    return layers


def _base_path(link: Node, chain: tuple[Path, ...]) -> Path:
    """The file that an entry of `extends` names. `chain` holds the files that led here."""
    name = link.as_text("an entry of `extends`").replace("\\", "/")
    path = find(name, link.folder, place=link.place)
    if _real(path) in chain and name in bundled():
        path = bundled()[name]
    if _real(path) in chain or len(chain) > MOST_BASES:
        route = " -> ".join(file.name for file in (*chain, path))
        why = "in a cycle" if _real(path) in chain else f"past the limit of {MOST_BASES} files"
        link.fail(f"`extends` goes {why}: {route}", "End the chain at a model that stands alone.")
    return path


def _read_base(path: Path, problems: Problems) -> Node:
    """The document in a file of YAML, or of a format that a plug-in adds."""
    from compartmental.loading import read_foreign  # plug-ins depend on this package

    return read_foreign(path) or read_document(path, problems)


def overlay(base: Mapping, top: Mapping, problems: Problems, extending: bool = False) -> Mapping:
    """Sections merge by name, where null removes an entry; any other key replaces the base's."""
    merged = Mapping(top.place, top.folder, dict(base.entries), base.keys | top.keys)
    for key, node in top.entries.items():
        if key not in SECTIONS:
            merged.entries[key] = node
            continue
        # An explicit null removes the base's section; one that is merely left empty adds nothing.
        removed = isinstance(node, Scalar) and node.is_null and (node.text or not node.place.line)
        below = None if removed else base.entries.get(key)
        merged.entries[key] = start = below or Mapping(node.place, node.folder, {}, {})
        with problems.gather():
            old = start.as_mapping(key)
            if key == "reactions" and isinstance(node, Sequence):
                node = _name_rules(node, old, problems)
            merged.entries[key] = _merge(old, node.as_mapping(f"`{key}`"), problems, extending)
    return merged


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def stem(key: str) -> str:
    """The name in a key such as `S[age]`."""
    return key.split("[")[0].strip()


def _merge(base: Mapping, top: Mapping, problems: Problems, extending: bool) -> Mapping:
    pairs = {stem(key.text): (key, node) for key, node in base.pairs()}
    seen: dict[str, Scalar] = {}
    for key, node in top.pairs():
        name = stem(key.text)
        if name in seen:
            lines = f"on line {seen[name].place.line} and on line {key.place.line}"
            problems.add(
                f"'{name}' is given twice" + (f", {lines}" if key.place.line else ""),
                "Give each name once; one entry covers all its strata.",
                key.place,
            )
        elif not node.is_null or not extending:
            pairs[name] = (key, node)
        elif pairs.pop(name, None) is None:
            problems.add(
                f"'{name}' has no value, and the base model has no such entry to remove",
                suggest(name, pairs, "entries"),
                key.place,
            )
        seen[name] = key
    entries = {key.text: node for key, node in pairs.values()}
    return Mapping(top.place, top.folder, entries, {key.text: key for key, _ in pairs.values()})


def _name_rules(rules: Sequence, base: Mapping, problems: Problems) -> Mapping:
    """Name each rule of a list after what it does: `S_to_I`, `to_S`, `from_R`."""
    named = Mapping(rules.place, rules.folder, {}, {})
    uses = Counter(stem(key) for key in base.entries)
    for item in rules.items:
        if isinstance(item, Mapping):
            for key, node in item.pairs():
                if key.text in named.keys:
                    problems.add(f"'{key.text}' is given twice", "Rename one.", key.place)
                named.keys[key.text] = key
                named.entries[key.text] = node
            continue
        try:
            sides = parse_rule(item.as_text("a rule").partition("@")[0] + "@ 0", nowhere)[:2]
            left, right = ("_".join(term.compartment.name for term in side) for side in sides)
            plain = f"from_{left}" if not right else f"{left}_to_{right}" if left else f"to_{right}"
        except CompartmentalError:
            plain = "reaction"  # the error is reported, with its place, when the rule is read
        name = plain
        while uses[name]:
            uses[plain] += 1
            name = f"{plain}_{uses[plain]}"
        uses[name] += 1
        named.keys[name] = Scalar(item.place, item.folder, name)
        named.entries[name] = item
    return named
