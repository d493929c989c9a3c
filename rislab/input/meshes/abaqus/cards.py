"""The syntax of a deck: keyword lines with their parameters, and the lines of data below."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rislab.input.meshes.faults import Fault
from rislab.input.meshes.includes import Includes, Line

# Those that bear on the mesh, with their parameters. Either may be shortened, while it is unique.
_PARAMETERS = {
    "PART": ("NAME",),
    "ENDPART": (),
    "ASSEMBLY": ("NAME",),
    "ENDASSEMBLY": (),
    "INSTANCE": ("NAME", "PART", "INSTANCE", "LIBRARY"),
    "ENDINSTANCE": (),
    "INCLUDE": ("INPUT", "FILE", "PASSWORD"),
    "SYSTEM": (),
    "NODE": ("NSET", "INPUT", "SYSTEM"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT", "FILE", "OFFSET", "SOLIDELEMENTNUMBERING"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "SURFACE": ("NAME", "TYPE", "INTERNAL", "COMBINE", "CROP", "TRIM"),
    "USERELEMENT": ("TYPE", "NODES"),
}
CHANGES_THE_MESH = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION", "ADJUST"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
)
JOINS_PARTS = ("TIE", "EMBEDDEDELEMENT", "SHELLTOSOLIDCOUPLING")
# PARAMETER and ELASTIC stand here so that they are not taken for the start of another keyword.
_KEYWORDS = (*_PARAMETERS, *CHANGES_THE_MESH, *JOINS_PARTS, "PARAMETER", "ELASTIC")
_FIELD = re.compile(r'(?:"[^"]*"?|[^,"])*')


class Card(NamedTuple):
    keyword: str  # in capitals, in full and without blanks, as the names of the parameters are
    parameters: dict[str, str]
    data: list[Line]
    head: Line

    def name(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise self.head.fault(f"*{self.keyword} has no {parameter}=")
        return self.parameters[parameter]


def fields(text: str) -> list[str]:
    """Between commas, outside quotation marks. Those stay, and empty fields at the end do not."""
    text = text.rstrip(", \t")
    if '"' not in text:
        return [each.strip() for each in text.split(",")]
    found, position = [], 0
    while position <= len(text) and (field := _FIELD.match(text, position)):
        found.append(field[0].strip())
        position = field.end() + 1
    return found


def key_of(label: str) -> str:
    """Case never counts in a label, and blanks only within quotation marks."""
    pieces = label.upper().split('"')
    return "".join(each if k % 2 else "".join(each.split()) for k, each in enumerate(pieces))


def read_cards(path: Path) -> list[Card]:
    files, cards = Includes(path), []
    for line, is_keyword in _lines(files, path):
        if is_keyword:
            cards.append(card := _card(line))
            if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.parameters:
                source = files.find(card.name("INPUT"), line)
                card.data.extend(each for each, _ in _lines(files, source))
        elif cards and cards[-1].keyword in _PARAMETERS:
            cards[-1].data.append(line)
    if not cards:
        raise Fault("it has no keyword lines, such as *NODE", "Check that it is an Abaqus deck")
    return cards


def _lines(files: Includes, path: Path) -> Iterator[tuple[Line, bool]]:
    """With what it includes, and whether each is a keyword line, which is then whole."""
    with files.opened(path) as lines:
        content = (line for line in lines if line.text and not line.text.startswith("**"))
        following = next(content, None)
        while line := following:
            following = next(content, None)
            if not line.text.startswith("*"):
                yield line, False
                continue
            while following and line.text.endswith(",") and _continues(following.text):
                line, following = (
                    line._replace(text=line.text + following.text),
                    next(content, None),
                )
            if (card := _card(line)).keyword == "INCLUDE":
                name = card.parameters.get("FILE") or card.name("INPUT")  # Abaqus takes either
                yield from _lines(files, files.find(name, line))
            else:
                yield line, True


def _continues(text: str) -> bool:
    """Many writers end a keyword line with a comma, and go on with data."""
    first = key_of(fields(text)[0])
    is_flag = first in ("GENERATE", "INTERNAL", "UNSORTED")
    return is_flag or re.match(r'[^"*=]+=', fields(text)[0]) is not None


def _card(line: Line) -> Card:
    word, *settings = fields(line.text[1:])
    keyword = _in_full(key_of(word), _KEYWORDS, shortest=3)
    parameters = {}
    for name, _, value in (setting.partition("=") for setting in settings):
        parameters[_in_full(key_of(name), _PARAMETERS.get(keyword, ()))] = value.strip()
    return Card(keyword, parameters, [], line)


def _in_full(word: str, known: tuple[str, ...], shortest: int = 1) -> str:
    matches = [each for each in known if each.startswith(word)]
    return matches[0] if len(matches) == 1 and len(word) >= shortest else word
