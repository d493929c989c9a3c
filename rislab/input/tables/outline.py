"""Where the log begins in a table, and which of its columns are time and value."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rislab.errors import InputError
from rislab.input.tables.layout import DELIMITERS, Row, split, usual_layout
from rislab.input.tables.lines import Lines, pattern_of
from rislab.input.tables.workbook import NOT_COMPUTED

_TIME_HEADING = re.compile(
    r"(t|.*zeit|(.*[ _])?(time|temps|tiempo|tempo|czas)|sec(ond)?s?)(?![a-z])", re.IGNORECASE
)

type Wanted = Sequence[int | str] | None
"""The columns that the user has chosen: time and value, or the value alone."""


def names_in(wanted: Wanted) -> list[str]:
    return [each.casefold() for each in wanted or () if isinstance(each, str)]


class Outline:
    """`first` is the line of the first whole row of data, and `headings` are the lines above it."""

    def __init__(self, path: Path, lines: Lines, wanted: Wanted, decimal: str | None) -> None:
        self._path, self.lines, self.wanted, self.decimal = path, lines, wanted, decimal
        self._begin_at(0)
        if (heading := self._later_heading()) is not None:
            self._begin_at(heading)

    def error(self, line: int, fault: str) -> InputError:
        text = self.lines[line]
        if NOT_COMPUTED in text:
            fault += (
                f". {NOT_COMPUTED} is a formula whose value is not stored: open the workbook in "
                "a spreadsheet program, and save it there"
            )
        if re.search(r"\d:\d\d", text):
            fault += ". Times of a clock are not read: turn them into seconds"
        return InputError(f"{self._path}, line {line + 1} ({text[:60]!r}): {fault}.")

    def cells(self, line: int) -> list[str]:
        return split(self.lines[line], self.delimiter)

    def row(self, line: int) -> Row:
        return self.rows[self.lines.kinds[line]]

    def _begin_at(self, begin: int) -> None:
        """Find the layout from that line on, the first row of data, and the lines above that."""
        lines, least = self.lines, len(self.wanted) if self.wanted else 2
        if (layout := usual_layout(lines.counts(begin), least, self._delimiters())) is None:
            numeric = [bool(re.match(r'\s*+"?\d', each)) for each in lines.patterns]
            raise self.error(
                int(np.append(lines.where(numeric, begin), begin)[0]),
                "no row holds a time and a value. Save two columns of plain numbers, with commas, "
                "semicolons, tabs or spaces between them. If there is no time, give "
                "columns=(None, 0)",
            )
        self.delimiter, self.shape = layout
        self.rows = [Row.of(each, self.delimiter) for each in lines.patterns]
        usual = [row.numeric == self.shape and not row.is_comment for row in self.rows]
        first = int(lines.where(usual, begin)[0])
        filled = lines.where([any(row.cells) for row in self.rows], begin)
        above = filled[filled < first].tolist()
        # Of specimens side by side, the longest may fill the most rows.
        while self.wanted and above and self._has_more_specimens(self.row(above[-1])):
            first = above.pop()
        self.first, self.headings = first, above

    def _delimiters(self) -> Sequence[str]:
        """A line may also be a single number with commas, so what is asked for must decide."""
        if not self.wanted or len(self.wanted) > 1:
            return DELIMITERS
        (wanted,), others = self.wanted, [each for each in DELIMITERS if each != self.decimal]

        def shows_it(delimiter: str) -> bool:
            rows = (Row.of(each, delimiter) for each in self.lines.patterns)
            if isinstance(wanted, int):
                return any(wanted in row.numeric for row in rows)
            name = pattern_of(str(wanted).casefold())
            return any(name == cell.lstrip("#% ").casefold() for row in rows for cell in row.cells)

        def is_headed(delimiter: str) -> bool:
            rows = [Row.of(each, delimiter) for each in self.lines.patterns]
            widths = {len(row.cells) for row in rows if len(row.numeric) > 1}
            return any(
                len(row.cells) in widths and not row.numeric and all(row.cells) for row in rows
            )

        fitting = list(filter(shows_it, others)) or others
        return list(filter(is_headed, fitting)) or fitting

    def _has_more_specimens(self, row: Row) -> bool:
        return self.delimiter != " " and set(row.numeric) > set(self.shape) and not row.is_comment

    def _later_heading(self) -> int | None:
        """That of the log, if what was found is a table of results or of settings above it."""
        names = names_in(self.wanted)
        if names and all(self._places(name) for name in names):
            return None
        if names:
            patterns = {pattern_of(name) for name in names}
            heads = [patterns <= set(self._as_names(row.cells)) for row in self.rows]
            lines = self.lines.where(heads, self.first).tolist()
            return next((k for k in lines if {*names} <= {*self._as_names(self.cells(k))}), None)
        # Without names, only a single row of numbers can be told from the start of a log.
        below = self.lines.where([any(row.cells) for row in self.rows], self.first + 1)
        for line in map(int, below):
            if (row := self.row(line)).numeric == self.shape:
                break
            if not row.numeric and any(map(_TIME_HEADING.match, row.cells)):
                is_repeated = any(self.row(each) == row for each in self.headings)
                return None if is_repeated or line == below[-1] else line
        return None

    def columns(self) -> list[int]:
        first, model = self.first, self.row(self.first)
        if self.wanted is not None:
            if len(self.wanted) == 1 and self._may_be_one_column():
                raise self.error(
                    first,
                    "the comma may be a decimal mark, or may part two columns. Name the decimal "
                    'mark, with decimal="." or decimal=","',
                )
            return [self._column(each) for each in self.wanted]
        left, right, *others = self.shape
        if others or any(model.cells[:left]) or any(map(model.has_failed, range(right))):
            raise self.error(
                first,
                "there are more than two columns. Choose time and value, as in columns=(0, 1); "
                "or, if the commas are decimal commas, save with semicolons between the columns",
            )
        for row in map(self.row, reversed(self.headings)):
            is_time = [bool(_TIME_HEADING.match(row.cell(column))) for column in (left, right)]
            if any(is_time) and row.cell(left) and row.cell(right) and self.delimiter != " ":
                return [left, right] if is_time[0] else [right, left]
        return [left, right]

    def _may_be_one_column(self) -> bool:
        patterns = self.lines.counts(self.first)
        is_plain = all(re.fullmatch(r"\s*(1(,1?)?([eE]1)?)?\s*", each) for each in patterns)
        has_columns = self.delimiter == "," and len(self.shape) > 1
        has_gaps = any(each.endswith(",") for each in patterns)
        return is_plain and (has_columns or has_gaps) and self.wanted == [0] and not self.decimal

    def _as_names(self, cells: list[str]) -> list[str]:
        names = [cell.lstrip("#% ").casefold() for cell in cells]
        return names[1:] if self.delimiter == " " and not names[0] else names

    def _places(self, name: str) -> list[int]:
        """Of the columns that have this heading, in the nearest line that has it."""
        width = len(self.row(self.first).cells)
        for line in reversed(self.headings):
            names = self._as_names(self.cells(line))
            # With spaces between the columns, a heading of two words shifts all later ones.
            if self.delimiter == " " and len(names) != width:
                names = self._as_names(re.split(r"\s\s+|\t", self.lines[line].strip()))
            places = [k for k, each in enumerate(names) if each == name]
            if places and (self.delimiter != " " or len(names) == width):
                if len(names) <= self.shape[-1] and self._may_be_shifted():
                    raise self.error(
                        line,
                        "there are fewer headings than columns, as where rows are numbered or "
                        "commas are decimal ones. Give the columns by their index from 0",
                    )
                return places
        return []

    def _may_be_shifted(self) -> bool:
        """Whether the first column counts the rows, or all commas may be decimal ones."""
        if self.delimiter == "," and not any("." in each for each in self.lines.counts(self.first)):
            return True
        rows = self.lines.where([row.numeric == self.shape for row in self.rows], self.first)
        leads = [self.cells(line)[0] for line in rows[:3]]
        return (
            leads in (["0", "1", "2"][: len(leads)], ["1", "2", "3"][: len(leads)])
            or 0 not in self.shape
        )

    def _column(self, wanted: int | str) -> int:
        if isinstance(wanted, int) and 0 <= wanted < len(self.row(self.first).cells):
            return wanted
        if len(places := self._places(str(wanted).casefold())) == 1:
            return places[0]
        remedy = f"one of {places}" if places else "its exact heading, or its index from 0"
        line = self.headings[-1] if self.headings else self.first
        raise self.error(line, f"no single column is {wanted!r}. Give {remedy}")
