"""Redraws the figures of Andreia and Meyer's paper, with its lagged scheme.

    0 ∈ ∂R(z') + D_z I(t, z)
    scalar:       I = U(z) − (t + 1) z,                         R = |v|      (see scalar.py)
    double well:  I = ∫ ½|∇z|² + 48(1 − z²)² + 200 t³ z dx,     R = ∫ |v| dx

The full setting has the paper's mesh and tolerances, and takes some minutes.
"""

import sys

import numpy as np
from flags import IS_ROOT, parse, say
from matplotlib.figure import Figure

import rislab
from rislab.examples import double_well, scalar

flags = parse("paper_figures", __doc__)
if any(flags.out.glob("figure_*.png")) and not flags.overwrite:
    sys.exit(f"{flags.out} holds figures already. Choose another folder, or pass --overwrite.")

type Runs = dict[float, rislab.Solution]


def save(figure: Figure, name: str) -> None:
    if IS_ROOT:
        flags.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(flags.out / name)
    say(flags.out / name)


def draw_solutions(runs: Runs, name: str, with_state: bool) -> None:
    figure = Figure(figsize=(10, 3 * len(runs)), layout="constrained")
    for (curve, sizes), (tol, run) in zip(figure.subplots(len(runs), 2), runs.items(), strict=True):
        curve.plot(run.s, run.t, "r", label="t")
        if with_state:
            curve.plot(run.s, run.z, "b", label="z")
        curve.set(xlabel="s", title=f"tol = {tol:g}, {run.steps} steps")
        curve.legend()
        sizes.stairs(run.tau[1:], run.s, baseline=None, color="k", linewidth=0.7)
        sizes.set(xlabel="s", ylabel="step size τ", yscale="log")
    save(figure, name)


def draw_against_steps(adaptive: Runs, uniform: Runs, measures: dict, name: str) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (title, measure) in zip(figure.subplots(1, 2), measures.items(), strict=True):
        for label, runs in (("adaptive", adaptive.values()), ("uniform", uniform.values())):
            axes.loglog([run.steps for run in runs], list(map(measure, runs)), "o-", label=label)
        axes.set(xlabel="steps", title=title)
        axes.legend()
    save(figure, name)


def error(run: rislab.Solution) -> np.ndarray:
    """Of the scalar example, on an even grid in s."""
    s, exact = np.linspace(0, min(run.s[-1], 16), 100_001), scalar.EXACT
    in_t = np.interp(s, run.s, run.t) - np.interp(s, exact["s"], exact["t"])
    in_z = np.interp(s, run.s, run.z[:, 0]) - np.interp(s, exact["s"], exact["z"])
    return np.hypot(in_t, in_z)


figure = Figure(figsize=(5, 3.5), layout="constrained")
axes = figure.subplots()
for key, colour in (("t", "r"), ("z", "b")):
    axes.plot(scalar.EXACT["s"], scalar.EXACT[key], colour, label=key)
axes.set(xlabel="s", title="the exact solution", xticks=scalar.EXACT["s"])
axes.legend()
save(figure, "figure_1_scalar_exact.png")

problem = scalar.problem()
tols = [1e-2, 1e-3, 1e-4] if flags.quick else [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
adaptive = {tol: rislab.solve(problem, 5.0, tol, scheme="lagged") for tol in tols}
taus = 0.1 / 2 ** np.arange(4 if flags.quick else 8)
uniform = {tau: rislab.solve(problem, 5.0, tau=tau, scheme="lagged") for tau in taus}
draw_solutions({tol: adaptive[tol] for tol in tols[:2]}, "figure_2_scalar.png", with_state=True)
measures = {
    "error in L²": lambda run: np.sqrt(16 * np.mean(error(run) ** 2)),
    "error in L∞": lambda run: error(run).max(),
}
draw_against_steps(adaptive, uniform, measures, "figure_3_scalar_error.png")

problem = double_well.problem(cells=10 if flags.quick else 40)
tols = [1e-1, 1e-2, 1e-3] if flags.quick else [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
adaptive = {tol: rislab.solve(problem, 1.0, tol, scheme="lagged") for tol in tols}
taus = [3e-2, 1e-2, 3e-3] if flags.quick else [1e-2, 3e-3, 1e-3, 3e-4, 1e-4]
uniform = {tau: rislab.solve(problem, 1.0, tau=tau, scheme="lagged") for tau in taus}
draw_solutions(
    {tol: adaptive[tol] for tol in tols[-3:]}, "figure_4_double_well.png", with_state=False
)
measures = {
    "greatest I1 + I2": lambda run: run.residual_max,
    "sum of I1 + I2": lambda run: run.residual_sum,
}
draw_against_steps(adaptive, uniform, measures, "figure_5_double_well_residual.png")
