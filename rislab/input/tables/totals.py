"""Rows that sum up the rows above them, and are no part of a log."""

import re

import numpy as np
from numpy.typing import NDArray

from rislab.input.tables.layout import Row

_SUM = re.compile(
    r"((grand|sub)[- ]?)?(total[es]?|totaal|sum|summe|summa|suma|somme|somma|gesamt\w*|razem"
    r"|итого|сумма|合計|合计|总计|합계|[σ∑])[.:]?",
    re.IGNORECASE,
)
_MEAN = re.compile(
    r"(mean|average|avg|median|mittelwert|durchschnitt|moyenne|media|promedio|count|anzahl"
    r"|st(an)?d\w*\.? ?(dev|abw)\w*|平均値?)[.:]?",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(min|max)(imum)?[.:]?", re.IGNORECASE)


def is_labelled_summary(row: Row, model: Row, last_column: int) -> bool:
    """A remark after the numbers is no label. Among labels, "mean" or "max" may name a load."""

    def labels(column: int) -> tuple[re.Pattern[str], ...]:
        if column in model.numeric:
            return _SUM, _MEAN, _EXTREME
        if column > last_column:
            return ()
        return (_SUM,) if model.cell(column) else (_SUM, _MEAN)

    return any(word.fullmatch(cell) for k, cell in enumerate(row.cells) for word in labels(k))


def ends_in_sums(columns: NDArray[np.float64]) -> bool:
    """For a last row that looks unlike the rest, in whatever language.

    After only three, the next row of a ramp is their sum too.
    """
    above, last = columns[:-1], columns[-1]
    rounding = 1e-4 * np.abs(above).sum(axis=0)
    return len(above) > 3 and bool(np.all(np.abs(above.sum(axis=0) - last) <= rounding))
