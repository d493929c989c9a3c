"""Finding the columns and the rows of data in a table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.tables import totals
from rislab.input.tables.layout import Row, split, usual_layout
from rislab.input.tables.lines import Indices, Lines, pattern_of
from rislab.input.tables.numbers import Refusal, as_numbers
from rislab.input.tables.workbook import NOT_COMPUTED, sheet_as_text
from rislab.input.text import decode, read_bytes

MAX_LINES, MAX_LINE_LENGTH = 5_000_000, 100_000
_TIME_HEADING = re.compile(
    r"(t|.*zeit|(.*[ _])?(time|temps|tiempo|tempo|czas)|sec(ond)?s?)(?![a-z])", re.IGNORECASE
)
_PREFIXED = re.compile(r"[kMGmµμ]?(N|Pa|m|s|lbf?|psi|Nm)")
_MISTYPED = re.compile(r"[+-]?[.,]?\d|(nan|-?inf\w*|n/?a|-+)$|#", re.IGNORECASE)

type Wanted = Sequence[int | str] | None
"""The columns that the user has chosen: time and value, or the value alone."""


class Log(NamedTuple):
    """The rows as they stand in the file."""

    times: NDArray[np.float64]
    values: NDArray[np.float64]
    refusal: Refusal


def read_table(
    path: Path, columns: Sequence[int | str | None] | None, decimal: str | None, sheet: str | None
) -> Log:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}. Give "." or ",".')
    if columns is not None and (
        isinstance(columns, str) or len(columns) != 2 or columns[1] is None
    ):
        raise InputError(
            f"columns is {columns!r}. Give two: that of time, that of value. For the row's number "
            "as its time, the first is None."
        )
    wanted = None if columns is None else [each for each in columns if each is not None]
    return _Table(path, _lines(path, _names(wanted), sheet), wanted, decimal).read()


def _names(wanted: Wanted) -> list[str]:
    return [each.casefold() for each in wanted or () if isinstance(each, str)]


def _lines(path: Path, names: list[str], sheet: str | None) -> Lines:
    content = read_bytes(path)
    is_workbook = content.startswith(b"PK\x03\x04")
    text = sheet_as_text(path, content, sheet) if is_workbook else decode(content, names)
    del content
    text = text.rstrip("\x1a\0").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Export the sheet as CSV or as .xlsx.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES or (lines := Lines(text)).longest > MAX_LINE_LENGTH:
        raise InputError(
            f"{path} is beyond the limits of a table, {MAX_LINES:,} lines of "
            f"{MAX_LINE_LENGTH:,} characters. Save fewer rows, each on a line of its own."
        )
    return lines


class _Table:
    def __init__(self, path: Path, lines: Lines, wanted: Wanted, decimal: str | None) -> None:
        self._path, self._lines, self._wanted, self._decimal = path, lines, wanted, decimal
        self._begin_at(0)
        if (heading := self._later_heading()) is not None:
            self._begin_at(heading)

    def _error(self, line: int, fault: str) -> InputError:
        text = self._lines[line]
        if NOT_COMPUTED in text:
            fault += (
                f". {NOT_COMPUTED} is a formula whose value is not stored: open the workbook in "
                "a spreadsheet program, and save it there"
            )
        if re.search(r"\d:\d\d", text):
            fault += ". Times of a clock are not read: turn them into seconds"
        return InputError(f"{self._path}, line {line + 1} ({text[:60]!r}): {fault}.")

    def _cells(self, line: int) -> list[str]:
        return split(self._lines[line], self._delimiter)

    def _row(self, line: int) -> Row:
        return self._rows[self._lines.kinds[line]]

    def _begin_at(self, begin: int) -> None:
        """Find the layout from that line on, the first row of data, and the lines above that."""
        lines, least = self._lines, len(self._wanted) if self._wanted else 2
        if (layout := usual_layout(lines.counts(begin), least, self._decimal)) is None:
            numeric = [bool(re.match(r'\s*+"?\d', each)) for each in lines.patterns]
            raise self._error(
                int(np.append(lines.where(numeric, begin), begin)[0]),
                "no row holds a time and a value. Save two columns of plain numbers, with commas, "
                "semicolons, tabs or spaces between them. If there is no time, give "
                "columns=(None, 0)",
            )
        self._delimiter, self._shape = layout
        self._rows = [Row.of(each, self._delimiter) for each in lines.patterns]
        usual = [row.numeric == self._shape and not row.is_comment for row in self._rows]
        first = int(lines.where(usual, begin)[0])
        filled = lines.where([any(row.cells) for row in self._rows], begin)
        above = filled[filled < first].tolist()
        # Of specimens side by side, the longest may fill the most rows.
        while self._wanted and above and self._has_more_specimens(self._row(above[-1])):
            first = above.pop()
        self._first, self._headings = first, above

    def _has_more_specimens(self, row: Row) -> bool:
        return self._delimiter != " " and set(row.numeric) > set(self._shape) and not row.is_comment

    def _later_heading(self) -> int | None:
        """That of the log, if what was found is a table of results or of settings above it."""
        names = _names(self._wanted)
        if names and all(self._places(name) for name in names):
            return None
        if names:
            patterns = {pattern_of(name) for name in names}
            heads = [patterns <= set(self._as_names(row.cells)) for row in self._rows]
            lines = self._lines.where(heads, self._first).tolist()
            return next((k for k in lines if {*names} <= {*self._as_names(self._cells(k))}), None)
        # Without names, only a single row of numbers can be told from the start of a log.
        below = self._lines.where([any(row.cells) for row in self._rows], self._first + 1)
        for line in map(int, below):
            if (row := self._row(line)).numeric == self._shape:
                break
            if not row.numeric and any(map(_TIME_HEADING.match, row.cells)):
                is_repeated = any(self._row(each) == row for each in self._headings)
                return None if is_repeated or line == below[-1] else line
        return None

    def read(self) -> Log:
        columns = self._columns()
        data = self._data_lines(columns)
        if not len(data):
            raise self._error(self._first, "the chosen columns hold no numbers. Choose others")
        self._check(data, columns)

        def chosen(batch: list[str]) -> str:
            rows = (split(line, self._delimiter) for line in batch)
            return "\n".join([row[column] for row in rows for column in columns])

        def refusal(cell: int, fault: str) -> InputError:
            return self._error(int(data[cell // len(columns)]), fault)

        # Spreadsheets that group digits with points put neither commas nor spaces between columns.
        usual = "." if self._delimiter in (",", " ") else None
        cells = "\n".join(map(chosen, self._lines.batches(data)))
        table = as_numbers(cells, self._decimal, usual, refusal).reshape(len(data), -1)
        is_odd = self._row(data[-1]).numeric != self._row(data[max(len(data) - 2, 0)]).numeric
        if is_odd and totals.ends_in_sums(table):
            table = table[:-1]
        times = table[:, 0] if len(columns) == 2 else np.arange(len(table), dtype=float)
        return Log(times, table[:, -1], lambda row, fault: refusal(row * len(columns), fault))

    def _columns(self) -> list[int]:
        first, model = self._first, self._row(self._first)
        if self._wanted is not None:
            if len(self._wanted) == 1 and self._may_be_one_column():
                raise self._error(
                    first,
                    "the comma may be a decimal mark, or may part two columns. Name the decimal "
                    'mark, with decimal="." or decimal=","',
                )
            return [self._column(each) for each in self._wanted]
        left, right, *others = self._shape
        if others or any(model.cells[:left]) or any(map(model.has_failed, range(right))):
            raise self._error(
                first,
                "there are more than two columns. Choose time and value, as in columns=(0, 1); "
                "or, if the commas are decimal commas, save with semicolons between the columns",
            )
        for row in map(self._row, reversed(self._headings)):
            is_time = [bool(_TIME_HEADING.match(row.cell(column))) for column in (left, right)]
            if any(is_time) and row.cell(left) and row.cell(right) and self._delimiter != " ":
                return [left, right] if is_time[0] else [right, left]
        return [left, right]

    def _may_be_one_column(self) -> bool:
        is_headed = any(len(self._row(line).cells) == 2 for line in self._headings)
        patterns = self._lines.counts(self._first)
        is_plain = all(re.fullmatch(r"\s*(1(,1)?([eE]1)?)?\s*", each) for each in patterns)
        return self._delimiter == "," and is_plain and not (is_headed or self._decimal)

    def _as_names(self, cells: list[str]) -> list[str]:
        names = [cell.lstrip("#% ").casefold() for cell in cells]
        return names[1:] if self._delimiter == " " and not names[0] else names

    def _places(self, name: str) -> list[int]:
        """Of the columns that have this heading, in the nearest line that has it."""
        width = len(self._row(self._first).cells)
        for line in reversed(self._headings):
            names = self._as_names(self._cells(line))
            # With spaces between the columns, a heading of two words shifts all later ones.
            if self._delimiter == " " and len(names) != width:
                names = self._as_names(re.split(r"\s\s+|\t", self._lines[line].strip()))
            places = [k for k, each in enumerate(names) if each == name]
            if places and (self._delimiter != " " or len(names) == width):
                if len(names) <= self._shape[-1] and self._may_be_shifted():
                    raise self._error(
                        line,
                        "there are fewer headings than columns, as where rows are numbered or "
                        "commas are decimal ones. Give the columns by their index from 0",
                    )
                return places
        return []

    def _may_be_shifted(self) -> bool:
        """Whether the first column counts the rows, or all commas may be decimal ones."""
        if self._delimiter == "," and not any(
            "." in each for each in self._lines.counts(self._first)
        ):
            return True
        rows = self._lines.where([row.numeric == self._shape for row in self._rows], self._first)
        leads = [self._cells(line)[0] for line in rows[:3]]
        return (
            leads in (["0", "1", "2"][: len(leads)], ["1", "2", "3"][: len(leads)])
            or 0 not in self._shape
        )

    def _column(self, wanted: int | str) -> int:
        if isinstance(wanted, int) and 0 <= wanted < len(self._row(self._first).cells):
            return wanted
        if len(places := self._places(str(wanted).casefold())) == 1:
            return places[0]
        remedy = f"one of {places}" if places else "its exact heading, or its index from 0"
        line = self._headings[-1] if self._headings else self._first
        raise self._error(line, f"no single column is {wanted!r}. Give {remedy}")

    def _data_lines(self, columns: list[int]) -> Indices:
        """From the first to the last that looks like data, but for totals and headings."""
        lead, other, model = min(columns), max(columns), self._row(self._first)

        def has_a_number(row: Row) -> bool:
            return (lead if row.cell(lead) else other) in row.numeric

        def ends_like_data(row: Row) -> bool:
            is_rule = re.fullmatch(r"[-\s]+", "".join(row.cells))
            return has_a_number(row) or bool(_MISTYPED.match(row.cell(lead)) and not is_rule)

        def is_remark(row: Row) -> bool:
            return row.is_comment and not (lead == other and row.has_failed(lead))

        # Damaged rows of data stand right above the first whole one, and a preamble does not.
        above, start = [k for k in self._headings if not is_remark(self._row(k))], self._first
        while above:
            row = self._row(above[-1])
            ends_in_digit = row.cell(lead)[-1:].isdigit() and above[-1] == self._headings[-1]
            is_mistyped = (
                _MISTYPED.match(row.cell(lead)) or ends_in_digit
            ) and other in row.numeric
            is_missing = lead == other and row.has_failed(lead)
            is_narrow = len(row.cells) < len(model.cells) and lead > 0 and 0 not in row.numeric
            if is_narrow or not (has_a_number(row) or is_mistyped or is_missing):
                break
            start = above.pop()
        titles = {self._row(line).words for line in above if self._row(line).numeric != self._shape}
        kept = [
            any(row.cells)
            and not is_remark(row)
            and not (titles and row.words in titles)
            and not totals.is_labelled_summary(row, model, other)
            for row in self._rows
        ]
        lines = self._lines.where(kept, start)
        is_data = np.array([ends_like_data(row) for row in self._rows])[self._lines.kinds[lines]]
        return lines[: np.flatnonzero(is_data).max(initial=-1) + 1]

    def _check(self, data: Indices, columns: list[int]) -> None:
        """Each row must be whole. Commas and spaces may also stand in a number or for a gap."""
        model = self._row(self._first)
        is_headed = any(len(self._row(line).cells) == len(model.cells) for line in self._headings)

        def is_aligned(row: Row) -> bool:
            if row.numeric == model.numeric or self._wanted is None or self._delimiter == " ":
                return row.numeric == model.numeric
            has_ended = len(row.cells) < len(model.cells) and is_headed
            return self._delimiter != "," or len(row.cells) == len(model.cells) or has_ended

        units: dict[str, str] = {}  # after the value, by their base
        firsts = np.unique(self._lines.kinds[data], return_index=True)[1]
        for line in data[np.sort(firsts)].tolist():
            row = self._row(line)
            for role, column in zip(("time", "value")[-len(columns) :], columns, strict=True):
                if column not in row.numeric:
                    cell = Row(self._cells(line), ()).cell(column)
                    raise self._error(
                        line,
                        f"the {role} {cell[:40]!r} is not a plain number. Correct it, or put a # "
                        "in front of the line",
                    )
            unit = _PREFIXED.fullmatch(row.cell(columns[-1] + 1))
            if unit and units.setdefault(unit[1], unit[0]) != unit[0]:
                raise self._error(line, f"the unit changes from {units[unit[1]]}. Keep to one")
            if not is_aligned(row):
                raise self._error(
                    line,
                    "this row has other columns than the rest. Give each row the same, with "
                    "semicolons between them if the numbers hold commas",
                )
