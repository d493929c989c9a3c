"""The functions that users call."""

import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from rislab.errors import InputError
from rislab.output import folder as results
from rislab.output.signals import SignalWatch
from rislab.output.solution import Solution
from rislab.run import run
from rislab.stepping.loop import Stepper
from rislab.stepping.settings import Settings
from rislab.system.curve import Step
from rislab.system.model import Problem

type PathLike = str | os.PathLike[str]


def solve(
    problem: Problem,
    t_end: float,
    tol: float | None = None,
    *,
    tau: float | None = None,
    scheme: str = "implicit",
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Solution:
    """Follow the curve from `t = 0` to `t_end`.

    The steps adapt to `rtol=1e-3`, a share of the run's own scales. With `tol` they keep both
    residuals below that energy instead, and with `tau` they are uniform. Results stream to the
    folder `out`; if it holds some already, choose `resume` or `overwrite`. docs/api.md lists the
    further `options`.
    """
    _check_problem(problem)
    settings = Settings.create(t_end, tol, tau, scheme, options)
    folder = _folder(out, resume, overwrite)
    with SignalWatch(active=folder is not None) as signals:
        with (
            results.claim(folder, problem._ranks(), resume, overwrite) if folder else nullcontext()
        ):
            return run(problem, settings, folder, signals)


def solve_nested(
    problem: Problem,
    t_end: float,
    tols: Iterable[float],
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> list[Solution]:
    """Algorithm 2: one solution for each of the falling `tols`, each on a grid within the next.

    The levels go to `out/level-1`, `out/level-2`, …
    """
    _check_problem(problem)
    if options.pop("scheme", "lagged") != "lagged":
        raise InputError("Nested grids need the scheme 'lagged'. Choose it, or give a single tol.")
    tols = list(tols) if isinstance(tols, Iterable) else []
    tau = options.pop("tau", None)
    levels = [Settings.create(t_end, tol, tau, "lagged", options) for tol in tols]
    if not tols or any(fine >= coarse for coarse, fine in itertools.pairwise(tols)):
        raise InputError("tols is not a list of falling tolerances. Give one such as [1e-2, 1e-3].")
    folder, ranks = _folder(out, resume, overwrite), problem._ranks()

    solutions, grid = [], np.zeros(1)
    with SignalWatch(active=folder is not None) as signals:
        claim = results.claim(folder, ranks, resume, overwrite, nested=True) if folder else None
        with claim or nullcontext():
            for number, settings in enumerate(levels, start=1):
                level = folder and results.level(folder, number)
                solutions.append(run(problem, settings, level, signals, grid))
                grid = np.union1d(grid, solutions[-1].s)
    return solutions


def iterate(
    problem: Problem,
    t_end: float,
    tol: float | None = None,
    *,
    tau: float | None = None,
    scheme: str = "implicit",
    **options: Any,
) -> Iterator[Step]:
    """Yield the points of `solve`'s curve one by one, from the initial state on."""
    _check_problem(problem)
    settings = Settings.create(t_end, tol, tau, scheme, options)

    def steps() -> Iterator[Step]:
        with problem._open() as model:
            stepper = Stepper(model, settings)
            yield stepper.begin()
            yield from iter(stepper.advance, None)

    return steps()


def load(folder: PathLike) -> Solution:
    """The curve in a results folder, as far as the run has come."""
    return results.read_solution(Path(folder))


def _check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"The problem is a {type(problem).__name__}. Give an ArrayProblem or a FormProblem."
        )


def _folder(out: PathLike | None, resume: bool, overwrite: bool) -> Path | None:
    if resume and overwrite:
        raise InputError("resume and overwrite contradict each other. Choose one.")
    if resume and out is None:
        raise InputError("resume needs the folder of the earlier run. Give it as out.")
    return None if out is None else Path(out)
