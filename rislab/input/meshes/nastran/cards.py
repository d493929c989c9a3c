"""The syntax of bulk data: small, wide and free fields, continuations and includes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rislab.input.meshes.includes import Includes, Line

_BEGIN = re.compile(r"\s*BEGIN\b\s*(\w*)(.*)", re.IGNORECASE)
_INCLUDE = re.compile(r"\s*INCLUDE\b\s*(.*)", re.IGNORECASE)


class Card(NamedTuple):
    name: str
    fields: list[str]  # without the name and the marks of continuation
    head: Line

    def field(self, k: int) -> str:
        return self.fields[k] if k < len(self.fields) else ""

    def integer(self, k: int) -> int:
        """A blank is zero."""
        return self.head.integer(self.field(k))

    def point(self, first: int) -> list[float]:
        return [self.head.real(self.field(k)) for k in range(first, first + 3)]


def read_cards(path: Path) -> Iterator[Card]:
    """Without BEGIN BULK, the whole file is bulk data."""
    lines = list(_lines(Includes(path, strips=False), path))
    begins = [k for k, line in enumerate(lines) if _BEGIN.match(line.text)]
    for k in begins:
        if k != begins[0] or lines[k].text.upper().split()[1:] != ["BULK"]:
            raise lines[k].fault("a further model begins", "Export one model, without parts")
    card, mark = None, ""
    for line in lines[begins[0] + 1 if begins else 0 :]:
        first, fields, next_mark = _split(line)
        if first.startswith("ENDDATA"):
            break
        if "=" in first or any(each.startswith(("=", "*(")) for each in fields):
            name = card.name if card and not first[:1].isalpha() else first
            if name.startswith(("GRID", "C")):
                raise line.fault("a card is replicated", "Export the model with each card in full")
        elif first[:1] not in ("", "+", "*"):
            if card:
                yield card
            card = Card(first.rstrip("*").strip(), fields, line)
        elif card:
            if first[1:].strip() and mark[1:].strip() not in ("", first[1:].strip()):
                raise line.fault("a continuation does not follow its card", "Move it below that")
            # A small line begins a row of eight fields, also after half a row of wide ones.
            card.fields.extend([""] * (-len(card.fields) % (4 if first[:1] == "*" else 8)))
            card.fields.extend(fields)
        mark = next_mark
    if card:
        yield card


def _lines(files: Includes, path: Path) -> Iterator[Line]:
    with files.opened(path) as lines:
        for line in lines:
            if include := _INCLUDE.match(line.text):
                name = include[1]
                while name.count("'") == 1 and (more := next(lines, None)):
                    name += more.text.strip()
                quoted = re.match(r"""(['"])(.*?)\1""", name)
                name = quoted[2] if quoted else name.partition("$")[0]
                yield from _lines(files, files.find(name, line))
            elif (
                (text := line.text.partition("$")[0].rstrip())
                and text[:1] != "#"
                and text[:2] != "//"
            ):
                yield line._replace(text=text)


def _split(line: Line) -> tuple[str, list[str], str]:
    """Its first field, those of data, and the mark of its continuation."""
    text = line.text.upper()
    if "," in text[:80]:
        first, *fields = (each.strip() for each in text.split(","))
        count = 4 if "*" in first else 8
        is_marked = len(fields) == count + 1 and not re.fullmatch(
            r"[+-]?[\d.]*\.[\dE+-]*|\d+", fields[-1]
        )
        mark = fields.pop() if is_marked else ""
        return first, fields + [""] * (count - len(fields)), mark
    text = text.expandtabs(8)
    first = text[:8].strip()
    width = 16 if "*" in first else 8
    if " " in first.rstrip("* ") and first[:1] not in "+*" and first.startswith(("GRID ", "C")):
        if not re.match(r"CEND|CASE", first):
            raise line.fault("the fields are not in their columns", "Put commas between them")
    return first, [text[k : k + width].strip() for k in range(8, 72, width)], text[72:80].strip()
