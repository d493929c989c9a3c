"""The lines of a deck and of the files that it includes, each with its place for a message."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from rislab.input.meshes.faults import Fault
from rislab.input.text import MESH_LIMIT, decode, read_bytes, too_large

_MAX_FILES, _MAX_DEPTH = 100_000, 50
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d)")


class Line(NamedTuple):
    text: str
    file: str
    number: int

    def fault(self, cause: str, remedy: str = "Correct that line") -> Fault:
        return Fault(f"in line {self.number} of {self.file} ({self.text[:60]!r}), {cause}", remedy)

    def real(self, field: str) -> float:
        """As Fortran reads it: a blank is zero, and an exponent may have a D or no letter."""
        try:
            return float(field or 0)
        except ValueError:
            spelt = _BARE_EXPONENT.sub("e", "".join(field.split()).lower().replace("d", "e"))
        try:
            return float(spelt or 0)
        except ValueError:
            raise self.fault(f"{field[:20]!r} is no number") from None

    def integer(self, field: str) -> int:
        try:
            number = int(field or 0)
        except ValueError:
            number = int(self.real(field)) if re.fullmatch(r"\d{1,15}\.0*", field) else 2**63
        if abs(number) >= 2**63:
            raise self.fault(f"{field[:20]!r} is no whole number")
        return number


class Includes:
    def __init__(self, deck: Path, strips: bool = True) -> None:
        """Unless it `strips` them, blanks at the start of a line stay."""
        self._deck, self._strips = deck, strips
        self._open: list[Path] = []
        self._files = self._bytes = 0

    def find(self, name: str, line: Line) -> Path:
        """Beside the deck or beside the file that names it. The name may be from Windows."""
        written = PureWindowsPath(name.strip(" \"'"))
        for folder in (self._deck.parent, self._open[-1].parent):
            if (path := folder / written.as_posix()).exists():
                return path
        for folder in (self._deck.parent, self._open[-1].parent):
            alike = [each for each in folder.iterdir() if each.name.lower() == str(written).lower()]
            if len(alike) == 1:
                return alike[0]
        raise line.fault(
            f"the file {written.as_posix()} is missing", "Put it beside the deck, or mend its path"
        )

    @contextmanager
    def opened(self, path: Path) -> Iterator[Iterator[Line]]:
        if path.resolve() in self._open:
            raise Fault(
                f"it includes {path.name} more than once, within itself", "Break the circle"
            )
        if self._files >= _MAX_FILES or len(self._open) >= _MAX_DEPTH:
            raise Fault("its includes are too many, or too deep", "Join some of the files")
        content = read_bytes(path, MESH_LIMIT)
        self._files, self._bytes = self._files + 1, self._bytes + len(content)
        if self._bytes > MESH_LIMIT:
            raise too_large(self._deck, MESH_LIMIT)
        texts = re.split(r"\r\n?|\n", decode(content).rstrip("\x1a\0"))
        trimmed = map(str.strip if self._strips else str.rstrip, texts)
        self._open.append(path.resolve())
        name = path.name
        yield (Line(text, name, number) for number, text in enumerate(trimmed, 1))
        self._open.pop()
