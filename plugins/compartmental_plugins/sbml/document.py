"""Open an SBML file.

The file is screened first, because libsbml crashes on very deep XML, expands entities, and silently
misreads some numbers.
"""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

import libsbml

from compartmental import CompartmentalError
from compartmental.plugin import Place, Problems

MOST_BYTES = 64 * 2**20
MOST_ELEMENTS = 1_000_000
MOST_NESTING = 500
MOST_OPERANDS = 5_000
"""libsbml turns a sum of n terms into a tree n levels deep."""

_MATHML = "http://www.w3.org/1998/Math/MathML"
_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|nan)", re.IGNORECASE | re.ASCII)
_INTEGER = re.compile(r"[+-]?\d+(\.0*)?", re.ASCII)
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ required")
_REPAIR = "Repair the file, or export it again from the tool that made it."


@dataclass(frozen=True)
class SbmlFile:
    """A parsed file. Holding the document keeps its elements alive."""

    file: str
    document: Any
    elements: int

    def place(self, element: Any) -> Place:
        return Place(self.file, element.getLine())

    def fail(self, element: Any, message: str, remedy: str = _REPAIR) -> NoReturn:
        raise CompartmentalError(message, remedy, self.place(element))


def open_source(path: Path) -> SbmlFile:
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), _text(path))
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    screen = _Screen(str(path))
    screen.run(text)
    source = SbmlFile(str(path), libsbml.readSBMLFromString(text), screen.elements)
    document = source.document
    problems = Problems()
    if document.getLevel() == 1:
        source.fail(document, "SBML Level 1 is not supported", "Convert it to Level 2 or 3.")
    for error in map(document.getError, range(document.getNumErrors())):
        # Errors in a drawing or an annotation cannot change the model's behaviour.
        harmless = error.getPackage() in ("layout", "render", "groups") or (
            10401 <= error.getErrorId() <= 10404 or 10801 <= error.getErrorId() <= 10805
        )
        if (error.isError() or error.isFatal()) and not harmless:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())[:300]
            detail = "" if detail.startswith("Reference:") else f". {detail}"
            message = f"this is not valid SBML: {error.getShortMessage()}{detail}"
            problems.add(message, _REPAIR, source.place(error))
    problems.raise_any()
    if document.getModel() is None:
        source.fail(document, "the SBML file holds no model")
    return source


def _text(path: Path) -> str:
    place = Place(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise CompartmentalError(
            f"cannot read '{path}': {error.strerror}", "Check the path and its permissions."
        ) from None
    if len(data) > MOST_BYTES:
        message = f"the file is larger than the limit of {MOST_BYTES // 2**20} MB"
        raise CompartmentalError(message, "Check that this is the right file.", place)
    declared = _ENCODING.match(data)
    encoding = declared[1].decode() if declared else "utf-8-sig"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
        text.encode()
    except (UnicodeError, LookupError):
        message = f"the file is not text in its encoding, {encoding.removesuffix('-sig')}"
        raise CompartmentalError(message, "Save it in UTF-8, uncompressed.", place) from None
    return text


class _Screen:
    """Parses the XML with expat, and refuses what libsbml would mishandle."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = self.start
        parser.EndElementHandler = self.end
        parser.CharacterDataHandler = self.characters
        parser.StartDoctypeDeclHandler = self.doctype
        self.open: list[tuple[str, int]] = []
        """Each enclosing element, with the height of the tree that its children so far make."""
        self.number: list[str] | None = None
        self.number_type = ""
        self.elements = 0

    def run(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            message = f"this is not well-formed XML: {expat.ErrorString(error.code)}"
            raise CompartmentalError(message, _REPAIR, Place(self.file, error.lineno)) from None

    def fail(self, message: str, remedy: str = _REPAIR) -> NoReturn:
        raise CompartmentalError(message, remedy, Place(self.file, self.parser.CurrentLineNumber))

    def doctype(self, *_: object) -> None:
        self.fail("a DOCTYPE, which can define entities, is not allowed in SBML", "Remove it.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if not self.open:
            self.root(tag, attributes)
        self.open.append((tag, 0))
        self.elements += 1
        if self.elements > MOST_ELEMENTS:
            self.fail(f"the file has over {MOST_ELEMENTS:,} elements", "Use a smaller model.")
        if len(self.open) > MOST_NESTING:
            self.fail(f"the XML is nested beyond the limit of {MOST_NESTING} levels")
        if tag == f"{_MATHML} cn":
            self.number = []
            self.number_type = attributes.get("type", "real").strip()
            if attributes.get("base", "10").strip() != "10":
                self.fail("a number in a base other than 10 is not supported", "Use base 10.")
        elif tag == f"{_MATHML} sep" and self.number is not None:
            self.number.append("\0")
        elif tag.endswith((" objective", " fluxBound")) and "/fbc/" in tag:
            # These elements change the model's meaning, although the package is marked optional.
            self.refuse_package("fbc")

    def root(self, tag: str, attributes: dict[str, str]) -> None:
        if (name := tag.rpartition(" ")[2]) != "sbml":
            self.fail(f"this is not SBML: it starts with <{name[:40]}>", "Check the file.")
        for key, value in attributes.items():
            package = _PACKAGE.fullmatch(key)
            if package and value.strip() in ("true", "1"):
                self.refuse_package(package[1])

    def refuse_package(self, name: str) -> NoReturn:
        remedy = "Flatten or convert the model to core SBML first."
        self.fail(f"the SBML package '{name}' is not supported", remedy)

    def characters(self, data: str) -> None:
        if self.number is not None:
            self.number.append(data)

    def end(self, tag: str) -> None:
        height = self.open.pop()[1] + 1
        if height > MOST_OPERANDS:
            self.fail(
                f"a formula has over {MOST_OPERANDS:,} operands in a row",
                "Name its parts with assignment rules.",
            )
        if self.open and self.open[-1][0].startswith(_MATHML):
            parent, before = self.open[-1]
            self.open[-1] = parent, max(before + 1, height)
        if tag == f"{_MATHML} cn":
            self.check_number([part.strip() for part in "".join(self.number or ()).split("\0")])
            self.number = None

    def check_number(self, parts: list[str]) -> None:
        """`parts` are the texts between the separators of one `cn`."""
        kind = self.number_type
        if len(parts) != (2 if kind in ("rational", "e-notation") else 1):
            self.fail(f"a number of type '{kind[:40]}' has {len(parts)} parts")
        for position, part in enumerate(parts):
            if not _NUMBER.fullmatch(part[:400]):
                self.fail(f"'{part[:40]}' is not a number", "Use a decimal point.")
            must_be_integer = kind in ("integer", "rational") or position == 1
            # libsbml reads these only up to the first character that is not a digit.
            if must_be_integer and not _INTEGER.fullmatch(part):
                self.fail(
                    f"'{part[:40]}' is not written as an integer, which type '{kind}' needs",
                    'Write it as one number with `type="real"`.',
                )
