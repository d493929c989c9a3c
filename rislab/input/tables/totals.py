"""Rows that sum up the rows above them, and are no part of a log."""

import re

import numpy as np
from numpy.typing import NDArray

from rislab.input.tables.layout import Row

_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?(totals?|totale?|totaal|sum|summe|summa|suma|somme|somma|gesamt\w*|razem"
    r"|mean|average|avg|median|mittelwert|durchschnitt|moyenne|media|promedio|count|anzahl"
    r"|st(an)?d\w*\.? ?(dev|abw)\w*|итого|сумма|合計|合计|总计|平均値?|합계|[σ∑])[.:]?",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(min|max)(imum)?[.:]?", re.IGNORECASE)


def is_labelled_summary(row: Row, model: Row, last_column: int) -> bool:
    """A remark after the numbers is no label. Nor is "max" where rows are labelled anyway."""
    return any(
        _SUMMARY.fullmatch(cell) or (k in model.numeric and _EXTREME.fullmatch(cell))
        for k, cell in enumerate(row.cells)
        if k <= last_column or k in model.numeric
    )


def ends_in_sums(columns: NDArray[np.float64]) -> bool:
    """For a last row that looks unlike the rest, in whatever language."""
    above, last = columns[:-1], columns[-1]
    rounding = 1e-4 * np.abs(above).sum(axis=0)
    return len(above) > 2 and bool(np.all(np.abs(above.sum(axis=0) - last) <= rounding))
