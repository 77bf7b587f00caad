"""The output folder of a study or fit, in which only our own unchanged files are replaced."""

from __future__ import annotations

import hashlib
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from compartmental.errors import CompartmentalError, Problems, file_error
from compartmental.files.writing import atomic_write
from compartmental.results.files import spreadsheet_text

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass
class OutputFolder:
    path: Path
    kind: str
    """'study' or 'fit'."""
    written: Mapping[str, Collection[str]]
    """The digests of each file that we wrote there before. An empty digest matches any content."""
    inputs: Collection[str] = ()
    """The paths of the files that were read."""

    def check(self, names: Iterable[str]) -> None:
        """Refuse a folder that cannot be written, or in which these files would replace others'."""
        remedy = "Move it away, or choose another output folder."
        problems = Problems()
        inputs = {os.path.realpath(path) for path in self.inputs}
        try:
            nearest = next(filter(os.path.lexists, (self.path, *self.path.absolute().parents)))
            if not nearest.is_dir():
                raise CompartmentalError(f"'{nearest}' is not a folder", remedy)
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise PermissionError("permission denied")
            for path in filter(os.path.lexists, (self.path / name for name in names)):
                if os.path.realpath(path) in inputs:
                    problems.add(f"writing '{path}' would replace an input", remedy)
                elif not self._is_ours(path.name):
                    why = f"was not written by a {self.kind} in this folder, or has changed since"
                    problems.add(f"'{path}' {why}", f"{remedy} It has not been touched.")
        except (OSError, ValueError) as error:
            raise file_error("write in", self.path, error) from None
        problems.raise_any()

    def publish(
        self,
        writers: Mapping[str, Callable[[Path], None]],
        stale: Iterable[str],
        note: Callable[[dict[str, str]], None] = lambda digests: None,
    ) -> None:
        """Write every file aside first, so that a failure leaves the earlier set intact.

        Args:
            writers: For each name, a function that writes the file at a path. They are called in
                order, in one folder.
            stale: Names to remove, if they are ours and have no writer.
            note: Is given the new files' digests before they are put in place.
        """
        stage = self.path / f".compartmental-{self.kind}-partial"
        shutil.rmtree(stage, ignore_errors=True)
        try:
            stage.mkdir(parents=True)
            for name, write in writers.items():
                write(stage / name)
            self.check(writers)
            note({name: digest(stage / name) for name in writers})
            for name in filter(self._is_ours, set(stale) - set(writers)):
                (self.path / name).unlink()
            for name in writers:
                (stage / name).replace(self.path / name)
        except OSError as error:
            raise file_error("write in", self.path, error) from None
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    def _is_ours(self, name: str) -> bool:
        path, known = self.path / name, self.written.get(name, ())
        is_plain = bool(known) and path.is_file() and not path.is_symlink()
        return is_plain and ("" in known or digest(path) in known)


def output_folder(out: str | os.PathLike[str]) -> Path:
    if not isinstance(out, str | os.PathLike) or out == "":
        raise CompartmentalError(f"the output folder cannot be {out!r:.40}", "Give a path.")
    return at_home(out)


def at_home(path: str | os.PathLike[str]) -> Path:
    """Expand a leading ~. `Path.expanduser` raises for a name such as `~draft`."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_table(table: DataFrame, path: Path) -> None:
    """As CSV, with no text that a spreadsheet would run as a formula."""
    safe = table.rename(columns=spreadsheet_text)
    for name in safe.select_dtypes(exclude=["number", "datetime", "bool"]):
        texts = safe[name].dropna().unique()
        safe[name] = safe[name].map({text: spreadsheet_text(text) for text in texts})
    with atomic_write(path) as scratch:
        safe.to_csv(scratch, index=False, lineterminator="\n", encoding="utf-8")
