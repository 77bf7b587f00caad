"""The immutable `Model` that users hold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np

from compartmental.errors import CompartmentalError, Problems
from compartmental.files import nodes
from compartmental.files.documents import parse_document, read_document, to_yaml
from compartmental.files.nodes import Node, from_python
from compartmental.spec import changes
from compartmental.spec.advice import advise
from compartmental.spec.advice.changes import advise_on_extension, advise_on_values
from compartmental.spec.assembly import assemble
from compartmental.spec.capacities import refuse_capacities_with_stages
from compartmental.spec.definition import Definition
from compartmental.spec.equations import equations_latex
from compartmental.spec.expansion import expanded
from compartmental.spec.extends import read_layers
from compartmental.spec.row_cells import is_column
from compartmental.spec.values import Values
from compartmental.spec.writing import rule_text, to_dict


class Model:
    """A checked model with its bases merged and its data files read. It never changes.

    Get one from `load`, `loads` or `Model.from_dict`.
    """

    _definition: Definition

    def __init__(self, definition: Definition) -> None:
        self.__dict__["_definition"] = definition

    @classmethod
    def from_dict(cls, mapping: Mapping[str, Any]) -> Model:
        """The model that a file with this content would give.

        Args:
            mapping: The sections of a model file. Values may be NumPy, pandas or xarray arrays,
                and `extends` may hold a `Model` or a mapping.

        Returns:
            The checked model.

        Raises:
            CompartmentalError: The model is invalid. The error lists each problem.
        """
        return build_model(from_python(mapping, "model"), "model", Problems())

    def to_dict(self) -> dict[str, Any]:
        """The model as plain Python values.

        Returns:
            The content of a model file that needs no other file, as `from_dict` takes it.
        """
        return to_dict(self._definition, pack=False)

    def to_yaml(self) -> str:
        """The model as YAML.

        Returns:
            The text of a model file that needs no other file, as `loads` takes it.
        """
        return self._yaml

    def with_values(self, /, **values: Any) -> Model:
        """Change parameters or initial counts. What is defined from them follows.

        Args:
            **values: Each name, or stratum such as `S[child]`, with its value in any form that a
                model file allows: a number, a formula, a date, an array or a table over time.
                A key such as `beta(21)` sets the value that a table has at time 21.

        Returns:
            A new model.

        Raises:
            CompartmentalError: A name is unknown, or a value is not allowed.
        """
        return set_values(self, _as_nodes(values))

    @property
    def name(self) -> str:
        """The model's `name`, or else that of its file."""
        return self._definition.name

    @property
    def description(self) -> str:
        """The model's `description`, which may be empty."""
        return self._definition.description

    @property
    def until(self) -> float | None:
        """The default horizon."""
        return self._definition.until

    @property
    def start(self) -> date | None:
        """The date of time 0, if the model has a calendar. Its unit of time is then the day."""
        return self._definition.start

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments that count as infected."""
        return self._definition.infected

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:
        """The labels of each dimension, and the compartments of each group."""
        return MappingProxyType({n: d.labels for n, d in self._definition.dimensions.items()})

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of each parameter at time 0: a float, or an array over its strata."""
        return self._shown(name for name in self._definition.parameters if not is_column(name))

    @property
    def compartments(self) -> Mapping[str, Any]:
        """The initial count of each compartment: a float, or an array over its strata."""
        return self._shown(self._definition.compartments)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables."""
        return tuple(self._definition.variables)

    @property
    def reactions(self) -> Mapping[str, str]:
        """The rule of each reaction."""
        return MappingProxyType({n: rule_text(r) for n, r in self._definition.reactions.items()})

    @cached_property
    def _yaml(self) -> str:
        return to_yaml(self._as_document())

    @cached_property
    def _constants(self) -> Values:
        return Values.constants(self._definition)

    def _shown(self, names: Iterable[str]) -> Mapping[str, Any]:
        values = {name: self._constants[name] for name in names}
        shown = _FilledOnDemand(values)
        is_sparse = any(map(self._constants.pattern_of, values))
        return MappingProxyType(shown if is_sparse else dict(shown))

    def _as_document(self) -> dict[str, Any]:
        """What `from_python` reads in place of a model, as under `extends`."""
        return to_dict(self._definition)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Model never changes; `with_values` gives a new one")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._definition,)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return False
        return self is other or self._as_document() == other._as_document()

    def __hash__(self) -> int:
        return hash((self.name, *self._definition.compartments))

    def _repr_latex_(self) -> str:
        return f"$${equations_latex(self._definition)}$$"

    def __repr__(self) -> str:
        compartments = ", ".join(self._definition.compartments)
        return f"<Model {self.name}: {compartments}; {len(self._definition.reactions)} reactions>"


class _FilledOnDemand(Mapping[str, Any]):
    """Floats and read-only arrays by name. A sparse array is filled out only if it is asked for."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values

    def __getitem__(self, name: str) -> Any:
        array = np.asarray(self._values[name])[..., 0]
        array.flags.writeable = False
        return array if array.ndim else float(array)

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def definition_of(model: Model) -> Definition:
    """The inside of a model, for the rest of this package."""
    return model._definition


def constants_of(model: Model) -> Values:
    """The values of a model's parameters and initial counts, with sparse ones not filled out."""
    return model._constants


def loads(text: str) -> Model:
    """Read a model from YAML text.

    Args:
        text: What a model file would hold. Paths in it are relative to the working directory.

    Returns:
        The checked model.

    Raises:
        CompartmentalError: The model is invalid. The error lists each problem.
    """
    if not isinstance(text, str):
        raise CompartmentalError(
            f"`loads` takes YAML text, not {type(text).__name__}",
            "Use `load` for a file, and `Model.from_dict` for a mapping.",
        )
    problems = Problems()
    return build_model(parse_document(text, "<text>", Path(), problems), "model", problems)


def read_model(path: Path) -> Model:
    """The model in a YAML file."""
    problems = Problems()
    return build_model(read_document(path, problems), path.stem, problems, (path.resolve(),))


def stored_model(text: str) -> Model:
    """The model that a result holds. It has been run, so it is not checked for advice again."""
    problems = Problems()
    document = parse_document(text, "<text>", Path(), problems)
    return Model(assemble(read_layers(document, problems), "model", problems))


def set_values(model: Model, values: Mapping[str, Node]) -> Model:
    """`with_values` for values from a document, so that errors have their place."""
    if not values:
        return model
    definition = changes.with_values(model._definition, values)
    advise_on_values(model._definition, definition, values)
    return Model(definition)


def with_trial_values(model: Model, values: Mapping[str, Any]) -> Model:
    """`with_values` without its warnings, for values that the program chooses and not the user."""
    return Model(changes.with_values(model._definition, _as_nodes(values))) if values else model


def _as_nodes(values: Mapping[str, Any]) -> dict[str, Node]:
    return {key: from_python(value, f"set {key}") for key, value in values.items()}


def extend(model: Model, sections: Node) -> Model:
    """The model with more sections merged over it, as `extends` merges them."""
    problems = Problems()
    base = from_python(model, model.name).as_mapping("a model")
    added = read_layers(sections.as_mapping("the changes"), problems)
    return _model_of_layers([base, *added], model.name, problems)


def build_model(
    document: Node, name: str, problems: Problems, chain: tuple[Path, ...] = ()
) -> Model:
    """The model of a document. `chain` holds its file, if it has one."""
    return _model_of_layers(read_layers(document, problems, chain), name, problems)


def _model_of_layers(layers: list[nodes.Mapping], name: str, problems: Problems) -> Model:
    definition = assemble(layers, name, problems)
    plain = expanded(definition)
    if plain.stages:
        refuse_capacities_with_stages(Values.constants(plain))
    advise(plain)
    advise_on_extension(layers, plain)
    return Model(definition)
