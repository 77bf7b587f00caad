"""Read the entries of `stratify`, and what the file's own sections change afterwards."""

from __future__ import annotations

from dataclasses import dataclass, field

from compartmental.errors import Place, Problems, suggest
from compartmental.expressions.parser import binder, parse_filtered_key
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.schemas.model import SECTIONS, STRATIFY_KEYS, STRATIFY_SETTINGS
from compartmental.spec.definition import Definition
from compartmental.spec.extends import stem
from compartmental.spec.groups import read_compartments


@dataclass(frozen=True)
class Stratification:
    """One entry of `stratify`."""

    dimension: str
    members: frozenset[str]
    """The compartments that gain the dimension."""
    is_partial: bool
    """Whether the entry has `only`."""
    split: str
    """The parameter that holds the shares of the initial counts."""
    entry: str
    """The parameter that holds the shares of births and other inflows."""
    mixing: str
    """The parameter that holds the mixing matrix, or "" for homogeneous mixing."""
    place: Place


@dataclass
class OwnEntries:
    """The entries of the file that has `stratify`. They are merged afterwards."""

    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The dimensions in the key of each parameter, compartment and variable that it gives."""
    names: dict[str, set[str]] = field(default_factory=dict)
    """For each section, the names that it gives or removes."""
    taken: set[str] = field(default_factory=set)
    """All the names in use in the file and its bases."""

    def replaces(self, section: str, name: str) -> bool:
        return name in self.names.get(section, ())

    def claim(self, name: str) -> str:
        """A name that is not in use: this one, with underscores added if need be."""
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name


def section_of(document: Mapping, name: str) -> list[tuple[Scalar, Node]]:
    """The entries of a section. Rules in a list are left out, unless they have names."""
    written = document.entries[name].as_list() if name in document.entries else ()
    return [pair for each in written if isinstance(each, Mapping) for pair in each.pairs()]


def read_own_entries(layer: Mapping, base: Mapping, definition: Definition) -> OwnEntries:
    own = OwnEntries(taken=set(definition.dimensions))
    for section in SECTIONS:
        pairs = section_of(layer, section)
        own.names[section] = {stem(key.text) for key, _ in pairs}
        own.taken |= own.names[section] | {stem(key.text) for key, _ in section_of(base, section)}
        if section not in ("parameters", "compartments", "variables"):
            continue
        for key in (key for key, node in pairs if not node.is_null):
            ref, _ = parse_filtered_key(key.text, key.place_at, definition.start)
            loops = [(binder(subscript), subscript.text) for subscript in ref.subscripts]
            own.dimensions[ref.name] = tuple(loop.dimension if loop else x for loop, x in loops)
    return own


def declared_dimension(name: str, node: Node, problems: Problems) -> Node | None:
    """The part of an entry that declares its dimension, or None if it only names one."""
    if not isinstance(node, Mapping):
        return None if node.is_null else node
    node.as_fields(f"`stratify` by '{name}'", STRATIFY_KEYS, problems)
    for key in node.keys:
        if key in STRATIFY_SETTINGS or key not in STRATIFY_KEYS:
            node = node.without(key)
    return node if node.entries else None


def read_stratification(
    key: Scalar, node: Node, definition: Definition, own: OwnEntries
) -> tuple[Stratification, dict[str, Node]]:
    """One entry, and the value of each parameter that it adds."""
    name = key.text.strip()
    dimension = definition.dimensions.get(name)
    if dimension is None or dimension.group:
        key.fail(
            f"`stratify` needs the labels of '{name}'",
            f"Write `{name}: {{labels: [child, adult]}}`, or declare it under `dimensions`.",
        )
    entries = node.entries if isinstance(node, Mapping) else {}
    fields = {word: each for word, each in entries.items() if not each.is_null}
    members = _members(name, fields.get("only"), key, definition)
    equal = Scalar(key.place, key.folder, f"1 / {len(dimension.labels)}")
    split = own.claim(f"{name}_split")
    entry = own.claim(f"{name}_entry") if "entry" in fields else split
    added = {f"{split}[{name}]": _shares(name, fields.get("split", equal), own)}
    if "entry" in fields:
        added[f"{entry}[{name}]"] = _shares(name, fields["entry"], own)
    mixing = ""
    if isinstance(matrix := fields.get("mixing"), Scalar):
        mixing = _matrix_name(name, matrix, definition, own)
    elif matrix is not None:
        mixing = own.claim(f"{name}_mixing")
        added[f"{mixing}[{name}, {name}]"] = matrix
    return Stratification(name, members, "only" in fields, split, entry, mixing, key.place), added


def _members(name: str, only: Node | None, key: Scalar, definition: Definition) -> frozenset[str]:
    members = tuple(definition.compartments)
    if only is not None:
        problems = Problems()
        members = read_compartments("only", only, definition, members, problems)
        problems.raise_any()
        if not members:
            only.fail("`only` lists no compartments", "List those that gain the dimension.")
    for member in members:
        if name in definition.compartments[member].dimensions:
            key.fail(
                f"'{member}' has the dimension '{name}' already",
                "Use another dimension, or list the other compartments under `only`.",
            )
    return frozenset(members)


def _shares(name: str, node: Node, own: OwnEntries) -> Node:
    """The value of `split` or `entry`, in which a parameter's name stands for all its strata."""
    if isinstance(node, Scalar) and own.dimensions.get(node.text.strip()) == (name,):
        return Scalar(node.place, node.folder, f"{node.text.strip()}[{name}]")
    return node


def _matrix_name(name: str, node: Scalar, definition: Definition, own: OwnEntries) -> str:
    matrix = node.text.strip()
    known = {each: q.dimensions for each, q in definition.parameters.items()} | own.dimensions
    if known.get(matrix) != (name, name):
        remedy = f"Add `{matrix}[{name}, {name}]` to `parameters`, or write the rows here."
        matrices = [each for each, dimensions in known.items() if dimensions == (name, name)]
        if matrices and matrix not in known:
            remedy = suggest(matrix, matrices, "matrices")
        node.fail(f"`mixing` needs a parameter over '{name}' twice, and '{matrix}' is not", remedy)
    return matrix
