"""A square punch on a perfectly plastic block, with P2: against return mapping, and its growth.

As a script it makes one run in a process of its own, and prints its figures as JSON.
"""

import json
import resource
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import punch_baseline
from dolfinx import fem, mesh
from scaling import case
from ufl import dx

import rislab
from rislab.fem import FormProblem, reaction
from rislab.plasticity import plastic_strain, von_mises

T_END, ERROR = 2.0, 1e-3
PATIENCE = 10  # with return mapping, in rislab's times


def block(cells: int) -> tuple[fem.Function, fem.Constant, list[fem.DirichletBC]]:
    """A quarter of it, with unit modulus and strength. Time is the punch's way."""
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    space, t = fem.functionspace(cube, ("Lagrange", 2, (3,))), fem.Constant(cube, 0.0)
    top = mesh.locate_entities_boundary(cube, 2, lambda x: (x[2] > 0.99) & (x[:2].max(0) < 0.51))
    bcs = [fem.dirichletbc(t, fem.locate_dofs_topological(space.sub(2), 2, top), space.sub(2))]
    for axis in range(3):
        side = mesh.locate_entities_boundary(cube, 2, lambda x, k=axis: np.isclose(x[k], 0))
        part = space.sub(axis)
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 2, side), part))
    return fem.Function(space), t, bcs


def problem(cells: int) -> FormProblem:
    u, t, bcs = block(cells)
    p = plastic_strain(u.function_space.mesh)
    density, dissipation = von_mises(u, p, E=1.0, nu=0.3, yield_stress=1.0)
    probes = {"force": reaction(density * dx, u, bcs[0])}
    return FormProblem(density * dx, p, t, dissipation, bcs, equilibrium=[u], probes=probes)


def ours(cells: int, ranks: int = 1) -> dict:
    run, unknowns = case(cells, ranks=ranks, script="punch.py"), 3 * (2 * cells + 1) ** 3
    print(
        f"rislab, {unknowns:,} unknowns, {ranks} rank(s): {run['seconds']:.0f} s, "
        f"{run['steps']} steps, force {run['force'][-1]:.5f}, "
        f"{run['peak_bytes'] / unknowns / 1000:.1f} kB an unknown"
    )
    return run


def theirs(cells: int, steps: int, patience: float = np.inf) -> punch_baseline.Curve:
    u, _, bcs = block(cells)
    return punch_baseline.run(u, bcs, np.linspace(0, T_END, steps + 1), patience)


def fewest_steps() -> int:
    """With which return mapping has the force within `ERROR` of its range, on a coarse mesh."""
    fine = theirs(4, 256)
    for steps in (8, 12, 16, 24, 32, 48, 64):
        curve = theirs(4, steps)
        if abs(np.interp(fine.t, curve.t, curve.force) - fine.force).max() < ERROR * fine.force[-1]:
            break
    return steps


def compare(out: Path, quick: bool) -> None:
    cells, steps = (2, 8) if quick else (16, fewest_steps())
    run, shared = ours(cells), ours(cells, 2)
    print(f"Two ranks are {run['seconds'] / shared['seconds']:.2f} times as fast.")
    curve = theirs(cells, steps, PATIENCE * run["seconds"])
    print(
        f"Return mapping, {len(curve.t) - 1} of {steps} steps: {curve.solve_seconds:.0f} s, "
        f"{curve.iterations} iterations, force {curve.force[-1]:.5f} against rislab's "
        f"{np.interp(curve.t[-1], run['t'], run['force']):.5f}\n"
        f"  rislab's whole run is {curve.solve_seconds / run['seconds']:.1f} times as fast as that"
    )


def growth(out: Path, quick: bool) -> None:
    few, many = (2, 4) if quick else (10, 22)
    small, large = (ours(cells)["seconds"] for cells in (few, many))
    print(f"The larger takes {large / small:.1f} times as long.")


if __name__ == "__main__":
    rislab.solve(problem(2), 1e-3, tau=1.0)  # compiles the forms
    found, comm = rislab.solve(problem(int(sys.argv[1])), T_END), MPI.COMM_WORLD
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    figures = {"seconds": found.solve_seconds, "steps": found.steps, "peak_bytes": peak}
    if comm.rank == 0:
        print(
            json.dumps({**figures, "t": found.t.tolist(), "force": found.probes["force"].tolist()})
        )
