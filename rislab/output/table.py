"""The CSV tables of a results folder, which grow by a row a step."""

import csv
import io
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rislab.output.files import damaged, replace_file, unused
from rislab.system.curve import COLUMNS, LATER_COLUMNS, QUARTERS, REGIMES, Curve, Step
from rislab.system.ranks import Vector

STEPS, STATES, BULGES = "steps.csv", "states.csv", "bulges.csv"
CYCLES = "resolved_cycles.csv"


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def _rows(step: Step, with_states: bool) -> dict[str, dict[str, object]]:
    # All columns up to "work" are rislab's, and all after it are probes. So the header tells which
    # format a table has, even where a probe has taken the name of a newer column.
    row = {name: getattr(step, name) for name in COLUMNS if name != "work"}
    for name in LATER_COLUMNS:
        value = getattr(step, name)
        row[unused(name, step.probes)] = int(value) if name == "bifurcation" else value
    # Before the step's own row, so that a kill leaves no step without them.
    names = [f"{name} at {share}" for name in ("energy", *step.probes) for share in QUARTERS]
    bulges = [0] * len(names) if step._bulges is None else step._bulges.ravel().tolist()
    rows: dict[str, dict[str, object]] = {
        BULGES: {"k": step.k, **dict(zip(names, bulges, strict=True))},
        STEPS: row | {"work": step.work} | step.probes,
    }
    if with_states and step.z is not None:
        rows[STATES] = {"k": step.k} | {f"z{i}": z for i, z in enumerate(step.z.tolist())}
    return rows


class Tables:
    """`steps.csv` and `bulges.csv`, and `states.csv` for problems without a mesh."""

    def __init__(self, folder: Path, with_states: bool) -> None:
        self._folder, self._with_states = folder, with_states
        self._files: dict[str, io.FileIO] = {}
        self._sizes: dict[str, int] = {}

    def create(self, first: Step) -> None:
        for name, row in _rows(first, self._with_states).items():
            replace_file(self._folder / name, _line(row) + _line(row.values()))
        self.reopen(first)

    def reopen(self, last: Step) -> None:
        """Go on after the row of `last`. An older format gets the new columns and tables."""
        for name, row in _rows(last, self._with_states).items():
            path = self._folder / name
            if name != STATES and not (
                path.exists() and next(_whole_rows(path), None) == list(row)
            ):
                steps = itertools.islice(read_steps(self._folder), last.k + 1)
                lines = (_line(_rows(step, False)[name].values()) for step in steps)
                replace_file(path, b"".join([_line(row), *lines]), durable=True)
            with path.open("rb") as file:
                self._sizes[name] = sum(map(len, itertools.islice(file, last.k + 2)))
            os.truncate(path, self._sizes[name])
            self._files[name] = io.FileIO(path, "a")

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
                file.truncate(self._sizes[name])
                raise
            self._sizes[name] += len(line)

    def sync(self) -> None:
        for file in self._files.values():
            os.fsync(file.fileno())

    def close(self) -> None:
        for file in self._files.values():
            file.close()


def write_cycles(folder: Path, curve: Curve) -> None:
    """It follows from the steps, so it is written whole."""
    if curve.period:
        columns = curve.cycles()
        rows = zip(*(each.tolist() for each in columns.values()), strict=True)
        replace_file(folder / CYCLES, b"".join(map(_line, [columns, *rows])))


def _whole_rows(path: Path) -> Iterator[list[str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        yield from csv.reader(line for line in file if line.endswith("\n"))


def _numbers(path: Path) -> Iterator[Vector]:
    """The rows of a table that may be absent, without its heading and its first column."""
    for row in itertools.islice(_whole_rows(path), 1, None) if path.exists() else ():
        yield np.array(row[1:], dtype=float)


def read_steps(folder: Path) -> Iterator[Step]:
    path = folder / STEPS
    try:
        rows = _whole_rows(path)
        header = next(rows, ["work"])
        names = header[header.index("work") + 1 :]
        own = [name.rstrip("_") for name in header[: len(header) - len(names)]]
        states, bulges = (_numbers(folder / name) for name in (STATES, BULGES))
        for k, row in enumerate(rows):
            cells: dict[str, Any] = dict(zip(own, row[: len(own)], strict=True))
            regime = cells.pop("regime")
            if int(cells.pop("k")) != k or regime not in REGIMES:
                raise ValueError(f"line {k + 2} is not step {k}")
            numbers: dict[str, Any] = {name: float(cell) for name, cell in cells.items()}
            numbers["bifurcation"] = bool(numbers.get("bifurcation"))
            numbers["nodes"] = int(numbers.get("nodes", 0))
            probes = dict(zip(names, map(float, row[len(own) :]), strict=True))
            z = next(states, None)
            if z is None and (folder / STATES).exists():
                return  # the run was killed between the two tables
            if (found := next(bulges, None)) is not None:
                numbers["_bulges"] = found.reshape(len(names) + 1, len(QUARTERS))
            yield Step(k=k, regime=regime, probes=probes, z=z, **numbers)
    except (OSError, ValueError, KeyError, TypeError, OverflowError, csv.Error) as error:
        raise damaged(path, error) from error
