"""The journal in an output folder: the finished tasks, and the digests of the files written.

It is one SQLite database, which survives a kill or a full disk, and whose lock the system releases
when a process dies.
"""

from __future__ import annotations

import hashlib
import inspect
import secrets
import sqlite3
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from compartmental.errors import CompartmentalError, file_error
from compartmental.plugin.contract import Backend
from compartmental.results.provenance import versions
from compartmental.workflow.execution.tasks import TaskResult

_TABLES = (
    "pieces (key TEXT PRIMARY KEY, failed INTEGER, checksum INTEGER, data BLOB)",
    "files (name TEXT, digest TEXT, PRIMARY KEY (name, digest))",
    "facts (name TEXT PRIMARY KEY, value TEXT)",
)


@contextmanager
def open_journal(path: Path | None, kind: str) -> Iterator[Journal]:
    """`kind` is 'study' or 'fit'. With no folder, the journal is a file that leaves no trace."""
    if path is not None:
        try:
            work_folder(path, kind).mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            raise file_error("make the folder", path, error) from None
    journal = "" if path is None else work_folder(path.resolve(), kind) / "journal.sqlite"
    try:
        with closing(sqlite3.connect(journal, timeout=0.2, isolation_level=None)) as database:
            database.execute("PRAGMA auto_vacuum = FULL")
            database.execute("BEGIN EXCLUSIVE")
            database.execute("PRAGMA locking_mode = EXCLUSIVE")  # keep the lock until the end
            for table in _TABLES:
                database.execute(f"CREATE TABLE IF NOT EXISTS {table}")
            database.execute("COMMIT")
            yield Journal(database)
    except sqlite3.Error as error:
        raise _journal_error(path, kind, error) from None


def work_folder(path: Path, kind: str) -> Path:
    return path / f".compartmental-{kind}"


class Journal:
    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database

    def seed(self) -> int:
        """The seed for a file that gives none. It is stored, so that resumed work uses it too."""
        fresh = str(secrets.randbits(48))
        self.database.execute("INSERT OR IGNORE INTO facts VALUES ('seed', ?)", [fresh])
        return int(
            self.database.execute("SELECT value FROM facts WHERE name = 'seed'").fetchone()[0]
        )

    def finished(self, keys: Collection[str]) -> set[str]:
        """The keys whose results are stored intact. Failed tasks are left out, to be retried."""
        query = "SELECT checksum, data FROM pieces WHERE key = ? AND NOT failed"
        rows = ((key, self.database.execute(query, [key]).fetchone()) for key in keys)
        return {key for key, row in rows if row and zlib.crc32(row[1]) == row[0]}

    def put(self, key: str, result: TaskResult) -> None:
        data = result.to_bytes()
        row = [key, bool(result.failures), zlib.crc32(data), data]
        self.database.execute("INSERT OR REPLACE INTO pieces VALUES (?, ?, ?, ?)", row)

    def get(self, key: str) -> TaskResult:
        (data,) = self.database.execute("SELECT data FROM pieces WHERE key = ?", [key]).fetchone()
        return TaskResult.from_bytes(data)

    def keep_only(self, keys: Collection[str]) -> None:
        stored = self.database.execute("SELECT key FROM pieces").fetchall()
        self._change("DELETE FROM pieces WHERE key = ?", [r for r in stored if r[0] not in keys])

    def written(self) -> dict[str, list[str]]:
        """The digests of each file that has been written beside the journal."""
        digests: dict[str, list[str]] = {}
        for name, digest in self.database.execute("SELECT name, digest FROM files"):
            digests.setdefault(name, []).append(digest)
        return digests

    def note_written(self, digests: Mapping[str, str]) -> None:
        self._change("INSERT OR IGNORE INTO files VALUES (?, ?)", list(digests.items()))

    def _change(self, statement: str, rows: list[Any]) -> None:
        self.database.execute("BEGIN")
        self.database.executemany(statement, rows)
        self.database.execute("COMMIT")


def software(backend: Backend) -> list[Any]:
    """For the key of a task: the library versions, and digests of our source and the backend's."""
    return [versions(), _own_code(), backend.name, _code_of(backend.run)]


def _code_of(run: Any) -> str:
    """A digest of a backend's source, which changes more often than its version does."""
    with suppress(TypeError, OSError):
        path = Path(inspect.getfile(run))
        in_package = path.with_name("__init__.py").exists()
        return _digest(path.parent.rglob("*.py") if in_package else [path])
    return ""


@cache
def _own_code() -> str:
    """Two installs from a repository can differ and yet have one version."""
    return _digest(Path(__file__).parents[2].rglob("*.py"))


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


def _journal_error(path: Path | None, kind: str, error: sqlite3.Error) -> CompartmentalError:
    name = getattr(error, "sqlite_errorname", "")
    if path is None:
        return CompartmentalError(
            f"cannot keep the {kind}'s work in a temporary file: {error}",
            "Free some space, or give an output folder.",
        )
    if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return CompartmentalError(
            f"another {kind} is running in '{path}'", "Wait for it, or choose another folder."
        )
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return CompartmentalError(
            f"the journal in '{work_folder(path, kind)}' is damaged: {error}",
            "Choose another output folder, or empty this one.",
        )
    return CompartmentalError(
        f"cannot keep the {kind}'s work in '{path}': {error}",
        "Check the free space and the permissions. The same command then resumes.",
    )
