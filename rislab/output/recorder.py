"""Keeps a results folder in step with a run."""

import hashlib
import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from rislab.errors import Interrupted, OutputError
from rislab.launcher import kills_at_once
from rislab.output import checkpoint, summary, table
from rislab.output.files import damaged, writing
from rislab.output.frames import Frames, Shot
from rislab.output.resuming import check_same
from rislab.output.solution import History, Solution
from rislab.stepping.loop import Stepper
from rislab.system.model import Fingerprint, Model
from rislab.system.ranks import Vector

_CHECKPOINT_SECONDS = 60.0
_CHECKPOINT_SHARE = 0.03  # of the time, where a signal leaves none to write one


class Recorder:
    """All ranks call each method together. Rank 0 writes the files that they share."""

    def __init__(self, folder: Path, stepper: Stepper, grid: Vector | None) -> None:
        self._output_seconds = 0.0
        self._folder, self._stepper = folder, stepper
        model = stepper.model
        self._ranks, self._settings = model.ranks, stepper.settings
        self._is_root = model.ranks.rank == 0
        self._tables = table.Tables(folder, with_states=model.storage.frames is None)
        self._frames = model.storage.frames and Frames(
            folder, model.ranks, self._settings, model.corners
        )
        self._generation = 0
        self._last_checkpoint, self._checkpoint_cost = time.monotonic(), 0.0
        self._consistent = True  # whether the files end with the stepper's point
        with self._timed():
            self._levels = (
                {}
                if grid is None
                else {"coarser levels": hashlib.sha256(grid.tobytes()).hexdigest()}
            )
            self._fingerprint = self._fingerprint_of(self._settings.span, checkpoint.FORMAT_VERSION)
        self.resumes = self._ranks.gather(checkpoint.exists(folder))[0]

    @property
    def _model(self) -> Model:
        return self._stepper.model

    def _fingerprint_of(self, t_end: float, version: int) -> Fingerprint:
        """On the first mesh."""
        return self._model.storage.fingerprint(t_end, version) | self._levels

    def _curve_settings(self) -> dict[str, Any]:
        refiner = self._model.refiner
        return self._settings.of_curve() | {"cell_size": refiner and refiner.cell_size}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._tables.close()

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._output_seconds += time.perf_counter() - started

    def _shot(self) -> Shot:
        stepper = self._stepper
        accumulated = list(self._model.history.values().values())
        assert self._model.storage.frames is not None
        return Shot(
            stepper.step,
            self._model.storage.frames,
            stepper.point,
            stepper.change,
            stepper.mode,
            accumulated,
        )

    def begin(self, solution: Solution) -> None:
        with self._timed():
            with writing(self._folder, self._ranks):
                if self._is_root:
                    self._folder.mkdir(exist_ok=True)
                    self._tables.create(self._stepper.step)
            if self._frames:
                self._frames.begin(self._shot(), solution.probes)
            self._summarise(solution, "running")
        self.checkpoint(solution.solve_seconds)

    def resume(self, history: History) -> float:
        """Put stepper, history and files back to the checkpoint. Returns its solver time."""
        folder, ranks = self._folder, self._ranks
        with ranks.together():
            manifest = checkpoint.read_manifest(folder)
            course = checkpoint.read_course(folder, manifest)
        fingerprint, version = self._fingerprint, manifest["format_version"]
        span = manifest["settings"].get("period") or manifest["settings"]["t_end"]
        if (span, version) != (self._settings.span, checkpoint.FORMAT_VERSION):
            # The problem need not be defined so far, if the end has been brought forward.
            is_cut = span > self._settings.span
            fingerprint = manifest["fingerprint"] if is_cut else self._fingerprint_of(span, version)
        with ranks.together():
            check_same(folder, manifest, self._curve_settings(), fingerprint)
        if refiner := self._model.refiner:
            with ranks.together():
                pieces = checkpoint.read_pieces(folder, manifest, ranks)
            self._stepper.adopt(refiner.restore(manifest["mesh"], pieces, version))
        keys = self._model.storage.keys(version)
        with ranks.together():
            vectors = checkpoint.read_vectors(folder, manifest, keys)
            steps = table.read_steps(folder)
            for step in itertools.islice(steps, manifest["k"]):
                history.append(step)
            last = next(steps, None)
            if last is None:
                raise damaged(folder / table.STEPS, "it ends before the checkpoint")
        assert last is not None
        self._stepper.restore(last, course, vectors, last.t)
        history.append(self._stepper.step)
        for name, count in manifest["counters"].items():
            setattr(ranks.work, name, count)
        self._generation = manifest["generation"]

        with writing(folder, ranks):
            if self._is_root:
                self._tables.reopen(self._stepper.step)
        solution = history.solution(manifest["counters"], float(manifest["solve_seconds"]))
        if self._frames:
            self._frames.restore(manifest["frames"], self._shot(), solution.probes)
        self._summarise(solution, "running")
        return solution.solve_seconds

    def record(self) -> None:
        self._consistent = False
        with self._timed():
            with writing(self._folder, self._ranks):
                if self._is_root:
                    self._tables.append(self._stepper.step)
            if self._frames:
                self._frames.offer(self._shot())
        self._consistent = True

    def checkpoint_is_due(self) -> bool:
        interval = self._settings.checkpoint_seconds
        if interval is None:
            often = min(self._checkpoint_cost / _CHECKPOINT_SHARE, _CHECKPOINT_SECONDS)
            interval = often if kills_at_once() else _CHECKPOINT_SECONDS
        return time.monotonic() - self._last_checkpoint >= interval

    def checkpoint(self, solve_seconds: float) -> None:
        started = time.monotonic()
        with self._timed():
            with writing(self._folder, self._ranks):
                self._tables.sync()
            if self._frames:
                self._frames.write_peaks()
            self._generation += 1
            manifest = {
                "generation": self._generation,
                "k": self._stepper.step.k,
                "settings": self._curve_settings(),
                "stepper": asdict(self._stepper.course),
                "frames": self._frames and self._frames.snapshot(),
                "counters": asdict(self._ranks.work),
                "solve_seconds": solve_seconds,
                "fingerprint": self._fingerprint,
            }
            checkpoint.save(self._folder, self._model, manifest, self._stepper.vectors())
        self._last_checkpoint = time.monotonic()
        self._checkpoint_cost = self._last_checkpoint - started

    def finish(self, solution: Solution) -> None:
        with self._timed():
            if self._frames:
                self._frames.write(self._shot())
        self.checkpoint(solution.solve_seconds)
        if self._settings.plots:
            with writing(self._folder, self._ranks):
                if self._is_root:
                    from rislab.output import charts  # Matplotlib is slow to import

                    with self._timed():
                        charts.save_all(self._folder, solution, self._settings.tol)
        message = "The test given as stop was met." if self._stepper.was_stopped else None
        self._summarise(solution, "finished", message)

    def abandon(self, solution: Solution, error: Exception) -> None:
        """Record as much of a stopped run as the disk allows."""
        interrupted = isinstance(error, Interrupted)
        if self._consistent and not interrupted:
            with suppress(OutputError):
                self.checkpoint(solution.solve_seconds)
                if self._frames:  # after the checkpoint, so that a resumed run drops it again
                    self._frames.write(self._shot())
        self._summarise(solution, "interrupted" if interrupted else "failed", str(error))

    def _summarise(self, solution: Solution, status: str, message: str | None = None) -> None:
        with writing(self._folder, self._ranks):
            if self._is_root:
                table.write_cycles(self._folder, solution)
                summary.write(
                    self._folder,
                    solution,
                    self._settings,
                    self._model,
                    status=status,
                    message=message,
                    rejections=self._stepper.course.rejections,
                    output_seconds=self._output_seconds,
                )
