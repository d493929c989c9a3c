"""The lines of a long text, and their patterns.

With all numbers alike, a million lines are some hundred patterns. Each is looked at once, and no
line is kept as a string of its own.
"""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

type Indices = NDArray[np.int64]

_ALIKE = str.maketrans("023456789", "1" * 9)
_SIGN = re.compile(r'(?<![^\t;|, "eE])[+-](?=1)')
# Three digits stay after a mark that may group thousands.
_DIGITS = re.compile(r"(?<![1 '_\xa0\u202f\u2009\u2019])11+|(?<=11)11+|(?<!1)11(?!1)")
_BATCH = 1 << 20  # characters, or sixteenths of that in lines


def pattern_of(text: str) -> str:
    return _DIGITS.sub("1", _SIGN.sub("", text.translate(_ALIKE)))


class Lines:
    """They count from 0."""

    def __init__(self, text: str) -> None:
        self._text, start = text, 0
        numbers: dict[str, int] = {}
        kinds, lengths = [], [np.zeros(1, dtype=np.int64)]
        while start <= len(text):
            end = text.find("\n", start + _BATCH) % (len(text) + 1)
            batch = text[start:end].translate(_ALIKE).split("\n")
            own = {s: numbers.setdefault(pattern_of(s), len(numbers)) for s in dict.fromkeys(batch)}
            kinds.append(np.fromiter(map(own.__getitem__, batch), np.int32))
            lengths.append(np.fromiter(map(len, batch), np.int64) + 1)
            start = end + 1
        self.patterns = list(numbers)
        self.kinds = np.concatenate(kinds)  # the place of each line's pattern
        self._starts = np.cumsum(np.concatenate(lengths))

    @property
    def longest(self) -> int:
        return int(np.diff(self._starts).max()) - 1

    def __getitem__(self, line: int) -> str:
        return self._text[self._starts[line] : self._starts[line + 1] - 1]

    def batches(self, lines: Indices) -> Iterator[list[str]]:
        for part in np.split(lines, range(_BATCH // 16, len(lines), _BATCH // 16)):
            spans = zip(self._starts[part].tolist(), self._starts[part + 1].tolist(), strict=True)
            yield [self._text[start : end - 1] for start, end in spans]

    def where(self, chosen: list[bool], begin: int = 0) -> Indices:
        """The lines from `begin` on whose patterns are `chosen`."""
        return begin + np.flatnonzero(np.array(chosen)[self.kinds[begin:]])

    def counts(self, begin: int) -> dict[str, int]:
        """Of each pattern, from that line on."""
        counts = np.bincount(self.kinds[begin:], minlength=len(self.patterns)).tolist()
        return {each: count for each, count in zip(self.patterns, counts, strict=True) if count}
