"""The charts of a results folder."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from PIL import Image

from rislab.output.files import replace_file
from rislab.output.folder import CHARTS, FORCE_CHART
from rislab.system.solution import Solution
from rislab.system.team import Vector

COLOURS = {"stick": "#7f7f7f", "slip": "#0072b2", "jump": "#d55e00"}
_ARC_LENGTH = "arc length s"


def draw(folder: Path, solution: Solution, tol: float | None) -> None:
    time, step_sizes, residuals, energy, probes = (folder / name for name in CHARTS)

    axes = _axes(_ARC_LENGTH, "time t")
    _by_regime(axes, solution, solution.s, solution.t)
    _save(axes, time, "lower right")

    axes = _axes(_ARC_LENGTH, "step size τ")
    for regime, colour in COLOURS.items():
        chosen = (solution.regime == regime) & (solution.tau > 0)
        _log_dots(axes, solution.s[chosen], solution.tau[chosen], regime, colour)
    _save(axes, step_sizes)

    axes = _axes(_ARC_LENGTH, "residual of a step")
    floor = 1e-6 * solution.residual_max  # below it there is only rounding
    for name, values, colour in (("I1", solution.I1, "#009e73"), ("I2", solution.I2, "#cc79a7")):
        _log_dots(axes, solution.s[values > floor], values[values > floor], name, colour)
    if tol is not None:
        axes.axhline(np.log10(tol), color="black", linewidth=1, linestyle="--", label="tol")
    _save(axes, residuals)

    axes = _axes(_ARC_LENGTH, "energy")
    for label, values in {
        "change of stored energy": solution.energy - solution.energy[0],
        "dissipated": solution.dissipated,
        "released in jumps": solution.viscous,
        **({"released by refinement": solution.released} if solution.released.any() else {}),
        "summed I2": np.cumsum(solution.I2),
    }.items():
        axes.plot(solution.s, values, label=label)
    axes.plot(solution.s, solution.work, "k--", linewidth=1, label="external work")
    _save(axes, energy)

    if solution.probes:
        _draw_probes(solution, probes)
    if {"force", "displacement"} <= solution.probes.keys():
        axes = _axes("displacement", "force")
        _by_regime(axes, solution, solution.probes["displacement"], solution.probes["force"])
        _save(axes, folder / FORCE_CHART, "upper left")


def _draw_probes(solution: Solution, path: Path) -> None:
    count = len(solution.probes)
    figure = Figure(figsize=(6.4, min(1.2 + 2 * count, 100)), layout="constrained")
    rows = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(rows, solution.probes.items(), strict=True):
        _by_regime(axes, solution, solution.t, values)
        axes.set_ylabel(name, parse_math=False)
    rows[-1].set_xlabel("time t")
    _save(rows[0], path)


def _axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(6.4, 4.2)).add_axes((0.13, 0.13, 0.84, 0.82))
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.25)
    return axes


def _by_regime(axes: Axes, solution: Solution, x: Vector, y: Vector) -> None:
    for regime, colour in COLOURS.items():
        ends = np.flatnonzero(solution.regime[1:] == regime) + 1
        if len(ends):
            gap = np.full(len(ends), np.nan)
            pieces = [np.column_stack([v[ends - 1], v[ends], gap]).ravel() for v in (x, y)]
            axes.plot(*pieces, color=colour, linewidth=2, solid_capstyle="round", label=regime)
    starts = np.flatnonzero(solution.bifurcation) - 1
    if len(starts):
        axes.plot(x[starts], y[starts], "ko", fillstyle="none", label="bifurcation")


def _log_dots(axes: Axes, x: Vector, y: Vector, label: str, colour: str) -> None:
    """Plot the exponents: Matplotlib's own log axis takes several times as long to draw."""
    if len(x):
        axes.plot(x, np.log10(y), ".", markersize=4, color=colour, label=label)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"{10**exponent:.3g}"))


def _save(axes: Axes, path: Path, legend_place: str = "best") -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc=legend_place)  # type: ignore[call-overload]
    figure = axes.get_figure(root=True)
    assert figure is not None
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    content = io.BytesIO()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba()))  # type: ignore[no-untyped-call]
    image.save(content, "png", compress_level=1)
    replace_file(path, content.getvalue())
