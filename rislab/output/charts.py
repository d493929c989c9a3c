"""The charts of a curve."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from PIL import Image

from rislab.errors import InputError
from rislab.output.files import replace_file
from rislab.system.curve import Curve
from rislab.system.ranks import Vector

COLOURS = {"stick": "#7f7f7f", "slip": "#0072b2", "jump": "#d55e00", "skip": "#e69f00"}
SIZE = (6.4, 4.4)
_LOPSIDED = 10  # a ratio of time to the state's path at which the lesser no longer shows
_PIECES = 2000  # of a line, which no eye tells from a curve


def main_chart(curve: Curve) -> str:
    has_both = {"force", "displacement"} <= curve.probes.keys()
    return "force_displacement" if has_both else next(iter(curve.probes), "time")


def draw(axes: Axes, curve: Curve, name: str) -> None:
    """One of the charts, or a probe against time."""
    charts = _charts(curve)
    if name in curve.probes:
        fine = curve.at(s=_within_steps(curve, curve.s))
        _by_regime(axes, curve, fine.t, fine.probes[name])
        axes.set_xlabel("time t")
        axes.set_ylabel(name, parse_math=False)
    elif name in charts:
        charts[name](axes, curve)
    else:
        raise InputError(f"There is no chart {name!r}. Choose from {[*charts, *curve.probes]}.")
    axes.grid(alpha=0.25)
    _legend(axes)


def picture(curve: Curve, name: str) -> bytes:
    axes = _axes()
    draw(axes, curve, name)
    return _png(axes)


def save_all(folder: Path, curve: Curve, tol: float | None) -> None:
    for name, chart in _charts(curve).items():
        if name == "resolved_cycles":  # its file has a panel for each probe
            continue
        chart(axes := _axes(), curve)
        if name == "residuals" and tol is not None:
            axes.axhline(np.log10(tol), color="black", linewidth=1, linestyle="--", label="tol")
        axes.grid(alpha=0.25)
        _legend(axes)
        replace_file(folder / f"{name}.png", _png(axes))
    if curve.probes:
        _save_panels(folder / "probes.png", curve, [*curve.probes], draw)
    if curve.period:
        _save_panels(
            folder / "resolved_cycles.png", curve, [*curve.probes] or ["energy"], _extremes
        )


def _save_panels(
    path: Path, curve: Curve, names: list[str], panel: Callable[[Axes, Curve, str], None]
) -> None:
    figure = Figure(figsize=(SIZE[0], min(1.2 + 2 * len(names), 100)), layout="constrained")
    rows = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(rows, names, strict=True):
        panel(axes, curve, name)
        axes.label_outer()
        if axes is not rows[0] and (legend := axes.get_legend()):
            legend.remove()
    replace_file(path, _png(rows[0]))


def _extremes(axes: Axes, curve: Curve, name: str) -> None:
    """Of each resolved cycle."""
    table = curve.cycles()
    for end, label, colour in (("max", "greatest", "#cc79a7"), ("min", "least", "#009e73")):
        values = table[f"{name} {end}"]
        axes.plot(table["cycle"], values, ".-", lw=0.8, markersize=3, color=colour, label=label)
    axes.set_xlabel("cycle")
    axes.set_ylabel(name, parse_math=False)
    axes.grid(alpha=0.25)
    _legend(axes)


def _charts(curve: Curve) -> dict[str, Callable[[Axes, Curve], None]]:
    charts: dict[str, Callable[[Axes, Curve], None]] = {"time": _time, "step_sizes": _step_sizes}
    charts |= {"residuals": _residuals, "energy": _energy}
    if curve.period:
        shown = "force" if "force" in curve.probes else next(iter(curve.probes), "energy")
        charts["resolved_cycles"] = partial(_extremes, name=shown)
    has_both = main_chart(curve) == "force_displacement"
    return charts | ({"force_displacement": _force_displacement} if has_both else {})


def _along(axes: Axes, curve: Curve) -> Vector:
    """The arc length. Where units hide time or the state in it, that under a multiple of V."""
    path, duration = np.maximum.accumulate(curve.s - curve.t), curve.t[-1]
    is_rounding = path[-1] <= 1e-14 * curve.steps * duration
    if is_rounding or not duration or 1 / _LOPSIDED < path[-1] / duration < _LOPSIDED:
        axes.set_xlabel("arc length s")
        return curve.s
    factor = float(f"{duration / path[-1]:.0e}")
    axes.set_xlabel(f"arc length, with the state's path counted {factor:g} times")
    return curve.t + factor * path


def _time(axes: Axes, curve: Curve) -> None:
    _by_regime(axes, curve, *(_within_steps(curve, v) for v in (_along(axes, curve), curve.t)))
    axes.set_ylabel("time t")


def _step_sizes(axes: Axes, curve: Curve) -> None:
    along = _along(axes, curve)
    for regime, colour in COLOURS.items():
        chosen = (curve.regime == regime) & (curve.tau > 0)
        _log_dots(axes, along[chosen], curve.tau[chosen], regime, colour)
    axes.set_ylabel("step size τ")


def _residuals(axes: Axes, curve: Curve) -> None:
    along, floor = _along(axes, curve), 1e-6 * curve.residual_max  # below it there is only rounding
    for name, values, colour in (("I1", curve.I1, "#009e73"), ("I2", curve.I2, "#cc79a7")):
        _log_dots(axes, along[values > floor], values[values > floor], name, colour)
    axes.set_ylabel("residual of a step")


def _within_steps(curve: Curve, values: Vector) -> Vector:
    """On straight lines, with a row for each step, from its start to its end."""
    least = 2 if curve.period else 1  # or a line would join the ends of a skip
    shares = np.linspace(0, 1, 1 + int(np.clip(_PIECES // max(curve.steps, 1), least, 16)))
    rows = values[:-1, None] + shares * np.diff(values)[:, None]
    rows[:, -1] = values[1:]
    return np.minimum(rows, values[-1]) if values is curve.s else rows


def _energy(axes: Axes, curve: Curve) -> None:
    def within(values: Vector) -> Vector:
        return _within_steps(curve, values)

    along, stored = within(_along(axes, curve)).ravel(), curve.at(s=within(curve.s)).energy
    # What the energy bends within a step, the loads have put in or the jump has released.
    bend = np.nan_to_num(stored - within(curve.energy))
    jumps = (curve.regime[1:] == "jump")[:, None]
    for label, values in {
        "stored": stored - curve.energy[0],
        "dissipated": within(curve.dissipated),
        "released in jumps": within(curve.released_in_jumps) - bend * jumps,
        **({"released otherwise": within(curve.released)} if curve.released.any() else {}),
        "gap in the balance": within(curve.balance_gap),
    }.items():
        axes.plot(along, values.ravel(), label=label)
    work = within(curve.work) + bend * ~jumps
    axes.plot(along, work.ravel(), "k--", linewidth=1, label="external work")
    axes.set_ylabel("energy since the start")


def _force_displacement(axes: Axes, curve: Curve) -> None:
    fine = curve.at(s=_within_steps(curve, curve.s)).probes
    _by_regime(axes, curve, fine["displacement"], fine["force"])
    axes.set(xlabel="displacement", ylabel="force")


def _by_regime(axes: Axes, curve: Curve, x: Vector, y: Vector) -> None:
    """`x` and `y` have a row for each step."""
    for regime, colour in COLOURS.items():
        chosen = curve.regime[1:] == regime
        if chosen.any() and not np.isnan(y[chosen]).any(axis=1).all():
            gap = np.full(chosen.sum(), np.nan)
            pieces = [np.column_stack([v[chosen], gap]).ravel() for v in (x, y)]
            axes.plot(*pieces, color=colour, linewidth=2, solid_capstyle="round", label=regime)
    x, y = x[:, 0], y[:, 0]
    # However short a jump is, its start shows.
    starts = np.flatnonzero((curve.regime[1:] == "jump") & (curve.regime[:-1] != "jump"))
    axes.plot(x[starts], y[starts], "o", markersize=4.5, color=COLOURS["jump"])
    starts = np.flatnonzero(curve.bifurcation) - 1
    if len(starts):
        axes.plot(x[starts], y[starts], "ko", markersize=8, fillstyle="none", label="bifurcation")


def _log_dots(axes: Axes, x: Vector, y: Vector, label: str, colour: str) -> None:
    """Plot the exponents: Matplotlib's own log axis takes several times as long to draw."""
    if len(x):
        axes.plot(x, np.log10(y), ".", markersize=4, color=colour, label=label)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"{10**exponent:.3g}"))


def _axes() -> Axes:
    return Figure(figsize=SIZE).add_axes((0.14, 0.12, 0.82, 0.74))


def _legend(axes: Axes) -> None:
    """Above the axes, and clear of the factor that their ticks may share."""
    if count := len(axes.get_legend_handles_labels()[0]):
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0.1,
            ncols=count if count <= 4 else 3,
            frameon=False,
            fontsize="small",
        )


def image_of(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]


def _png(axes: Axes) -> bytes:
    figure, content = axes.get_figure(root=True), io.BytesIO()
    assert figure is not None
    image_of(figure).save(content, "png", compress_level=1)
    return content.getvalue()
