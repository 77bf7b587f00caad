"""Merge a model over the one that it extends."""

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


def flatten(node: Node, problems: Problems, chain: tuple[Path, ...] = ()) -> Mapping:
    """The document with its bases merged in. `chain` holds the files that led here."""
    document = node.as_mapping("a model")
    check_format(document)
    link = document.entries.get("extends")
    if link is None or link.is_null:
        return overlay(Mapping(node.place, node.folder, {}, {}), document, problems)
    name = link.as_text("`extends`").replace("\\", "/")
    path = find(name, link.folder, place=link.place)
    if _real(path) in chain and name in bundled():
        path = bundled()[name]
    if _real(path) in chain or len(chain) > MOST_BASES:
        route = " -> ".join(file.name for file in (*chain, path))
        why = "in a cycle" if _real(path) in chain else f"past the limit of {MOST_BASES} files"
        link.fail(f"`extends` goes {why}: {route}", "End the chain at a model that stands alone.")
    base = flatten(read_document(path, problems), problems, (*chain, _real(path)))
    for own in ("name", "description"):
        base.entries.pop(own, None)
        base.keys.pop(own, None)
    return overlay(base, document, problems, extending=True)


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
                named.keys[key.text], named.entries[key.text] = key, node
            continue
        try:
            sides = parse_rule(item.as_text("a rule").partition("@")[0] + "@ 0", nowhere)[:2]
            left, right = ("_".join(term.compartment.name for term in side) for side in sides)
            plain = f"from_{left}" if not right else f"{left}_to_{right}" if left else f"to_{right}"
        except CompartmentalError:
            plain = "reaction"  # the fault is reported, with its place, when the rule is read
        name = plain
        while uses[name]:
            uses[plain] += 1
            name = f"{plain}_{uses[plain]}"
        uses[name] += 1
        named.keys[name], named.entries[name] = Scalar(item.place, item.folder, name), item
    return named
