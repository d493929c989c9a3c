"""The results folder: who may write to it, and reading it back."""

import fcntl
import os
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rislab.errors import InputError, OutputError
from rislab.output import checkpoint, frames, summary, table
from rislab.output.files import damaged, writing
from rislab.output.names import ANIMATION, CHARTS, FINAL_FIELD, LOCK
from rislab.output.solution import History, Solution
from rislab.system.ranks import Ranks

# All that `overwrite` may delete. The checkpoint goes first, so that it never outlives its rows.
_OURS = (
    *(checkpoint.FOLDER, table.STEPS, table.STATES, table.BULGES, table.CYCLES),
    *(summary.NAME, frames.INDEX, frames.FOLDER),
    *(*(f"{name}.png" for name in CHARTS), FINAL_FIELD, ANIMATION),
)


def level(folder: Path, number: int) -> Path:
    return folder / f"level-{number}"


def levels(folder: Path) -> list[Path]:
    matches = (re.fullmatch(r"level-([1-9]\d*)", path.name) for path in folder.glob("level-*/"))
    return [level(folder, number) for number in sorted(int(m[1]) for m in matches if m)]


def _results(folder: Path) -> list[Path]:
    return [folder / name for name in _OURS if os.path.lexists(folder / name)]


@contextmanager
def claim(
    folder: Path, ranks: Ranks, resume: bool, overwrite: bool, nested: bool = False
) -> Iterator[None]:
    """Hold the folder for one run. Afterwards it has no results, or some to resume."""
    with ExitStack() as stack:
        with writing(folder, ranks):
            if ranks.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(_locked(folder))
                _make_room(folder, resume, overwrite, nested)
        yield


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """NFS passes a lock on to other hosts only for a file that is open for writing.

    The file stays, since two runs could otherwise each lock one of that name.
    """
    handle = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OutputError(
                f"Another process is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            warnings.warn(
                f"{folder} cannot be locked ({error.strerror}). See that no other run uses it.",
                stacklevel=1,
            )
        yield
    finally:
        os.close(handle)


def _make_room(folder: Path, resume: bool, overwrite: bool, nested: bool) -> None:
    own = _results(folder)
    of_levels = [path for each in levels(folder) for path in _results(each)]
    if resume:
        if own if nested else of_levels:
            raise InputError(
                f"{folder} holds a run with {'one tolerance' if nested else 'nested grids'}. "
                "Resume it with the tolerances that it began with."
            )
        for each in [folder, *levels(folder)]:
            _check_resumable(each)
    elif overwrite:
        for path in own + of_levels:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        for each in levels(folder):
            with suppress(OSError):
                each.rmdir()
    elif own or of_levels:
        raise OutputError(
            f"{folder} holds results already ({(own + of_levels)[0].relative_to(folder)}). Choose "
            "another folder, or pass --resume or --overwrite (resume=True, overwrite=True)."
        )


def _check_resumable(folder: Path) -> None:
    """Without a checkpoint a run starts again, which only one killed before its first step may."""
    if (folder / table.STEPS).exists() and not checkpoint.exists(folder):
        if any(step.k > 0 for step in table.read_steps(folder)):
            raise damaged(folder / checkpoint.FOLDER, "the folder has steps but no checkpoint")


def read_solution(folder: Path) -> Solution:
    if not (folder / table.STEPS).exists():
        inner = levels(folder)
        remedy = f"Give one of its levels, such as {inner[0]}" if inner else "Give a run's folder"
        raise InputError(f"{folder} holds no {table.STEPS}. {remedy}.")
    recorded = summary.read(folder) if (folder / summary.NAME).exists() else {}
    history = History(
        keep_states=True, folder=folder, period=recorded.get("settings", {}).get("period")
    )
    for step in table.read_steps(folder):
        history.append(step)
    solution = history.solution(recorded.get("counters", {}), recorded.get("solve_seconds", 0.0))
    if solution.steps < 0:
        raise damaged(folder / table.STEPS, "it has no rows")
    return solution
