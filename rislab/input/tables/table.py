"""Reading the rows of data in a table."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.tables import totals
from rislab.input.tables.layout import Row, split
from rislab.input.tables.lines import Indices, Lines
from rislab.input.tables.numbers import Refusal, as_numbers
from rislab.input.tables.outline import Outline, names_in
from rislab.input.tables.workbook import sheet_as_text
from rislab.input.text import decode, read_bytes

MAX_LINES, MAX_LINE_LENGTH = 5_000_000, 100_000
_PREFIXED = re.compile(r"[kMGmµμ]?(N|Pa|m|s|lbf?|psi|Nm)")
_MISTYPED = re.compile(r"[+-]?[.,]?\d|(nan|-?inf\w*|n/?a|-+)$|#", re.IGNORECASE)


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
    return _read(Outline(path, _lines(path, names_in(wanted), sheet), wanted, decimal))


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


def _read(table: Outline) -> Log:
    columns = table.columns()
    data = _data_lines(table, columns)
    if not len(data):
        raise table.error(table.first, "the chosen columns hold no numbers. Choose others")
    _check(table, data, columns)

    def chosen(batch: list[str]) -> str:
        rows = (split(line, table.delimiter) for line in batch)
        return "\n".join([row[column] for row in rows for column in columns])

    def refusal(cell: int, fault: str) -> InputError:
        return table.error(int(data[cell // len(columns)]), fault)

    # Spreadsheets that group digits with points put neither commas nor spaces between columns.
    usual = "." if table.delimiter in (",", " ") else None
    cells = "\n".join(map(chosen, table.lines.batches(data)))
    numbers = as_numbers(cells, table.decimal, usual, refusal).reshape(len(data), -1)
    if (are_sums := totals.ends_in_sums(numbers)) and _ends_oddly(table, data):
        numbers = numbers[:-1]
    elif are_sums and len(columns) == 2 and numbers[-1].all():
        doubt = "this row is read as a load, but holds the sums of those above. If so, delete it"
        warnings.warn(str(table.error(int(data[-1]), doubt)), stacklevel=4)
    times = numbers[:, 0] if len(columns) == 2 else np.arange(len(numbers), dtype=float)
    return Log(times, numbers[:, -1], lambda row, fault: refusal(row * len(columns), fault))


def _ends_oddly(table: Outline, data: Indices) -> bool:
    """Whether the last row has numbers in other columns than the one before, or stands apart."""
    shapes = {table.row(line).numeric for line in data[-2:]}
    return len(shapes) > 1 or len(set(np.diff(data[-3:]).tolist())) > 1


def _data_lines(table: Outline, columns: list[int]) -> Indices:
    """From the first to the last that looks like data, but for totals and headings."""
    lead, other, model = min(columns), max(columns), table.row(table.first)
    if len(columns) == 1:  # a setting or a result may have its number in that column too
        lead = min(lead, table.shape[0])

    def has_a_number(row: Row) -> bool:
        return (lead if row.cell(lead) else other) in row.numeric

    def ends_like_data(row: Row) -> bool:
        if len(columns) == 1 and not row.cell(other):  # beside a longer specimen
            return False
        is_rule = re.fullmatch(r"[-\s]+", "".join(row.cells))
        return has_a_number(row) or bool(_MISTYPED.match(row.cell(lead)) and not is_rule)

    def is_remark(row: Row) -> bool:
        return row.is_comment and not (lead == other and row.has_failed(lead))

    # Damaged rows of data stand right above the first whole one, and a preamble does not.
    above, start = [k for k in table.headings if not is_remark(table.row(k))], table.first
    while above:
        row = table.row(above[-1])
        ends_in_digit = row.cell(lead)[-1:].isdigit() and above[-1] == table.headings[-1]
        is_mistyped = (_MISTYPED.match(row.cell(lead)) or ends_in_digit) and other in row.numeric
        is_missing = lead == other and row.has_failed(lead)
        is_narrow = len(row.cells) < len(model.cells) and lead > 0 and 0 not in row.numeric
        if is_narrow or not (has_a_number(row) or is_mistyped or is_missing):
            break
        start = above.pop()
    worded = (row for row in map(table.row, above) if sum(map(bool, row.cells)) > len(row.numeric))
    titles = {row.words for row in worded if row.numeric != table.shape}
    kept = [
        any(row.cells)
        and not is_remark(row)
        and not (titles and row.words in titles)
        and not totals.is_labelled_summary(row, model, other)
        for row in table.rows
    ]
    lines = table.lines.where(kept, start)
    is_data = np.array([ends_like_data(row) for row in table.rows])[table.lines.kinds[lines]]
    return lines[: np.flatnonzero(is_data).max(initial=-1) + 1]


def _check(table: Outline, data: Indices, columns: list[int]) -> None:
    """Each row must be whole. Commas and spaces may also stand in a number or for a gap."""
    model = table.row(table.first)
    is_headed = any(len(table.row(line).cells) == len(model.cells) for line in table.headings)

    def is_aligned(row: Row) -> bool:
        if row.numeric == model.numeric or table.wanted is None or table.delimiter == " ":
            return row.numeric == model.numeric
        has_ended = len(row.cells) < len(model.cells) and is_headed
        return table.delimiter != "," or len(row.cells) == len(model.cells) or has_ended

    units: dict[str, str] = {}  # after the value, by their base
    firsts = np.unique(table.lines.kinds[data], return_index=True)[1]
    for line in data[np.sort(firsts)].tolist():
        row = table.row(line)
        for role, column in zip(("time", "value")[-len(columns) :], columns, strict=True):
            if column not in row.numeric:
                cell = Row(table.cells(line), ()).cell(column)
                raise table.error(
                    line,
                    f"the {role} {cell[:40]!r} is not a plain number. Correct it, or put a # "
                    "in front of the line",
                )
        unit = _PREFIXED.fullmatch(row.cell(columns[-1] + 1))
        if unit and units.setdefault(unit[1], unit[0]) != unit[0]:
            raise table.error(line, f"the unit changes from {units[unit[1]]}. Keep to one")
        if not is_aligned(row):
            raise table.error(
                line,
                "this row has other columns than the rest. Give each row the same, with "
                "semicolons between them if the numbers hold commas",
            )
