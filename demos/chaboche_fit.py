"""Fits Voce's and Chaboche's hardening to cyclic tests of a steel, with SciPy.

    σ = E (ε − εp),   |σ − X₁ − X₂| ≤ σ₀ + Q (1 − exp(−b q)),   dXᵢ = Cᵢ dεp − γᵢ Xᵢ dq

Each table has a heading, and then the true strain and the true stress in MPa, with commas between.
Without any, it fits a table that it makes from known parameters and 3 MPa of noise.
"""

import functools
from typing import Any

import numpy as np
from flags import IS_ROOT, parse, say
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.signal import find_peaks

from rislab.plasticity import material_point, voce, von_mises

flags = parse("chaboche_fit", __doc__, "tables of measured tests")
GUESS = {"E": 2e5, "s0": 300.0, "Q": 50.0, "b": 5.0, "C1": 2e4, "g1": 200.0, "C2": 2e3, "g2": 10.0}
NUDGE = 1e-4


def steel(u: Any, p: Any, **v: Any) -> Any:
    pairs = [(v["C1"], v["g1"]), (v["C2"], v["g2"])]
    hardening = {"isotropic": voce(v["Q"], v["b"]), "backstresses": pairs}
    return von_mises(u, p, E=v["E"], nu=0.3, yield_stress=v["s0"], **hardening)


def stresses(strain: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """For each row of parameters. In tension the flow never turns, so long steps are exact."""
    parameters = dict(zip(GUESS, sets.T, strict=True))
    return material_point(steel, strain={"xx": strain}, rtol=0.1, **parameters).stress[..., 0, 0]


def made_up() -> np.ndarray:
    turns = np.array([0, 0.5, -0.5, 1, -1, 2, -2, 3, -3, 3][: 6 if flags.quick else None]) / 100
    rows = np.linspace(0, len(turns) - 1, (5 if flags.quick else 20) * (len(turns) - 1) + 1)
    strain = np.interp(rows, range(len(turns)), turns)
    (stress,) = stresses(strain, np.array([[185e3, 255, 90, 10, 17e3, 160, 1800, 4]]))
    return np.column_stack([strain, stress + np.random.default_rng(0).normal(0, 3, len(rows))])


def thinned(test: np.ndarray) -> np.ndarray:
    """Some 64 rows, and those at which the strain turns by more than its noise."""
    strain = test[:, 0]
    turns = [find_peaks(sign * strain, prominence=np.ptp(strain) / 50)[0] for sign in (1, -1)]
    return test[np.unique(np.r_[*turns, : len(test) : max(len(test) // 64, 1)])]


@functools.cache
def misfit_and_slopes(*logs: float) -> tuple[np.ndarray, np.ndarray]:
    """One run gives both, since it takes all nudged parameters along."""
    sets = start * np.exp([logs, *(logs + NUDGE * np.eye(len(logs)))])
    first, *nudged = np.hstack([stresses(each[:, 0], sets) for each in tests])
    say(f"Mean error: {np.sqrt(np.mean((first - measured) ** 2)):.2f} MPa")
    return first - measured, (nudged - first).T / NUDGE


tables = [np.loadtxt(each, delimiter=",", skiprows=1) for each in flags.files] or [made_up()]
tests = [thinned(each) for each in tables]
start, measured = np.array([*GUESS.values()]), np.concatenate(tests)[:, 1]
fit = least_squares(
    lambda logs: misfit_and_slopes(*logs)[0],
    np.zeros(len(start)),
    lambda logs: misfit_and_slopes(*logs)[1],
    ftol=1e-2,
    max_nfev=4 if flags.quick else 7,
)
best, computed = start * np.exp(fit.x), measured + fit.fun
say(*(f"{name} = {value:.5g}" for name, value in zip(GUESS, best, strict=True)))

if IS_ROOT:
    figure = Figure((4.5 * len(tests) + 1.5, 4), 130, layout="constrained")
    curves = np.split(computed, np.cumsum([len(each) for each in tests])[:-1])
    panels = figure.subplots(1, len(tests), squeeze=False)[0]
    for axes, table, test, stress in zip(panels, tables, tests, curves, strict=True):
        axes.plot(*table.T, ".", color="grey", label="table")
        axes.plot(test[:, 0], stress, label="fit")
        axes.set(xlabel="strain", ylabel="stress (MPa)")
    axes.legend()
    flags.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(flags.out / "fit.png")
    say(f"See {flags.out / 'fit.png'}")
