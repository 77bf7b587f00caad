"""The key `backtest`: the fits to make, and the final data against which they are scored."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar, cast

from compartmental.errors import CompartmentalError, Problems, warn
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.files.tables import open_table
from compartmental.files.tables.dates import is_date
from compartmental.fitting.likelihoods.series import ObservedSeries, SeriesLikelihood
from compartmental.fitting.read.each import Member, data_mapping, read_members
from compartmental.fitting.read.fit_file import Setup, read_opened
from compartmental.fitting.read.vintages import publication_dates
from compartmental.schemas.fit import BACKTEST_KEYS
from compartmental.schemas.tables import DATA_KEYS
from compartmental.spec.calendar import read_date
from compartmental.spec.model import definition_of
from compartmental.spec.numbers import read_number
from compartmental.spec.time_tables import FileTable
from compartmental.workflow.opening import Opened

T = TypeVar("T")
_SAME_ERRORS = 20
"""If the first so many fits have the very same error, it is an error of the file."""


@dataclass(frozen=True)
class Refit:
    """One fit of a backtest."""

    member: Member
    as_of: str
    """A date, year first, or a number."""


@dataclass(frozen=True)
class BacktestPlan:
    opened: Opened
    members: list[Member]
    dates: list[str]
    """Each `as_of`, earliest first."""

    @property
    def refits(self) -> list[Refit]:
        return [Refit(member, as_of) for member in self.members for as_of in self.dates]

    def read(self, refit: Refit) -> Setup:
        """The fit, which holds only the rows that were public on its date."""
        opened = refit.member.fit_file(self.opened)
        node = opened.document.entries["backtest"]
        as_of = Scalar(node.place, node.folder, refit.as_of)
        document = _with_as_of(opened.document.without("backtest"), as_of)
        return read_opened(replace(opened, document=document), Problems(), label=refit.member.label)

    def final_series(self, member: Member) -> list[ObservedSeries]:
        """A member's series with the latest version of every row."""
        opened = member.fit_file(self.opened)
        document = opened.document.without("backtest").without("forecast")
        if "vintage" in data_mapping(document).entries:
            document = _with_as_of(document, None)
        with warnings.catch_warnings(action="ignore"):  # Each of its fits gives the same ones.
            setup = read_opened(replace(opened, document=document), Problems(), to_fit=False)
        return cast(SeriesLikelihood, setup.likelihood).series

    def example(self) -> Setup:
        """One fit that can be read. If there is none, the file itself is wrong, and this raises."""
        latest_first = (Refit(member, day) for day in self.dates[::-1] for member in self.members)
        with warnings.catch_warnings(action="ignore"):
            setup = first_readable(self.read, latest_first)
        self._warn_of_tables(setup)
        if setup.has_nowcast and "vintage" not in data_mapping(self.opened.document).entries:
            warn(
                "without `vintage`, each fit sees final counts, which `truncation` takes to be "
                "incomplete",
                "Give the data their vintages, or remove `truncation` for the backtest.",
                self.opened.document.entries["backtest"].place,
            )
        return setup

    def _warn_of_tables(self, setup: Setup) -> None:
        """A table of the model has no vintages, so its later rows can leak into a forecast."""
        first = self.opened.document.entries["backtest"]
        time = read_number(Scalar(first.place, first.folder, self.dates[0]), "`as_of`", setup.start)
        for name, quantity in definition_of(self.opened.model()).parameters.items():
            if isinstance(table := quantity.value, FileTable) and table.times[-1] > time:
                warn(
                    f"the table '{name}' has rows after {self.dates[0]}, which every fit sees",
                    "The scores are fair only if those values were known in advance, as school "
                    "holidays are.",
                    quantity.place,
                )


def first_readable(read: Callable[[T], Setup], items: Iterable[T]) -> Setup:
    """The first item that can be read. If none can, raise the error of the first."""
    errors = []
    for item in items:
        try:
            return read(item)
        except CompartmentalError as error:
            errors.append(error)
        if len(errors) == _SAME_ERRORS and len({each.problems for each in errors}) == 1:
            break
    raise errors[0]


def read_plan(opened: Opened) -> BacktestPlan:
    document = opened.document
    node = document.entries.get("backtest")
    if node is None or node.is_null:
        document.fail(
            "the fit file has no `backtest`",
            "Add the dates at which to refit, as in `backtest: {as_of: [2025-01-15, 2025-02-12]}`.",
        )
    forecast = document.entries.get("forecast")
    keys = forecast.entries if isinstance(forecast, Mapping) else {}
    if "ahead" not in keys or "every" in keys:
        (forecast or node).fail(
            "a backtest forecasts a number of rows like those of the data",
            "Write `forecast: {ahead: 4}`, with no `until` or `every`.",
        )
    fields = node.as_fields("`backtest`", BACKTEST_KEYS) if isinstance(node, Mapping) else {}
    as_of = fields.get("as_of") if isinstance(node, Mapping) else node
    if as_of is None or not as_of.as_list():
        node.fail("`backtest` has no `as_of`", "List the dates at which to refit, or write `all`.")
    dates = _vintages(as_of, document) if as_of.plain() == "all" else _listed(as_of)
    return BacktestPlan(
        replace(opened, read_model=cache(opened.model)), read_members(document), dates
    )


def _listed(node: Node) -> list[str]:
    items = node.as_list()
    if any(is_date(item.as_text("`as_of`")) for item in items):
        return sorted({read_date(item, "`as_of`").isoformat() for item in items})
    return [f"{time:.12g}" for time in sorted({read_number(item, "`as_of`") for item in items})]


def _vintages(node: Node, document: Mapping) -> list[str]:
    """Every day on which a vintage was published, but the last."""
    data = data_mapping(document).as_fields("`data`", DATA_KEYS)
    if "vintage" not in data:
        node.fail(
            "`all` stands for the vintages of the data, and `data` has no `vintage`",
            "Name the column of publication dates as `vintage`, or list the dates here.",
        )
    table = open_table(data)
    if moments := publication_dates(table, data["vintage"]):
        dates = sorted({moment.date().isoformat() for moment in moments.distinct})
    else:
        numbers = sorted(set(table.numbers(data["vintage"], complete=True)))
        dates = [f"{time:.12g}" for time in numbers]
    if len(dates) < 2:
        node.fail(
            "the data have only one vintage", "A backtest needs a later one to score against."
        )
    return dates[:-1]


def _with_as_of(document: Mapping, as_of: Node | None) -> Mapping:
    """Set or remove `as_of`. A series may not keep one of its own, which could be later."""
    data = data_mapping(document).without("as_of")
    changed: dict[str, Node] = {"data": data.with_entries({"as_of": as_of}) if as_of else data}
    section = document.entries.get("series")
    if isinstance(section, Mapping):
        own = {
            name: entry.with_entries({"data": table.without("as_of")})
            for name, entry in section.entries.items()
            if isinstance(entry, Mapping)
            and isinstance(table := entry.entries.get("data"), Mapping)
        }
        changed["series"] = section.with_entries(own)
    return document.with_entries(changed)
