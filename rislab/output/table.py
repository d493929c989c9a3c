"""The CSV tables of a results folder, which grow by a row a step."""

import csv
import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rislab.output.files import damaged, replace_file
from rislab.solution import COLUMNS, REGIMES, Step

STEPS, STATES = "steps.csv", "states.csv"


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def _rows(step: Step, with_states: bool) -> dict[str, dict[str, object]]:
    rows = {STEPS: {name: getattr(step, name) for name in COLUMNS} | step.probes}
    if with_states and step.z is not None:
        rows[STATES] = {"k": step.k} | {f"z{i}": z for i, z in enumerate(step.z.tolist())}
    return rows


class Tables:
    """`steps.csv`, and `states.csv` for problems without a mesh."""

    def __init__(self, folder: Path, with_states: bool) -> None:
        self._folder, self._with_states = folder, with_states
        self._files: dict[str, io.FileIO] = {}
        self.sizes: dict[str, int] = {}

    def create(self, first: Step) -> None:
        sizes = {}
        for name, row in _rows(first, self._with_states).items():
            content = _line(row) + _line(row.values())
            replace_file(self._folder / name, content)
            sizes[name] = len(content)
        self.reopen(sizes)

    def reopen(self, sizes: dict[str, int]) -> None:
        """Go on after the first `sizes` bytes of each table."""
        self.sizes = dict(sizes)
        for name, size in sizes.items():
            os.truncate(self._folder / name, size)
            self._files[name] = io.FileIO(self._folder / name, "a")

    def append(self, step: Step) -> None:
        for name, row in _rows(step, self._with_states).items():
            line, file = _line(row.values()), self._files[name]
            try:
                # One unbuffered write, so a kill falls between rows. After a short write, the
                # next one tells the reason.
                written = 0
                while written < len(line):
                    written += file.write(line[written:])
            except OSError:
                file.truncate(self.sizes[name])
                raise
            self.sizes[name] += len(line)

    def sync(self) -> None:
        for file in self._files.values():
            os.fsync(file.fileno())

    def close(self) -> None:
        for file in self._files.values():
            file.close()


def _whole_rows(path: Path) -> Iterator[list[str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        yield from csv.reader(line for line in file if line.endswith("\n"))


def read_steps(folder: Path) -> Iterator[Step]:
    path = folder / STEPS
    try:
        rows = _whole_rows(path)
        header = next(rows, [])
        states = _whole_rows(folder / STATES) if (folder / STATES).exists() else None
        if states:
            next(states, None)
        for k, row in enumerate(rows):
            cells: dict[str, Any] = dict(zip(header, row, strict=True))
            regime = cells.pop("regime")
            if int(cells.pop("k")) != k or regime not in REGIMES:
                raise ValueError(f"line {k + 2} is not step {k}")
            numbers: dict[str, Any] = {name: float(cell) for name, cell in cells.items()}
            probes = {name: numbers.pop(name) for name in header if name not in COLUMNS}
            state = next(states, None) if states else None
            if states and state is None:
                return  # the run was killed between the two tables
            z = None if state is None else np.array(state[1:], dtype=float)
            yield Step(k=k, regime=regime, probes=probes, z=z, **numbers)
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise damaged(path, error) from error
