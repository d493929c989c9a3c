"""Which points become frames, and `fields.pvd`, which lists them by arc length."""

import bisect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rislab.output.files import replace_file, writing
from rislab.output.peaks import Peaks
from rislab.stepping.settings import Settings
from rislab.system.constants import SAME_TIME
from rislab.system.curve import Step
from rislab.system.energy import Point
from rislab.system.model import FrameWriter
from rislab.system.ranks import Ranks, Vector

INDEX, FOLDER = "fields.pvd", "fields"

_FRAMES_PER_RUN = 50
_MOST_CORNERS = _MOST_PEAKS = 100  # a table, or a long cyclic test, has them by the thousand
_JUMP_GROWTH = 1.2  # within a jump, a frame whenever its length has grown by this factor
_SKIP_GROWTH = 1.05  # and after a skip, whenever the count of steps has


class Shot(NamedTuple):
    step: Step
    writer: FrameWriter
    point: Point
    change: Vector
    mode: Vector | None
    accumulated: list[Vector]


class Frames:
    _previous: Shot
    _peaks: Peaks[Shot]

    def __init__(self, folder: Path, ranks: Ranks, settings: Settings, corners: Vector) -> None:
        self._folder, self._ranks, self._settings = folder, ranks, settings
        corners = corners[(corners > 0) & (corners < settings.t_end)]
        kept = corners[:: math.ceil(len(corners) / _MOST_CORNERS) or 1]
        self._times, self._peaks_left = np.append(kept, settings.frame_times), _MOST_PEAKS
        self._written: list[tuple[int, float, str]] = []  # k, s, file name
        self._jump_start = self._last_time = 0.0

    def begin(self, shot: Shot, probes: Mapping[str, Vector]) -> None:
        self._previous, self._peaks = shot, Peaks(probes, shot)
        self.write(shot)

    def offer(self, shot: Shot) -> None:
        """Keep the points where something happens, and those that lie far enough apart."""
        previous, self._previous = self._previous, shot
        step, settings = shot.step, self._settings
        self._peaks.note(step.probes, shot)
        if self._peaks_left > 0:
            self.write_peaks()
        jumping = step.regime == "jump"
        if jumping != (previous.step.regime == "jump"):
            self._jump_start = previous.step.s
            self.write(previous)

        last = self._written[-1][1]
        spacing, due = settings.frame_spacing, step.bifurcation
        if step.t > previous.step.t:
            due |= bool(np.any(np.abs(self._times - step.t) <= SAME_TIME * settings.t_end))
        if spacing is None:
            # Time may be a vanishing part of s, in its own unit.
            due |= step.t - self._last_time >= settings.t_end / _FRAMES_PER_RUN
            spacing = max(settings.t_end, step.s) / _FRAMES_PER_RUN
            # A life may end long before t_end, and steps crowd where much happens.
            due |= step.regime == "skip" and step.k >= _SKIP_GROWTH * self._written[-1][0]
            if jumping:  # however short a jump is beside the run, it gets frames
                spacing = min(spacing, (_JUMP_GROWTH - 1) * (last - self._jump_start))
        if due or step.s - last >= spacing * (1 - 1e-6):
            self.write(shot)

    def write_peaks(self) -> None:
        """Before each checkpoint too, so that no budget loses the highest."""
        for shot in self._peaks.take_passed():
            self._peaks_left -= not self._has(shot)
            self.write(shot)

    def _has(self, shot: Shot) -> bool:
        return any(k == shot.step.k for k, _, _ in reversed(self._written))

    def write(self, shot: Shot) -> None:
        k, s = shot.step.k, shot.step.s
        if self._has(shot):
            return
        name = shot.writer.write(self._folder / FOLDER, f"{k:08d}", shot.step.t, *shot[2:])
        self._last_time = max(self._last_time, shot.step.t)
        bisect.insort(self._written, (k, s, name))
        self._write_index()

    def _write_index(self) -> None:
        with writing(self._folder, self._ranks):
            if self._ranks.rank == 0:
                entries = "".join(
                    f'<DataSet timestep="{s!r}" file="{FOLDER}/{name}"/>\n'
                    for _, s, name in self._written
                )
                text = (
                    '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n'
                    f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
                )
                replace_file(self._folder / INDEX, text.encode())

    def snapshot(self) -> dict[str, Any]:
        counts = {"jump_start": self._jump_start, "peaks_left": self._peaks_left}
        return {"written": self._written, "t": self._last_time, **counts}

    def restore(self, snapshot: dict[str, Any], shot: Shot, probes: Mapping[str, Vector]) -> None:
        """Go back to a snapshot, and drop the frames written since."""
        self._written = [(k, s, name) for k, s, name in snapshot["written"]]
        self._jump_start, self._previous = snapshot["jump_start"], shot
        self._peaks, self._peaks_left = Peaks(probes, shot), snapshot.get("peaks_left", _MOST_PEAKS)
        self._last_time = snapshot.get("t", shot.step.t)
        self._write_index()
        with writing(self._folder, self._ranks):
            if self._ranks.rank == 0:
                kept = {k for k, _, _ in self._written}
                for path in (self._folder / FOLDER).glob("[0-9]" * 8 + "*vtu"):
                    if int(path.name[:8]) not in kept:
                        path.unlink()
