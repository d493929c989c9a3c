"""Cells as numbers, with either decimal mark. The cells are searched as one text, a line each."""

import itertools
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError

_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)(\d|[.,]|(?<=\d)['_](?=\d{3}))++([eEdD][+-]?\d+)?", re.ASCII)
_EITHER_WAY = r"[+-]?[1-9]\d{{0,2}}[{}]\d{{3}}$"  # 1.234: about one, or over a thousand?
# Full-width and typographic signs; "_" stands for any space or apostrophe that may group digits.
_PLAIN = str.maketrans(
    {0xFF10 + digit: str(digit) for digit in range(10)}
    | {0xFF0E: ".", 0xFF0D: "-"}
    | {0x2212: "-", 0x2013: "-", 0xA0: "_", 0x202F: "_", 0x2009: "_", 0x2019: "'", 0x20: "_"}
)

type Refusal = Callable[[int, str], InputError]
"""From the index of a cell and its fault."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_PLAIN)) is not None


def as_numbers(
    cells: str, decimal: str | None, usual: str | None, refusal: Refusal
) -> NDArray[np.float64]:
    """Each line `is_number`. The `usual` decimal mark counts where the cells show none."""
    text = cells.translate(_PLAIN)
    decimal = decimal or _decimal_mark(text, usual, refusal)
    group = "," if decimal == "." else "."
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}'_]\d{{3}})+)"
    if wrong := _first(rf"(?![+-]?{whole}(?:[{decimal}]\d*)?(?:[eEdD][+-]?\d+)?$)", text):
        faults = [_index(wrong)]
    else:
        plain = text.translate(str.maketrans(decimal + "dD", ".ee", group + "'_"))
        numbers = np.fromstring(plain, sep="\n")
        faults = np.flatnonzero(~np.isfinite(numbers))[:1].tolist()
    if faults:
        cell = next(itertools.islice(re.finditer(".+", cells), faults[0], None))[0]
        raise refusal(
            faults[0],
            f"{cell[:40]} is not a finite number with the decimal mark {decimal!r}. "
            "Use one mark throughout the file",
        )
    return numbers


def _first(pattern: str, text: str) -> re.Match[str] | None:
    return re.search(f"^{pattern}.*", text, re.MULTILINE | re.ASCII)


def _index(cell: re.Match[str]) -> int:
    return cell.string.count("\n", 0, cell.start())


def _decimal_mark(text: str, usual: str | None, refusal: Refusal) -> str:
    mark, up_to_mark = usual, r"[^.,\n]*+[.,]"
    if telling := _first(f"(?!{_EITHER_WAY.format('.,')}){up_to_mark}", text):
        marks = re.findall(r"[.,]", telling[0])
        repeated = len(marks) > 1 and len(set(marks)) == 1
        mark = {".": ",", ",": "."}[marks[0]] if repeated else marks[-1]
    doubtful = _first(_EITHER_WAY.format(".,".replace(mark or "", "")), text)
    if doubtful and not _first(2 * up_to_mark, text):  # two marks in a cell show grouping
        raise refusal(
            _index(doubtful),
            f"in {doubtful[0]} the mark may be a decimal one or may group thousands. "
            'Name the decimal mark, with decimal="." or decimal=","',
        )
    return mark or "."
