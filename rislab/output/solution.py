"""A curve as users get it: with its charts, its table and its fields."""

import base64
import html
from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.output.files import unused
from rislab.output.frames import INDEX
from rislab.output.stored_fields import frame_files, read_frame
from rislab.system.curve import COLUMNS, LATER_COLUMNS, QUARTERS, REGIMES, Curve, Step
from rislab.system.ranks import Vector

_NUMERIC = tuple(name for name in COLUMNS if name not in ("k", "regime")) + LATER_COLUMNS


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Curve):
    """The curve, as arrays with one entry a point. Entry 0 is the initial state.

    There is an array for each column of `steps.csv`, such as `t`, `s` and `energy`, and `probes`
    has one for each probe.

    `z` has one row a point if the states were kept, and else the last state as its only row.
    """

    _folder: Path | None = None

    def table(self) -> dict[str, NDArray[Any]]:
        """The columns of `steps.csv`, for `pandas.DataFrame`."""
        own = {
            unused(name, self.probes): getattr(self, name)
            for name in (*COLUMNS[1:], *LATER_COLUMNS)
        }
        return {"k": np.arange(len(self.s)), **own, **self.probes}

    def plot(self, chart: str | None = None, ax: Any = None) -> Any:
        """Draw a chart or a probe, by its name, and return the Matplotlib axes."""
        from rislab.output import charts  # Matplotlib is slow to import

        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(figsize=charts.SIZE, layout="constrained")[1]
        charts.draw(ax, self, chart or charts.main_chart(self))
        return ax

    def _files(self) -> dict[float, Path]:
        if self._folder is None or not (self._folder / INDEX).exists():
            raise InputError("This run has stored no fields. Solve a problem on a mesh, with out=.")
        return {s: path for s, path in frame_files(self._folder).items() if s in self.s}

    @property
    def frames(self) -> NDArray[np.int64]:
        """The points whose fields are stored, as indices."""
        return np.searchsorted(self.s, list(self._files()))

    def fields(self, *, s: float | None = None, t: float | None = None) -> Any:
        """A stored frame as a PyVista mesh, by default the last. Of a jump's time, its end."""
        if s is not None and t is not None:
            raise InputError("Give either s or t.")
        frame = self._frame_at(*(("t", t) if s is None else ("s", s)))
        return read_frame(self._files()[self.s[frame]])

    def _frame_at(self, name: str, value: float | None) -> int:
        frames = self.frames
        stored = getattr(self, name)[frames]
        gaps = np.abs(stored - (stored[-1] if value is None else value))
        nearest = len(gaps) - 1 - int(gaps[::-1].argmin())
        if not gaps[nearest] <= 1e-9 * stored[nearest]:
            raise InputError(
                f"No frame is stored at {name} = {value}. The nearest is at {name} = "
                f"{float(stored[nearest])!r}. {name}[frames] has all. To get another, "
                "run with frame_times=[...], or with frame_spacing=0 for each step's."
            )
        return int(frames[nearest])

    def _repr_html_(self) -> str:
        from rislab.output import charts

        def times(events: list[Any]) -> str:
            listed = ", ".join(f"{each.t:.6g}" for each in events[:5]) + ", …" * (len(events) > 5)
            return f"{len(events)}, at t = {listed}" if events else "none"

        rows = {
            "steps": f"{self.steps}, to t = {self.t[-1]:.6g} and s = {self.s[-1]:.6g}",
            "jumps": times(self.jumps),
            "bifurcations": times(self.bifurcations),
            **({"cycles": self._cycles_in_words()} if self.period else {}),
            "dissipated": f"{self.dissipated[-1]:.6g}",
            "summed residual": f"{self.residual_sum:.2e}",
            **{name: f"{each.min():.6g} to {each.max():.6g}" for name, each in self.probes.items()},
        }
        cells = "".join(f"<tr><th>{html.escape(a)}</th><td>{b}</td></tr>" for a, b in rows.items())
        chart = base64.b64encode(charts.picture(self, charts.main_chart(self))).decode()
        return (
            f'<table>{cells}</table><img alt="The main chart" src="data:image/png;base64,{chart}">'
        )


class History:
    """Collects steps compactly, and their states if asked to."""

    def __init__(self, keep_states: bool, folder: Path | None, period: float | None = None) -> None:
        self._period = period
        self._keep_states, self._folder = keep_states, folder and folder.resolve()
        self._numbers, self._bulges = array("d"), array("d")
        self._regimes = bytearray()
        self._probe_names: list[str] = []
        self._states: list[Vector] = []

    def append(self, step: Step) -> None:
        self._probe_names = list(step.probes)
        self._numbers.extend(getattr(step, name) for name in _NUMERIC)
        self._numbers.extend(step.probes.values())
        straight = [0.0] * len(QUARTERS) * (1 + len(step.probes))
        self._bulges.extend(straight if step._bulges is None else step._bulges.ravel().tolist())
        self._regimes.append(REGIMES.index(step.regime))
        if step.z is not None:
            if not self._keep_states:
                self._states.clear()
            self._states.append(step.z)

    def solution(self, counters: Mapping[str, int], solve_seconds: float) -> Solution:
        width = len(_NUMERIC) + len(self._probe_names)
        columns = np.array(self._numbers).reshape(-1, width).T
        numeric: dict[str, Any] = dict(zip(_NUMERIC, columns, strict=False))
        numeric["bifurcation"] = numeric["bifurcation"] > 0
        numeric["nodes"] = numeric["nodes"].astype(int)
        return Solution(
            **numeric,
            regime=np.array(REGIMES)[np.array(self._regimes)],
            probes=dict(zip(self._probe_names, columns[len(_NUMERIC) :], strict=True)),
            z=np.array(self._states) if self._states else np.empty((0, 0)),
            counters=dict(counters),
            solve_seconds=solve_seconds,
            _bulges=np.array(self._bulges).reshape(-1, 1 + len(self._probe_names), len(QUARTERS)),
            period=self._period,
            _folder=self._folder,
        )
