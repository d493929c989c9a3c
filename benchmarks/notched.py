"""rislab against alternate minimisation on the notched specimen."""

from pathlib import Path

import alternate_minimisation
import numpy as np

import rislab
from rislab.examples import notched_tension

MESHES = Path(__file__).parents[1] / "meshes"


def peak(displacement: np.ndarray, force: np.ndarray) -> str:
    top = force.argmax()
    broken = displacement[top + np.argmax(force[top:] < force[top] / 2)]
    return f"peak {force[top]:.5f} kN at {displacement[top]:.7f} mm, broken at {broken:.7f} mm"


def compare(out: Path, quick: bool) -> None:
    mesh = MESHES / ("notched_coarse.msh" if quick else "notched.msh")
    problem, settings = notched_tension.problem(mesh), notched_tension.settings

    def solve() -> rislab.Solution:
        solution = rislab.solve(problem, **settings)
        print(
            f"rislab: {solution.solve_seconds:.1f} s, {solution.steps} steps, "
            f"{solution.counters['newton_iterations']} Newton iterations, "
            f"{peak(solution.probes['displacement'], solution.probes['force'])}"
        )
        return solution

    if not quick:
        fine = []
        for step in rislab.iterate(problem, **settings | {"tol": settings["tol"] / 1000}):
            fine.append((step.probes["force"], step.probes["displacement"]))
            if step.regime == "jump":
                break
        force, displacement = max(fine)
        print(
            f"tol/1000: peak {force:.5f} kN at {displacement:.7f} mm, jump at {fine[-1][1]:.7f} mm"
        )

    # A machine's speed drifts, so rislab runs before and after.
    before, baselines = solve(), {}
    for load_step in (1e-3,) if quick else (1e-5, 1e-4):
        baselines[load_step] = theirs = alternate_minimisation.run(mesh, load_step)
        print(
            f"baseline, steps of {load_step:g} mm: {theirs.solve_seconds:.1f} s, "
            f"{theirs.iterations.sum()} iterations ({theirs.iterations.max()} in one step), "
            f"{peak(theirs.displacement, theirs.force)}"
        )
    seconds = (before.solve_seconds + solve().solve_seconds) / 2
    for load_step, theirs in baselines.items():
        print(
            f"Against steps of {load_step:g} mm: {theirs.solve_seconds / seconds:.2f} times as fast"
        )
    print("The target is 3, against the steps that place the peak as well.")
