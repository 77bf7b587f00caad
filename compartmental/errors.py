"""Errors and warnings that say where a mistake is and what to do about it."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

MOST_PROBLEMS = 100


@dataclass(frozen=True, slots=True)
class Place:
    """A position in a file, counted from 1; line or column 0 means that it is not known."""

    file: str
    line: int = 0
    column: int = 0
    text: str = ""

    def __str__(self) -> str:
        return ":".join([self.file, *(str(n) for n in (self.line, self.column) if n)])

    def excerpt(self) -> list[str]:
        """Show the place.

        Returns:
            The source line, cut to fit a terminal, above a mark at the column; nothing if either
            is not known.
        """
        if not self.text.strip() or not self.column:
            return []
        start = max(0, self.column - 70)
        return [self.text[start : start + 96].rstrip(), " " * (self.column - 1 - start) + "^"]


@dataclass(frozen=True, slots=True)
class Problem:
    """One thing that is wrong, with its remedy."""

    message: str
    remedy: str = ""
    place: Place | None = None

    def __str__(self) -> str:
        lines = [f"{self.place}: {self.message}" if self.place else self.message]
        if self.place:
            lines += ["    " + line for line in self.place.excerpt()]
        if self.remedy:
            lines.append("  " + self.remedy)
        return "\n".join(lines)


class CompartmentalError(Exception):
    """Any error that a user can cause. `problems` lists each problem that was found.

    Args:
        message: What is wrong.
        remedy: What to do about it.
        place: Where in a file it is.
    """

    def __init__(self, message: str, remedy: str = "", place: Place | None = None) -> None:
        super().__init__(message, remedy, place)
        self.problems: tuple[Problem, ...] = (Problem(message, remedy, place),)

    def __str__(self) -> str:
        return "\n".join(str(problem) for problem in self.problems)


class CompartmentalWarning(UserWarning):
    """Something that is allowed but is probably not what was meant."""


def warn(message: str, remedy: str = "", place: Place | None = None) -> None:
    """Issue a `CompartmentalWarning` laid out like an error.

    Args:
        message: What is probably not meant.
        remedy: What to do about it.
        place: Where in a file it is.
    """
    warnings.warn(str(Problem(message, remedy, place)), CompartmentalWarning, stacklevel=3)


class Problems:
    """Collects the errors in a file so that they are reported together."""

    def __init__(self) -> None:
        self.found: list[Problem] = []

    def add(self, message: str, remedy: str = "", place: Place | None = None) -> None:
        """Record what is wrong (`message`), what to do about it (`remedy`) and its `place`."""
        self.found.append(Problem(message, remedy, place))
        if len(self.found) >= MOST_PROBLEMS:
            self.raise_any()

    @contextmanager
    def gather(self) -> Iterator[None]:
        """Record an error raised in the block, and continue after the block.

        Returns:
            A context manager.
        """
        try:
            yield
        except CompartmentalError as error:
            self.found += error.problems
            if len(self.found) >= MOST_PROBLEMS:
                self.raise_any()

    def raise_any(self) -> None:
        """Raise one `CompartmentalError` with every recorded problem, if there is any."""
        if self.found:
            problems = sorted(dict.fromkeys(self.found), key=_file_order)
            error = CompartmentalError(problems[0].message, problems[0].remedy, problems[0].place)
            error.problems = tuple(problems)
            raise error from None


def _file_order(problem: Problem) -> tuple[str, int, int]:
    place = problem.place
    return (place.file, place.line, place.column) if place and place.line else ("", 0, 0)


def suggest(word: str, known: Iterable[str], kind: str = "names") -> str:
    """A remedy for a name that is not known: the nearest one, or else the choices."""
    choices = list(islice(known, 5000))
    folded = {choice.casefold(): choice for choice in reversed(choices)}
    typed = word.casefold()[:100]
    nearest = difflib.get_close_matches(typed, folded, n=5, cutoff=0.6)
    if nearest:
        # Swapped letters are the most common typo, and difflib ranks them below a missing one.
        best = max(nearest, key=lambda choice: sorted(choice) == sorted(typed))
        return f"Did you mean '{folded[best]}'?"
    if not choices:
        return f"There are no {kind}."
    more = ", ..." if len(choices) > 20 else "."
    return f"The {kind} are: {', '.join(choices[:20])}{more}"


def file_error(action: str, path: Path, error: OSError | ValueError) -> CompartmentalError:
    """The error to show when a file could not be read or written."""
    reason = getattr(error, "strerror", None) or str(error)
    remedy = "Check the path, its permissions and the free space on the disk."
    if isinstance(error, FileNotFoundError) and path.parent.is_dir():
        near = suggest(path.name, sorted(entry.name for entry in path.parent.iterdir()))
        remedy = near if near.startswith("Did") else "Check the path."
    return CompartmentalError(f"cannot {action} '{path}': {reason}", remedy)
