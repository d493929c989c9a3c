"""Finding the two columns and the rows of data in a table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.tables.layout import Row, patterns_of, split, usual_layout
from rislab.input.tables.numbers import Refusal, as_numbers
from rislab.input.tables.workbook import sheet_as_text
from rislab.input.text import decode, read_bytes

MAX_LINES, MAX_LINE_LENGTH = 5_000_000, 100_000
_TIME_HEADING = re.compile(r"(t|time|zeit|temps|tiempo|tempo|czas)(?![a-z])", re.IGNORECASE)
_MISTYPED = re.compile(r"[+-]?[.,]?\d|(nan|-?inf\w*|n/?a|-+)$|#", re.IGNORECASE)


class Log(NamedTuple):
    """The rows as they stand in the file."""

    times: NDArray[np.float64]
    values: NDArray[np.float64]
    refusal: Refusal


def read_table(
    path: Path, columns: Sequence[int | str] | None, decimal: str | None, sheet: str | None
) -> Log:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}. Give "." or ",".')
    if columns is not None and (isinstance(columns, str) or len(columns) != 2):
        raise InputError(f"columns is {columns!r}. Give two: that of time, that of value.")
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        text = sheet_as_text(path, content, sheet)
    else:
        text = decode(content, [each for each in columns or () if isinstance(each, str)])
    text = text.rstrip("\x1a\0").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Export the sheet as CSV or as .xlsx.")
    return _Table(path, text.replace("\r\n", "\n").replace("\r", "\n")).read(columns, decimal)


class _Table:
    """Lines count from 0."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._lines = text.split("\n") if text.count("\n") <= MAX_LINES else []
        if max(map(len, self._lines), default=np.inf) > MAX_LINE_LENGTH:
            raise InputError(
                f"{path} is beyond the limits of a table, {MAX_LINES:,} lines of "
                f"{MAX_LINE_LENGTH:,} characters. Save fewer rows, each on a line of its own."
            )
        self._patterns = patterns_of(text)
        if (layout := usual_layout(self._patterns)) is None:
            numeric = re.search(r'^[^\S\n]*+"?[+-]?\d', text, re.MULTILINE)
            raise self._error(
                text.count("\n", 0, numeric.start()) if numeric else 0,
                "no row holds a time and a value. Save two columns of plain numbers, with commas, "
                "semicolons, tabs or spaces between them",
            )
        self._delimiter, self._shape = layout
        rows = {each: Row.of(each, self._delimiter) for each in dict.fromkeys(self._patterns)}
        self._rows = {pattern: row for pattern, row in rows.items() if any(row.cells)}

    def _error(self, line: int, fault: str) -> InputError:
        return InputError(f"{self._path}, line {line + 1} ({self._lines[line][:60]!r}): {fault}.")

    def _cells(self, line: int) -> list[str]:
        return split(self._lines[line], self._delimiter)

    def _where(self, patterns: set[str]) -> list[int]:
        return [line for line, each in enumerate(self._patterns) if each in patterns]

    def read(self, wanted: Sequence[int | str] | None, decimal: str | None) -> Log:
        rows, shape = {p: row for p, row in self._rows.items() if not row.is_comment}, self._shape
        # Of specimens side by side, the longest may fill the most rows.
        first = self._patterns.index(
            next(
                pattern
                for pattern, row in rows.items()
                if row.numeric == shape or (wanted and self._has_more_specimens(row))
            )
        )
        headings = [line for line in range(first) if self._patterns[line] in self._rows]
        columns = self._columns(wanted, first, headings)
        data = self._data_lines(rows, columns, first, headings)
        if not data:
            raise self._error(first, "the chosen columns hold no numbers. Choose others")
        self._check(data, columns, first, headings, exact_width=wanted is None)

        left, right = columns
        cells = [cell for row in map(self._cells, data) for cell in (row[left], row[right])]
        # Spreadsheets that group digits with points put neither commas nor spaces between columns.
        usual = "." if self._delimiter in (",", " ") else None
        numbers = as_numbers(cells, decimal, usual, lambda k, text: self._error(data[k // 2], text))
        return Log(numbers[::2], numbers[1::2], lambda k, text: self._error(data[k], text))

    def _has_more_specimens(self, row: Row) -> bool:
        return self._delimiter != " " and set(row.numeric) > set(self._shape)

    def _columns(
        self, wanted: Sequence[int | str] | None, first: int, headings: list[int]
    ) -> tuple[int, int]:
        if wanted is not None:
            time, value = (self._column(each, first, headings) for each in wanted)
            return time, value
        if len(self._shape) > 2 or any(self._cells(first)[: self._shape[0]]):
            raise self._error(
                first,
                "there are more than two columns. Choose time and value, as in columns=(0, 1); "
                "or, if the commas are decimal commas, save with semicolons between the columns",
            )
        left, right = self._shape
        for row in (self._rows[self._patterns[line]] for line in reversed(headings)):
            is_time = [bool(_TIME_HEADING.match(row.cell(column))) for column in (left, right)]
            if any(is_time) and row.cell(left) and row.cell(right) and self._delimiter != " ":
                return (left, right) if is_time[0] else (right, left)
        return left, right

    def _column(self, wanted: int | str, first: int, headings: list[int]) -> int:
        width = len(self._cells(first))
        if isinstance(wanted, int) and 0 <= wanted < width:
            return wanted
        name, places = str(wanted).casefold(), []
        for line in reversed(headings):
            names = [cell.lstrip("#% ").casefold() for cell in self._cells(line)]
            if self._delimiter == " " and not names[0]:
                del names[0]
            # With spaces between the columns, a heading of two words shifts all later ones.
            if self._delimiter != " " or len(names) == width:
                if places := [k for k, each in enumerate(names) if each == name]:
                    break
        if len(places) == 1:
            return places[0]
        remedy = f"one of {places}" if places else "its exact heading, or its index from 0"
        raise self._error(
            headings[-1] if headings else first, f"no single column is {wanted!r}. Give {remedy}"
        )

    def _data_lines(
        self, rows: dict[str, Row], columns: tuple[int, int], first: int, headings: list[int]
    ) -> list[int]:
        """All from the first to the last that starts like data, but for headings that repeat."""

        def starts_like_data(row: Row, line: int) -> bool:
            lead, other = sorted(columns)
            if (lead if row.cell(lead) else other) in row.numeric:
                return True
            # Also a mistyped number: below the headings, or among them beside a number.
            mistyped = _MISTYPED.match(row.cell(lead)) is not None
            if line >= first:
                return mistyped and not re.fullmatch(r"[-\s]+", "".join(row.cells))
            ends_in_digit = row.cell(lead)[-1:].isdigit() and line == headings[-1]
            return (mistyped or ends_in_digit) and other in row.numeric

        above = [
            (line, rows[self._patterns[line]]) for line in headings if self._patterns[line] in rows
        ]
        start = next((line for line, row in above if starts_like_data(row, line)), first)
        titles = {row.words for line, row in above if line < start}
        kept = {p for p, row in rows.items() if not titles or row.words not in titles}
        lines = [line for line in self._where(kept) if line >= start]
        while lines and not starts_like_data(rows[self._patterns[lines[-1]]], first):
            lines.pop()
        return lines

    def _check(
        self,
        data: list[int],
        columns: tuple[int, int],
        first: int,
        headings: list[int],
        exact_width: bool,
    ) -> None:
        """Each row must be whole. Commas and spaces may also stand in a number or for a gap."""
        model = self._rows[self._patterns[first]]
        is_headed = any(len(self._cells(line)) == len(model.cells) for line in headings)

        def is_aligned(row: Row) -> bool:
            if row.numeric == model.numeric or exact_width or self._delimiter == " ":
                return row.numeric == model.numeric
            has_ended = len(row.cells) < len(model.cells) and is_headed
            return self._delimiter != "," or len(row.cells) == len(model.cells) or has_ended

        for pattern in dict.fromkeys(self._patterns[line] for line in data):
            row = self._rows[pattern]
            faults = [k for k in (0, 1) if columns[k] not in row.numeric]
            if not faults and is_aligned(row):
                continue
            line = self._patterns.index(pattern, data[0])
            if faults:
                cell = Row(self._cells(line), ()).cell(columns[faults[0]])
                raise self._error(
                    line,
                    f"the {('time', 'value')[faults[0]]} {cell[:40]!r} is not a plain number. "
                    "Correct it, or put a # in front of the line",
                )
            raise self._error(
                line,
                "this row has other columns than the rest. Give each row the same, with "
                "semicolons between them if the numbers hold commas",
            )
