"""The typed options of a backend, and the check that they pass on the way in."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import Field, dataclass, field, fields
from datetime import date
from functools import cache
from types import UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

from compartmental.errors import CompartmentalError, Problems, suggest
from compartmental.files.nodes import Mapping as MappingNode
from compartmental.files.nodes import Node
from compartmental.files.nodes import Sequence as SequenceNode
from compartmental.schemas.options import option_fields, option_range
from compartmental.spec.calendar import to_time
from compartmental.spec.numbers import read_number

T = TypeVar("T")
O = TypeVar("O", bound="Options")  # noqa: E741
_TIMES = ("until", "times")
"""The options that may be dates."""


def option(
    default: T,
    help: str,
    *,
    least: float | None = None,
    above: float | None = None,
    most: float | None = None,
) -> T:
    """Declare a field of an options class.

    Args:
        default: Its value if the user gives none.
        help: One line for `compartmental list`.
        least, above, most: The range of a number.

    Returns:
        The field.
    """
    limits = {"least": least, "above": above, "most": most}
    return field(default=default, metadata={"help": help, **limits})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of every options class, which must be a frozen dataclass."""


@dataclass(frozen=True, kw_only=True)
class TimeOptions(Options):
    """For backends with output over time."""

    until: float | None = option(None, "The horizon; by default the model's `until`.", above=0)
    step: float | None = option(None, "The spacing of the output.", above=0)
    times: list[float] | None = option(None, "The output times, instead of `step`.")
    max_memory: float | None = option(None, "GB allowed; by default half the machine's.", above=0)


@dataclass(frozen=True, kw_only=True)
class PathOptions(TimeOptions):
    """For backends that give paths."""

    record: Literal["paths", "summary"] = option("paths", "`summary` keeps per-run values alone.")
    threads: int | None = option(None, "Threads; by default one for each core.", least=1, most=4096)


@dataclass(frozen=True, kw_only=True)
class EnsembleOptions(PathOptions):
    """For backends that give random paths. A backend always finds `seed` set."""

    runs: int = option(1, "The number of runs.", least=1, most=2**53)
    seed: int | None = option(None, "The seed; by default a fresh one.", least=0, most=2**63 - 1)
    first_run: int = option(0, "The number of the first run, to split up.", least=0, most=2**53)


def without_dates(values: Mapping[str, Any], start: date | None) -> dict[str, Any]:
    """Options from Python, with each date among the times as the days since `start`."""

    def convert(value: Any, name: str) -> Any:
        if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
            return [
                convert(item, name) for item in np.asarray(value, getattr(value, "dtype", object))
            ]
        value = getattr(value, "values", value)[()] if hasattr(value, "dims") else value
        is_date = isinstance(value, date | np.datetime64)
        is_date |= isinstance(value, str) and re.match(r"\s*\d{4}-\d", value) is not None
        return to_time(value, start, f"the option '{name}'") if is_date else value

    return {name: convert(v, name) if name in _TIMES else v for name, v in values.items()}


def build_options(kind: type[O], values: Mapping[str, Any], backend: str) -> O:
    """Check names, types and ranges, reporting every error at once."""
    known, problems, checked = {f.name: f for f in fields(kind)}, Problems(), {}
    hints = option_types(cast(Any, kind))
    for name, value in values.items():
        if name not in known:
            problems.add(f"'{backend}' has no option '{name}'", suggest(name, known, "options"))
            continue
        with problems.gather():
            checked[name] = _checked(known[name], hints[name], value)
    for name, declared in option_fields(cast(Any, kind)).items():
        if declared.required and name not in values:
            problems.add(f"'{backend}' needs the option '{name}'", declared.description)
    problems.raise_any()
    return kind(**checked)


def options_from_nodes(
    kind: type[Options], nodes: Mapping[str, Node], start: date | None = None
) -> dict[str, Any]:
    """Values for `build_options` from a document, with each error at its place. `start` is the
    date of time 0."""
    known, problems, values = {f.name: f for f in fields(kind)}, Problems(), {}
    hints = option_types(cast(Any, kind))
    for name, node in nodes.items():
        if name not in known:
            problems.add(f"unknown option '{name}'", suggest(name, known, "options"), node.place)
            continue
        try:
            value = _read(node, hints[name], name, start if name in _TIMES else None)
            values[name] = _checked(known[name], hints[name], value)
        except CompartmentalError as error:
            for problem in error.problems:
                problems.add(problem.message, problem.remedy, problem.place or node.place)
    problems.raise_any()
    return values


def _read(node: Node, hint: Any, name: str, start: date | None) -> Any:
    """Scalars are text, and the type that is wanted says how to read them."""
    choices = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    kinds = {get_origin(choice) or choice: get_args(choice) for choice in choices}
    what = f"the option '{name}'"
    if node.is_null:
        return None
    if isinstance(node, MappingNode):
        item = (kinds.get(dict) or kinds.get(Mapping) or (str, Any))[1]
        return {key: _read(entry, item, name, start) for key, entry in node.entries.items()}
    listed = kinds.get(list) or kinds.get(Sequence)
    if isinstance(node, SequenceNode) or (listed and not {int, float, str} & set(kinds)):
        return [_read(item, listed[0] if listed else Any, name, start) for item in node.as_list()]
    text = node.as_text(what)
    if bool in kinds:
        return node.as_flag(what)
    if text in kinds.get(Literal, ()) or not {int, float, Any} & set(kinds):
        return text
    if text.isascii() and text.isdigit() and len(text) < 30:
        return int(text)  # a seed has more digits than a float
    if str in kinds or Any in kinds:
        with suppress(CompartmentalError):
            return read_number(node, what)
        return text
    return read_number(node, what, start)


@cache
def option_types(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind)


def _checked(each: Field[Any], hint: Any, value: Any) -> Any:
    import typeguard

    allowed, value = get_args(hint) or (hint,), _plain(value)
    if isinstance(value, float) and value.is_integer() and int in allowed:
        value = int(value)
    every_item = typeguard.CollectionCheckStrategy.ALL_ITEMS
    try:
        if isinstance(value, bool) and bool not in allowed and {int, float} & set(allowed):
            raise typeguard.TypeCheckError("is a flag")
        typeguard.check_type(value, hint, collection_check_strategy=every_item)
    except typeguard.TypeCheckError:
        choices = [choice for choice in allowed if isinstance(choice, str)]
        wanted = getattr(hint, "__name__", "") if not get_args(hint) else str(hint)
        raise CompartmentalError(
            f"the option '{each.name}' cannot be {value!r:.80}",
            suggest(str(value), choices, "choices")
            if choices
            else f"It takes {wanted.removesuffix(' | None')}. {each.metadata.get('help', '')}",
        ) from None
    if isinstance(value, int | float) and not isinstance(value, bool):
        _check_range(each, value)
        return float(value) if float in allowed and int not in allowed else value
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _check_range(each: Field[Any], value: float) -> None:
    is_finite = abs(value) < 1e308
    limit = option_range(each.metadata).broken_limit(value) if is_finite else "a finite number"
    if limit:
        raise CompartmentalError(f"the option '{each.name}' is {value}", f"It must be {limit}.")
