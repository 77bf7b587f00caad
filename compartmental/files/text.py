"""Decode bytes to text, in whichever encoding an editor or a spreadsheet saved them."""

from __future__ import annotations

import codecs
import stat
import unicodedata
from pathlib import Path

from compartmental.errors import CompartmentalError, Place, file_error

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a"))
_SPACES = dict.fromkeys(map(ord, "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000"), " ")
_BREAKS = dict.fromkeys(map(ord, "\r\x85\u2028\u2029"), "\n")


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise CompartmentalError(f"'{path}' is not a file", "Give the path of a file.")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise file_error("read", path, error) from None
    if len(data) > limit:
        raise CompartmentalError(
            f"the file is larger than the limit of {limit // 2**20} MB",
            "Check that this is the right file, or split it.",
            Place(str(path)),
        )
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decode by the byte-order mark if there is one, or else by `encoding`.

    Without either, the encoding is guessed: UTF-16, UTF-8 or Windows-1252.
    """
    declared = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    for codec in [declared] if declared else _likely_codecs(data):
        try:
            text = data.decode(codec)
        except UnicodeDecodeError as error:
            # Reading the rest in a code page would silently garble its accents.
            if codec == "utf-8" and not data.decode(codec, "ignore").isascii():
                raise CompartmentalError(
                    "the file is in UTF-8, but this line has a character in another encoding",
                    "Type that character again, and save the file as UTF-8.",
                    Place(name, data.count(b"\n", 0, error.start) + 1),
                ) from None
            continue
        except UnicodeError:
            continue
        except LookupError:
            raise CompartmentalError(
                f"unknown encoding '{codec}'", "Use a name such as utf-8 or cp1252.", Place(name)
            ) from None
        if "\0" not in text:
            return tidy(text)
    raise CompartmentalError(
        "this is not a text file, or its encoding is not the one expected",
        "Save it as plain text in UTF-8.",
        Place(name),
    )


def tidy(text: str) -> str:
    """Normalise line ends, spaces and accents, and remove invisible characters."""
    text = text.replace("\r\n", "\n").translate(_INVISIBLE | _SPACES | _BREAKS)
    return unicodedata.normalize("NFC", text)


def _likely_codecs(data: bytes) -> list[str]:
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", "cp1252"]
