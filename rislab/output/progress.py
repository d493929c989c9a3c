"""A progress bar on a terminal, and plain lines in a batch log."""

import math
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from rislab.system.curve import Step

_LINES_PER_RUN = 10
_SECONDS_PER_LINE = 30.0


class Progress:
    def __init__(self, t_end: float, shown: bool) -> None:
        self._t_end, self._shown = t_end, shown
        self._bar: Any = None
        self._part, self._last_line = -1, -math.inf

    def __enter__(self) -> Self:
        if self._shown and _on_terminal():
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar:20}| {desc}  {elapsed}"
            self._bar = tqdm(total=1.0, bar_format=layout, miniters=0, ncols=80, nrows=24)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, step: Step) -> None:
        if not self._shown:
            return
        share = step.t / self._t_end
        text = f"step {step.k}  t = {step.t:.5g}  s = {step.s:.5g}  {step.regime}"
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.n = share
            self._bar.update(0)
            return
        part, now = int(share * _LINES_PER_RUN), time.monotonic()
        if part > self._part or now - self._last_line > _SECONDS_PER_LINE:
            self._part, self._last_line = part, now
            print(f"{share:4.0%}  {text}", file=sys.stderr, flush=True)


def _on_terminal() -> bool:
    if sys.stderr.isatty():
        return True
    # Under mpirun a rank writes to a pipe, so look where the launcher itself writes.
    with suppress(psutil.Error, OSError):
        for parent in psutil.Process().parents()[:3]:
            if parent.name().startswith(("mpirun", "mpiexec")):
                target = Path(f"/proc/{parent.pid}/fd/2").readlink()
                return str(target).startswith(("/dev/pts", "/dev/tty"))
    return False
