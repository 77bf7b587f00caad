"""Large arrays as one short string, so that a model that holds them stays a small document."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node

_MOST_BYTES = 2**30
_TYPES = ("<i4", "<i8", "<f8")


def pack(arrays: Mapping[str, Array], notes: Any = None) -> str:
    """Compress one-dimensional arrays, and `notes` that JSON can hold.

    The text is base64 of zlib. Inside is a line of JSON, which gives the notes and each array's
    name, type and length. Each array follows, with the first bytes of all its numbers, then the
    second bytes and so on, which compresses better.
    """
    stored = {name: each.astype(each.dtype.newbyteorder("<")) for name, each in arrays.items()}
    layout = [(name, each.dtype.str, len(each)) for name, each in stored.items()]
    head = json.dumps({"notes": notes, "arrays": layout}).encode()
    parts = (each.view(np.uint8).reshape(-1, each.itemsize).T.tobytes() for each in stored.values())
    return base64.b64encode(zlib.compress(b"\n".join([head, b"".join(parts)]), 3)).decode()


def unpack(node: Node) -> tuple[dict[str, Array], Any]:
    """The arrays and the notes that `pack` was given."""
    try:
        reader = zlib.decompressobj()
        data = reader.decompress(base64.b64decode(node.as_text("`packed`")), _MOST_BYTES)
        line, _, body = data.partition(b"\n")
        head, arrays, start = json.loads(line), {}, 0
        for name, kind, length in head["arrays"]:
            width = np.dtype(_TYPES[_TYPES.index(kind)]).itemsize
            planes = np.frombuffer(body, np.uint8, width * length, start).reshape(width, length)
            arrays[name] = planes.T.copy().view(kind).ravel()
            start += width * length
        notes = head["notes"]
    except (ValueError, TypeError, KeyError, zlib.error):
        refuse_damaged(node)
    if not reader.eof:
        refuse_damaged(node)
    return arrays, notes


def refuse_damaged(node: Node) -> NoReturn:
    node.fail(
        "the text under `packed` is damaged, or belongs to other dimensions",
        "It is written by the program and cannot be edited. Give the table under `file` instead.",
    )
