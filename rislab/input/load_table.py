"""Tables of time and value, as testing machines and spreadsheets save them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rislab.errors import InputError
from rislab.input.text import decode, read_bytes

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#|%|//|!)")
_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)(\d|[.,]|(?<=\d)['_](?=\d{3}))+([eEdD][+-]?\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234: about one, or over a thousand?
_TIME_HEADING = re.compile(r"(t|time|zeit|temps|tiempo|tempo)(?![a-z])", re.IGNORECASE)
# Full-width and typographic signs; "_" stands for any space or apostrophe that may group digits.
_PLAIN = str.maketrans(
    {0xFF10 + digit: str(digit) for digit in range(10)}
    | {0xFF0E: ".", 0xFF0D: "-"}
    | {0x2212: "-", 0x2013: "-", 0xA0: "_", 0x202F: "_", 0x2009: "_", 0x2019: "'", 0x20: "_"}
)


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def numeric_columns(self) -> tuple[int, ...]:
        return tuple(i for i, cell in enumerate(self.cells) if _is_number(cell))


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_PLAIN)) is not None


def read_table(
    path: Path, columns: Sequence[int | str] | None, decimal: str | None
) -> tuple[list[float], list[float]]:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}. Give "." or ",".')
    content = read_bytes(path)
    text = decode(content).rstrip("\x1a\0")
    if "\0" in text or content.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is not a text file. Export the sheet as CSV.")
    return _Table(path, re.split(r"\r\n|\r|\n", text)).read(columns, decimal)


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\ufeff", "").replace("\u200b", "")
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


class _Table:
    def __init__(self, path: Path, lines: list[str]) -> None:
        self._path, self._lines = path, lines
        # The right delimiter makes the most rows numeric in the same columns.
        best = 0
        for delimiter in _DELIMITERS:
            rows = [
                _Row(number, _split(line, delimiter)) for number, line in enumerate(lines, start=1)
            ]
            rows = [row for row in rows if any(row.cells)]
            shapes = Counter(row.numeric_columns() for row in rows if not self._is_comment(row))
            for shape, count in shapes.most_common():
                if len(shape) >= 2 and count > best and not _splits_numbers(rows, shape, delimiter):
                    best, self._rows, self._delimiter, self._shape = count, rows, delimiter, shape
        if not best:
            numeric = (
                n for n, line in enumerate(lines, start=1) if re.match(r'\s*"?[+-]?\d', line)
            )
            raise self._error(
                next(numeric, 1),
                "no row holds a time and a value. Save two columns of plain numbers, with commas, "
                "semicolons, tabs or spaces between them",
            )

    def _is_comment(self, row: _Row) -> bool:
        # A spreadsheet's error values, such as #N/A, begin with the sign for comments too.
        failed = re.match(r"#(N/?[AV]|#+$|[A-Z/0]+[!?]$)", row.cells[0]) and row.numeric_columns()
        return _COMMENT.match(row.cells[0]) is not None and not failed

    def _error(self, line: int, fault: str) -> InputError:
        return InputError(f"{self._path}, line {line} ({self._lines[line - 1][:60]!r}): {fault}.")

    def read(
        self, wanted: Sequence[int | str] | None, decimal: str | None
    ) -> tuple[list[float], list[float]]:
        rows = [row for row in self._rows if not self._is_comment(row)]
        first = next(row for row in rows if row.numeric_columns() == self._shape)
        headings = [row for row in self._rows if row.line < first.line]
        columns = self._columns(wanted, first, headings)
        data = self._data_rows(rows, columns, headings, exact_width=wanted is None)
        cells = [
            (row.line, row.cell(column).translate(_PLAIN)) for row in data for column in columns
        ]
        decimal = decimal or self._decimal_mark(cells)
        numbers = [self._number(line, cell, decimal) for line, cell in cells]

        times: list[float] = []
        values: list[float] = []
        for row, time, value in zip(data, numbers[::2], numbers[1::2], strict=True):
            if times and (time, value) == (times[-1], values[-1]):
                continue
            if times and time <= times[-1]:
                raise self._error(
                    row.line,
                    f"the time {time:g} does not come after {times[-1]:g}. Let the times "
                    "increase, and give a sudden change of load a short ramp",
                )
            times.append(time)
            values.append(value)
        if len(times) < 2:
            raise self._error(first.line, "this is the only row of data. Give two or more")
        return times, values

    def _columns(
        self, wanted: Sequence[int | str] | None, first: _Row, headings: list[_Row]
    ) -> tuple[int, int]:
        if wanted is not None:
            if isinstance(wanted, str) or len(wanted) != 2:
                raise InputError(f"columns is {wanted!r}. Give two: that of time, that of value.")
            return self._column(wanted[0], first, headings), self._column(
                wanted[1], first, headings
            )
        if len(self._shape) > 2 or any(first.cells[: self._shape[0]]):
            raise self._error(
                first.line,
                "there are more than two columns. Choose time and value, as in columns=(0, 1); "
                "or, if the commas are decimal commas, save with semicolons between the columns",
            )
        left, right = self._shape
        for row in reversed(headings):
            is_time = [bool(_TIME_HEADING.match(row.cell(column))) for column in (left, right)]
            if any(is_time) and row.cell(left) and row.cell(right) and self._delimiter != " ":
                return (left, right) if is_time[0] else (right, left)
        return left, right

    def _column(self, wanted: int | str, first: _Row, headings: list[_Row]) -> int:
        if isinstance(wanted, int) and 0 <= wanted < len(first.cells):
            return wanted
        for row in reversed(headings):
            names = [cell.lstrip("#% ").casefold() for cell in row.cells]
            if self._delimiter == " " and not names[0]:
                del names[0]
            # With spaces between the columns, a heading of two words shifts all later ones.
            aligned = self._delimiter != " " or len(names) == len(first.cells)
            if aligned and names.count(str(wanted).casefold()) == 1:
                return names.index(str(wanted).casefold())
        raise self._error(
            headings[-1].line if headings else first.line,
            f"no single column is {wanted!r}. Give its exact heading, or its index from 0",
        )

    def _data_rows(
        self, rows: list[_Row], columns: tuple[int, int], headings: list[_Row], exact_width: bool
    ) -> list[_Row]:
        """All rows from the first to the last that starts like data. Each must be whole."""

        def starts_like_data(row: _Row) -> bool:
            lead, other = (row.cell(column) for column in sorted(columns))
            if _is_number(lead or other):
                return True
            # Also a mistyped number: below the headings, or among them beside a number.
            below = not headings or row.line > headings[-1].line
            mistyped = re.search(r"^[+-]?[.,]?\d|^(nan|-?inf\w*|n/?a|-+)$|^#", lead, re.IGNORECASE)
            if below:
                return bool(mistyped) and not re.fullmatch(r"[-\s]+", "".join(row.cells))
            ends_in_digit = lead[-1:].isdigit() and row.line == headings[-1].line
            return bool(mistyped or ends_in_digit) and _is_number(other)

        chosen = [i for i, row in enumerate(rows) if starts_like_data(row)]
        data = rows[chosen[0] : chosen[-1] + 1] if chosen else rows
        for row in data:
            for name, column in zip(("time", "value"), columns, strict=True):
                if not _is_number(row.cell(column)):
                    raise self._error(
                        row.line,
                        f"the {name} {row.cell(column)!r} is not a plain number. Correct it, or "
                        "put a # in front of the line",
                    )
            sure = self._delimiter not in (",", " ") and not exact_width
            if not sure and row.numeric_columns() != self._shape:
                raise self._error(
                    row.line,
                    "this row has other columns than the rest. Give each row the same, with "
                    "semicolons between them if the numbers hold commas",
                )
        return data

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        doubtful = [(line, cell) for line, cell in cells if _EITHER_WAY.fullmatch(cell)]
        mark, grouped = None, False
        for _, cell in cells:
            marks = re.findall(r"[.,]", cell)
            if marks and not _EITHER_WAY.fullmatch(cell):
                repeated = len(marks) > 1 and len(set(marks)) == 1
                mark = mark or ({".": ",", ",": "."}[marks[0]] if repeated else marks[-1])
                grouped = grouped or len(marks) > 1
        # Spreadsheets that group digits with points put neither commas nor spaces between columns.
        mark = mark or ("." if self._delimiter in (",", " ") else None)
        for line, cell in doubtful:
            if not (mark and mark in cell) and not grouped:
                raise self._error(
                    line,
                    f"in {cell} the mark may be a decimal one or may group thousands. "
                    'Name the decimal mark, with decimal="." or decimal=","',
                )
        return mark or "."

    def _number(self, line: int, cell: str, decimal: str) -> float:
        group = re.escape("," if decimal == "." else ".")
        whole = rf"(\d*|[1-9]\d{{0,2}}([{group}'_]\d{{3}})+)"
        if re.fullmatch(rf"[+-]?{whole}({re.escape(decimal)}\d*)?([eEdD][+-]?\d+)?", cell):
            plain = re.sub(rf"[{group}'_]", "", cell).replace(decimal, ".")
            number = float(re.sub("[dD]", "e", plain))
            if math.isfinite(number):
                return number
        raise self._error(
            line,
            f"{cell} is not a finite number with the decimal mark {decimal!r}. "
            "Use one mark throughout the file",
        )


def _splits_numbers(rows: list[_Row], shape: tuple[int, ...], delimiter: str) -> bool:
    """Whether commas cut through numbers that something else separates, as in `0,5 100,5`."""
    if delimiter != ",":
        return False
    alike = [row for row in rows if row.numeric_columns() == shape]
    return any(re.search(r"\d[\s;|]+[+-]?\d", cell) for cell in alike[0].cells[: shape[-1]])
