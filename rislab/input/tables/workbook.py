"""A sheet of an Excel workbook, as the text of a table with tabs."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rislab.errors import InputError
from rislab.input.text import TEXT_LIMIT, too_large

NOT_COMPUTED = "#FORMULA!"
"""Stands for a formula whose value is not stored."""
_LAST_ROW, _COLUMNS = 1_048_576, 256  # Excel's own limit; more than a table of loads has


def sheet_as_text(path: Path, content: bytes, sheet: str | None) -> str:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(each.file_size for each in archive.infolist()) > TEXT_LIMIT:
                raise too_large(path, TEXT_LIMIT)
            parts = (name for name in archive.namelist() if "worksheets/" in name)
            has_formulas = any(re.search(rb"<(\w+:)?f[ />]", archive.read(name)) for name in parts)
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            written = has_formulas and openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            texts = {
                each.title: _text(each, written and written[each.title])
                for each in book.worksheets
                if sheet in (None, each.title)
            }
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the library has no error of its own
        raise InputError(
            f"Cannot read {path} as a workbook: it is a ZIP archive, but no .xlsx file or a "
            f"damaged one ({error}). Export the sheet as CSV."
        ) from error
    filled = [name for name, text in texts.items() if text.strip()]
    if len(filled) != 1:
        names = filled or book.sheetnames
        raise InputError(f"{path} has no single sheet to read. Give sheet=, one of {names}.")
    return texts[filled[0]]


def _text(sheet: Any, written: Any) -> str:
    """`written` is the same with its formulas, if there are any."""
    if not written:
        return "\n".join("\t".join(map(_cell, row)) for row in _rows(sheet, values_only=True))

    def value(stored: Any, source: Any) -> Any:
        is_missing = stored.value is None and stored.data_type == "n" and source.data_type == "f"
        return NOT_COMPUTED if is_missing else stored.value

    rows = zip(_rows(sheet), _rows(written), strict=True)
    return "\n".join("\t".join(map(_cell, map(value, *pair))) for pair in rows)


def _rows(sheet: Any, values_only: bool = False) -> Iterator[Any]:
    sheet.reset_dimensions()  # other programs state them wrongly
    rows = itertools.islice(sheet.iter_rows(values_only=values_only), _LAST_ROW)
    return (row[:_COLUMNS] for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, float) and "e" not in repr(value):
        return f"{value!r}e0"  # so that 1.234 cannot be a thousand
    return "" if value is None else " ".join(str(value).replace('"', "").split())
