"""The functions that users call."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Never, TypedDict, Unpack

import numpy as np

from rislab.errors import InputError
from rislab.output import folder as results
from rislab.output.signals import SignalWatch
from rislab.output.solution import Solution
from rislab.run import run, stepper_for
from rislab.stepping.settings import Settings
from rislab.system.curve import Step
from rislab.system.model import Problem

type PathLike = str | os.PathLike[str]


class Options(TypedDict, total=False):
    """Those that `solve` explains, so that editors offer them for its siblings too."""

    rtol: float | None
    period: float | None
    stability: bool | None
    stop: Callable[[Step], object] | None
    collapse: float | None
    tau0: float | None
    tau_min: float | None
    tau_max: float | None
    load_spacing: float | None
    max_steps: int
    max_nodes: int | None
    keep_states: bool | None
    frame_times: Iterable[float]
    frame_spacing: float | None
    checkpoint_seconds: float | None
    plots: bool
    progress: bool


def solve(
    problem: Problem,
    t_end: float,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    tau: float | None = None,
    scheme: str = "implicit",
    period: float | None = None,
    stability: bool | None = None,
    stop: Callable[[Step], object] | None = None,
    collapse: float | None = None,
    tau0: float | None = None,
    tau_min: float | None = None,
    tau_max: float | None = None,
    load_spacing: float | None = None,
    max_steps: int = Settings.max_steps,
    max_nodes: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    keep_states: bool | None = None,
    frame_times: Iterable[float] = (),
    frame_spacing: float | None = None,
    checkpoint_seconds: float | None = None,
    plots: bool = True,
    progress: bool = False,
    **misspelt: Never,
) -> Solution:
    """Follow the curve from `t = 0` to `t_end`. Give at most one of `rtol`, `tol` and `tau`.

    Args:
        problem: An `ArrayProblem`, a `FormProblem` or an `AdaptiveProblem`.
        t_end: The time at which the run ends.
        tol: An energy. The steps adapt so that both residuals of each stay below it.
        rtol: The error that a step may have, as a share of each quantity's range. Default: 1e-3.
        tau: The size of uniform steps.
        scheme: `"implicit"`, or the paper's `"lagged"`, which needs `tol` or `tau`.
        period: The time after which the loads repeat. Cycles are then skipped, under `rtol`.
        stability: Whether to find the least curvature, and to leave saddles. Default: if implicit.
        stop: A function of a `Step`. The run ends after the first step for which it is true.
        collapse: A jump ends the run once the body has lost this factor of its stiffness.
            Default: 100 under `rtol`.
        tau0: The size of the first adaptive step. Default: `t_end / 10` under `rtol`.
        tau_min: The run stops when a step this short fails. Default: `1e-12 * t_end`.
        tau_max: The greatest size of an adaptive step.
        load_spacing: The widest gap in time between two looks at the loads. Default: by the loads.
        max_steps: The run stops after this many steps.
        max_nodes: The run stops before it refines a mesh beyond this. Default: by the memory.
        out: The folder for the results. Without it, nothing is written.
        resume: Go on from the checkpoint in `out`.
        overwrite: Replace the results in `out`.
        keep_states: Keep each state in `Solution.z`. Default: only in Rⁿ.
        frame_times: Steps land on these times, and the fields there are stored.
        frame_spacing: The arc length between further frames; 0 keeps all. Default: about 50 frames.
        checkpoint_seconds: The time between checkpoints. Default: 60.
        plots: Draw the charts into `out`.
        progress: Show a bar on a terminal, or lines in a log.
        misspelt: Any other name gets an error that suggests the right one.
    """
    options = {name: value for name, value in locals().items() if name in Options.__optional_keys__}
    _check_problem(problem)
    settings = Settings.create(t_end, tol, tau, scheme, options | misspelt)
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

    The levels go to `out/level-1`, `out/level-2`, … The `options` are those of `solve`.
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
    **options: Unpack[Options],
) -> Iterator[Step]:
    """Yield the points of `solve`'s curve one by one, from the initial state on.

    It has the `options` of `solve`, but writes no files.
    """
    _check_problem(problem)
    settings = Settings.create(t_end, tol, tau, scheme, dict(options))

    def steps() -> Iterator[Step]:
        with problem._open() as model:
            stepper = stepper_for(model, settings)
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
