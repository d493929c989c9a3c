"""The perforated plate under cycles, against return mapping."""

from pathlib import Path

import numpy as np
import return_mapping
import ufl
from dolfinx import fem

import rislab
from rislab.examples import perforated_plate
from rislab.fem import FormProblem, Yield
from rislab.plasticity import plastic_strain, von_mises

ERROR = 1e-3


def compare(out: Path, quick: bool) -> None:
    """Time against the error of the displacement, as a share of its range."""
    cells, finest = (3, 32) if quick else (25, 128)
    reference = return_mapping.run(cells, finest)

    def error(displacement: np.ndarray) -> float:
        return abs(displacement - reference.displacement).max() / np.ptp(reference.displacement)

    ours, theirs = [], []
    for steps in (8, 16) if quick else (8, 16, 32, 64):
        curve = return_mapping.run(cells, steps)
        off = error(np.interp(reference.t, curve.t, curve.displacement))
        theirs.append((off, curve.solve_seconds))
        print(f"Return mapping, {4 * steps} steps: {curve.solve_seconds:.1f} s, error {off:.1e}")
    problem = perforated_plate.problem(cells)
    for rtol in (1e-1, 3e-2, 1e-2, 1e-3):
        found = rislab.solve(problem, 4.0, rtol=rtol)
        off, seconds = error(found.at(t=reference.t).probes["displacement"]), found.solve_seconds
        ours.append((off, seconds))
        print(f"rislab, rtol {rtol:g}, {found.steps} steps: {seconds:.1f} s, error {off:.1e}")
    mine, other = (np.interp(np.log(ERROR), *np.log(sorted(e)).T) for e in (ours, theirs))
    print(f"At an error of {ERROR:g}, rislab is {np.exp(other - mine):.2f} times as fast.")


def _plate(cells: int, uses_yield: bool) -> FormProblem:
    plate, mesh = perforated_plate, perforated_plate.quarter_plate(cells)
    u, p = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,)))), plastic_strain(mesh)
    t, on_top, on_side = (fem.Constant(mesh, 0.0) for _ in range(3))
    density, norm = von_mises(
        u, p, E=plate.E, nu=plate.NU, yield_stress=plate.YIELD_STRESS, kinematic=plate.KINEMATIC
    )
    surface = Yield(lambda force: ufl.sqrt(ufl.inner(force, force)) - norm.threshold)
    top, side = plate.loaded_edges(mesh)
    return FormProblem(
        density * ufl.dx - on_top * u[1] * top + on_side * u[0] * side,
        p,
        t,
        surface if uses_yield else norm,
        plate.supports(u.function_space),
        equilibrium=[u],
        loads={on_top: plate.ON_TOP, on_side: plate.ON_SIDE},
        probes={"displacement": u[1] / plate.SIDE * top},
    )


def by_yield(out: Path, quick: bool) -> None:
    """Von Mises through `Yield`, against `Norm`."""
    problems = [_plate(3 if quick else 25, uses_yield) for uses_yield in (False, True)]
    for problem in problems:
        rislab.solve(problem, 1e-3, tau=1.0)  # compiles the forms
    norm, general = (rislab.solve(problem, 4.0) for problem in problems)
    own = norm.probes["displacement"]
    apart = abs(general.at(t=norm.t).probes["displacement"] - own).max() / np.ptp(own)
    for name, run in {"Norm": norm, "Yield": general}.items():
        print(f"{name}: {run.steps} steps, {run.solve_seconds:.1f} s")
    ratio = general.solve_seconds / norm.solve_seconds
    print(
        f"Yield takes {ratio:.2f} times as long. The curves are {apart:.1e} of their range apart."
    )


def meshes(out: Path, quick: bool) -> None:
    for cells in (3, 6) if quick else (25, 79):
        found = rislab.solve(perforated_plate.problem(cells), 4.0)
        each = found.counters["newton_iterations"] / found.counters["increments"]
        print(
            f"About {16 * cells**2:,} unknowns: {found.steps} steps, {found.solve_seconds:.0f} s, "
            f"{each:.2f} Newton iterations an increment."
        )
