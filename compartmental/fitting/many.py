"""Run the independent fits of a file with `each`, and join their tables."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import pandas as pd

from compartmental.errors import CompartmentalError, CompartmentalWarning, Problems
from compartmental.files.tables import reusing_tables
from compartmental.fitting.backtests.plan import first_readable
from compartmental.fitting.driver import run_fit
from compartmental.fitting.read.each import Member, key_name, read_members
from compartmental.fitting.read.fit_file import Setup, read_opened
from compartmental.fitting.results.fit import Fit
from compartmental.fitting.results.output import estimates_table
from compartmental.progress import steady_progress
from compartmental.workflow.execution.executor import check_executor, open_executor
from compartmental.workflow.execution.journal import open_journal
from compartmental.workflow.execution.tasks import explain
from compartmental.workflow.opening import Opened
from compartmental.workflow.output_folder import OutputFolder, output_folder, write_table

_KIND = "each"
_JOINED = ("forecast", "forecast_samples", "nowcast", "derived", "hub")
"""The tables of a `Fit` that are joined, each into a file of its name."""
_FILES = ("estimates.csv", "failures.csv", *(f"{name}.csv" for name in _JOINED))
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


class Fits(Mapping[str, Fit]):
    """The fits of a file with `each`: a mapping from each key to its `Fit`.

    Attributes:
        failures: For each key that has no fit, the reason.
    """

    def __init__(self, key: str) -> None:
        self.failures: dict[str, str] = {}
        self._key = key
        self._fits: dict[str, Fit] = {}
        self._estimates: dict[str, pd.DataFrame | None] = {}

    def __getitem__(self, key: str) -> Fit:
        return self._fits[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<Fits by {self._key}: {len(self)} finished, {len(self.failures)} failed>"

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates and intervals of every fit, as in estimates.csv, led by the key."""
        table = self._with_keys(self._estimates)
        assert table is not None
        return table

    @property
    def forecast(self) -> pd.DataFrame | None:
        """The forecasts of every fit, led by the key; None if the file asks for none."""
        return self._joined("forecast")

    def _joined(self, name: str) -> pd.DataFrame | None:
        tables = {label: getattr(fit, name) for label, fit in self.items()}
        # A hub's file has the key already, as its `location`.
        return self._with_keys(tables, adds_key=name != "hub")

    def _with_keys(
        self, tables: dict[str, pd.DataFrame | None], adds_key: bool = True
    ) -> pd.DataFrame | None:
        known = {label: table for label, table in tables.items() if table is not None}
        if not known:
            return None
        joined = pd.concat(known.values(), ignore_index=True)
        if adds_key:
            labels = [label for label, table in known.items() for _ in range(len(table))]
            joined.insert(0, f"{self._key}_" if self._key in joined else self._key, labels)
        return joined


def member_reader(opened: Opened) -> Callable[[Member], Setup]:
    """A function that reads the fit of one member. The model is read once for all of them."""
    shared = replace(opened, read_model=cache(opened.model))
    return lambda member: read_opened(member.fit_file(shared), Problems(), label=member.label)


def run_each(
    opened: Opened, out: str | os.PathLike[str] | None, scheduler: str | None, workers: int | None
) -> tuple[Fits, list[str], list[Path]]:
    """Fit every member into a folder of its own, and join their tables.

    Returns:
        The fits, the warnings for the user, and the joined files that were written.
    """
    check_executor(scheduler, workers)
    path = None if out is None else output_folder(out)
    with reusing_tables():
        members, read = read_members(opened.document), member_reader(opened)
        with warnings.catch_warnings(action="ignore"):
            example = first_readable(read, members)
        # A scheduler that cannot be reached is one error, and not a failure of every fit.
        with open_executor(scheduler, workers), open_journal(path, _KIND) as journal:
            inputs = [*example.inputs, *_own_table(opened)]
            folder = path and OutputFolder(path, _KIND, journal.written(), inputs)
            if folder:
                folder.check(_FILES)
            fits, messages = _fit_all(members, read, path, scheduler, workers)
            if not folder:
                return fits, messages, []
            tables = {"estimates": fits.estimates} | {name: fits._joined(name) for name in _JOINED}
            if fits.failures:
                reasons = {
                    label: pd.DataFrame({"reason": [r]}) for label, r in fits.failures.items()
                }
                tables["failures"] = fits._with_keys(dict(reasons))
            writers = {
                f"{name}.csv": partial(write_table, table)
                for name, table in tables.items()
                if table is not None
            }
            folder.publish(writers, _FILES, journal.note_written)
    return fits, messages, [folder.path / name for name in writers]


def _fit_all(
    members: list[Member],
    read: Callable[[Member], Setup],
    path: Path | None,
    scheduler: str | None,
    workers: int | None,
) -> tuple[Fits, list[str]]:
    """The fits, and one message for the failures and for each kind of warning."""
    fits = Fits(key_name(members))
    warned: dict[str, dict[str, str]] = {}
    folders = _folder_names([member.label for member in members])
    with steady_progress("fits", len(members)) as report:
        for done, member in enumerate(members, 1):
            label = member.label
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CompartmentalWarning)
                try:
                    own = path and path / folders[label]
                    finished = run_fit(read(member), own, scheduler, workers)
                except Exception as error:  # Whatever goes wrong in one place, the others finish.
                    fits.failures[label] = _reason(error)
                    continue
                finally:
                    report(done)
            fits._fits[label] = finished.fit
            fits._estimates[label] = estimates_table(finished.setup, finished.found)
            issued = (str(each.message) for each in caught if each.category is CompartmentalWarning)
            kinds = {"".join(filter(str.isalpha, message)): message for message in issued}
            kinds |= {each.kind: str(each.problem) for each in finished.fit.warnings}
            for kind, message in kinds.items():
                warned.setdefault(kind, {})[label] = message
    if not fits:
        label, reason = next(iter(fits.failures.items()))
        raise CompartmentalError(f"every fit failed; that of '{label}': {reason}")
    messages = [_for_labels("has no fit", fits.failures)] if fits.failures else []
    return fits, messages + [_for_labels("has a warning", each) for each in warned.values()]


def _reason(error: Exception) -> str:
    place = error.problems[0].place if isinstance(error, CompartmentalError) else None
    return f"{place}: {explain(error)}" if place else explain(error)


def _for_labels(what: str, messages: dict[str, str]) -> str:
    """The first label's message, and the other labels."""
    (first, message), *others = messages.items()
    if not others:
        return f"'{first}' {what}: {message}"
    named = ", ".join(f"'{label}'" for label, _ in others[:8])
    more = f" and {len(others) - 8:,} more" if len(others) > 8 else ""
    return f"'{first}' {what}, and likewise {named}{more}: {message}"


def _own_table(opened: Opened) -> list[str]:
    """The path of the table of `each`, which no output may replace."""
    with suppress(CompartmentalError, KeyError):
        return [str(opened.document.entries["each"].as_mapping("").entries["file"].as_path("file"))]
    return []


def _folder_names(labels: list[str]) -> dict[str, str]:
    """A distinct name for each label that is safe as a folder on every system."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    for label in labels:
        name = re.sub(r"[^\w+-]", "_", label)[:80]
        while name.casefold() in taken or _RESERVED_ON_WINDOWS.fullmatch(name.casefold()):
            name += "_"
        names[label] = name
        taken.add(name.casefold())
    return names
