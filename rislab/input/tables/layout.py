"""The delimiter of a table, and what kinds of rows it has."""

import csv
import re
import sys
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from rislab.input.tables.numbers import is_number

DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#|%|//|!)")
# A spreadsheet's error values, such as #N/A, begin with the sign for comments too.
_FAILED = re.compile(r"#(N/?[AV]|#+$|[A-Z/1]+[!?]$)")
_MISSING = re.compile(r"nan|n/a", re.IGNORECASE)
_VOTERS = 300


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    return [cell.strip() for cell in cells]


class Row(NamedTuple):
    """The pattern of some lines."""

    cells: list[str]
    numeric: tuple[int, ...]

    @classmethod
    def of(cls, pattern: str, delimiter: str) -> "Row":
        cells = list(map(sys.intern, split(pattern, delimiter)))
        return cls(cells, tuple(i for i, cell in enumerate(cells) if is_number(cell)))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def has_failed(self, column: int) -> bool:
        """Whether that cell stands for a number that is missing."""
        return bool(_FAILED.match(self.cell(column)) or _MISSING.fullmatch(self.cell(column)))

    @property
    def is_comment(self) -> bool:
        # Without numbers, only a row of nothing but error values is data.
        is_lost = self.cells[0].strip("#") and all(map(_FAILED.match, filter(None, self.cells)))
        failed = (self.numeric or is_lost) and _FAILED.match(self.cells[0])
        return _COMMENT.match(self.cells[0]) is not None and not failed

    @property
    def words(self) -> str:
        """What a heading keeps when it comes again with another time in it."""
        return re.sub(r"[1.,]+", "1", "\n".join(self.cells).rstrip())


def usual_layout(
    counts: dict[str, int], least: int, delimiters: Iterable[str]
) -> tuple[str, tuple[int, ...]] | None:
    """The delimiter that makes the most rows numeric in the same columns, and those columns.

    `counts` are those of the patterns. A row needs at `least` so many numbers.
    """
    voters = dict(Counter(counts).most_common(_VOTERS))
    voters |= {each: counts[each] for each in list(counts)[-_VOTERS:]}  # behind a long preamble
    best, found = (0, 0), None
    for delimiter in delimiters:
        rows = [(Row.of(each, delimiter), count) for each, count in voters.items()]
        shapes: Counter[tuple[int, ...]] = Counter()
        for row, count in rows:
            shapes[row.numeric] += count * (not row.is_comment)
        for shape, count in shapes.most_common():
            alike = (row for row, _ in rows if row.numeric == shape)
            score = count, min(len(shape), 2)
            if len(shape) < least or not count:
                continue
            if score > best and not _splits_numbers(alike, delimiter):
                best, found = score, (delimiter, shape)
    return found


def _splits_numbers(rows: Iterable[Row], delimiter: str) -> bool:
    """Whether commas cut through numbers that something else separates, as in `0,5 100,5`."""
    row = next(iter(rows))
    cells = row.cells[: row.numeric[-1]]
    return delimiter == "," and any(re.search(r"\d[\s;|]++[+-]?\d", cell) for cell in cells)
