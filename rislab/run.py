"""One run: drives the stepper, and shows each step to the observers."""

import signal
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from rislab.errors import InputError, Interrupted, RislabError
from rislab.output.progress import Progress
from rislab.output.recorder import Recorder
from rislab.output.signals import SignalWatch
from rislab.output.solution import History, Solution
from rislab.stepping.cycles.stepper import CycleStepper
from rislab.stepping.loop import Stepper
from rislab.stepping.settings import Settings
from rislab.system.model import Model, Problem
from rislab.system.ranks import Vector


def stepper_for(model: Model, settings: Settings, grid: Vector | None = None) -> Stepper:
    return CycleStepper(model, settings) if settings.period else Stepper(model, settings, grid)


def run(
    problem: Problem,
    settings: Settings,
    folder: Path | None,
    signals: SignalWatch,
    grid: Vector | None = None,
) -> Solution:
    """Solve into `folder`, from its checkpoint if it has one. `grid` makes it a nested level."""
    started = time.perf_counter()
    with problem._open() as model:
        keep = problem._keeps_states if settings.keep_states is None else settings.keep_states
        stepper = stepper_for(model, settings, grid)
        history = History(keep, folder, settings.period)
        current = _Run(stepper, history, time.perf_counter() - started)
        if folder is None:
            return current.complete(signals)
        with Recorder(folder, stepper, grid) as recorder:
            if keep and recorder.resumes and not problem._keeps_states:
                raise InputError(
                    "The earlier states of a resumed run are only in its frames. "
                    "Leave out keep_states."
                )
            current.recorder = recorder
            return current.complete(signals)


class _Run:
    recorder: Recorder | None = None

    def __init__(self, stepper: Stepper, history: History, seconds: float) -> None:
        self._stepper, self._history, self._seconds = stepper, history, seconds
        self._ranks = stepper.model.ranks

    def complete(self, signals: SignalWatch) -> Solution:
        self._start()
        settings = self._stepper.settings
        try:
            with Progress(settings.t_end, settings.progress and self._ranks.rank == 0) as progress:
                while self._advance():
                    progress.show(self._stepper.step)
                    self._checkpoint_or_stop(signals)
            solution = self._solution()
            if self.recorder:
                self.recorder.finish(solution)
        except Exception as error:
            # Other errors may have struck this rank alone, which must then not communicate.
            if isinstance(error, RislabError) or self._ranks.size == 1:
                self._salvage(error)
            raise
        return solution

    def _start(self) -> None:
        if self.recorder and self.recorder.resumes:
            self._seconds += self.recorder.resume(self._history)
            return
        started = time.perf_counter()
        self._history.append(self._stepper.begin())
        self._seconds += time.perf_counter() - started
        if self.recorder:
            self.recorder.begin(self._solution())

    def _advance(self) -> bool:
        started = time.perf_counter()
        step = self._stepper.advance()
        self._seconds += time.perf_counter() - started
        if step is None:
            return False
        self._history.append(step)
        if self.recorder:
            self.recorder.record()
        return True

    def _checkpoint_or_stop(self, signals: SignalWatch) -> None:
        if self.recorder is None:
            return
        signalled, due = self._ranks.sum(signals.received, self.recorder.checkpoint_is_due())
        if signalled:
            number = max(self._ranks.gather(signals.received))
            step = self._stepper.step
            error = Interrupted(
                f"{signal.Signals(number).name} stopped the run after step {step.k}, at "
                f"t = {step.t:.6g}. Go on from its checkpoint with --resume (resume=True)."
            )
            error.signal = number
            self.recorder.checkpoint(self._seconds)
            raise error
        if due:
            self.recorder.checkpoint(self._seconds)

    def _salvage(self, error: Exception) -> None:
        """Leave the steps so far in the error, in the user's state and on disk."""
        solution = self._solution()
        if isinstance(error, RislabError):
            error.solution = solution
        # A second failure, such as the same full disk, must not hide the first.
        with suppress(RislabError):
            self._stepper.model.expose(self._stepper.point)
        if self.recorder:
            with suppress(RislabError):
                self.recorder.abandon(solution, error)

    def _solution(self) -> Solution:
        return self._history.solution(asdict(self._ranks.work), self._seconds)
