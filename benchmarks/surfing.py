"""Stable growth: a strip whose boundary follows the mode I field of a moving tip, in AT1."""

import itertools
from pathlib import Path

from mpi4py import MPI

import alternate_minimisation
import numpy as np
import ufl
from alternate_minimisation import Specimen
from dolfinx import fem, mesh

import rislab
from rislab.fem import FormProblem
from rislab.fracture import at1, initial_crack

NU, T_END, ERROR = 0.3, 0.7, 5e-3
STEADY = 0.3  # the time from which the crack grows steadily


def strip(cells: int) -> tuple[FormProblem, Specimen]:
    """With unit modulus and toughness, and ℓ of three cells. The probe is J."""
    shape, ell = [2 * cells, cells + 1], 3 / cells
    grid = mesh.create_rectangle(
        MPI.COMM_WORLD, [[0, -0.5], [2, 0.5]], shape, mesh.CellType.quadrilateral
    )
    scalars, vectors = (fem.functionspace(grid, ("Lagrange", 1, each)) for each in ((), (2,)))
    alpha, weight, u, wave = map(fem.Function, (scalars, scalars, vectors, vectors))
    toughness = 1 + 3 / (8 * ell * (cells + 1))

    def mode_one(time: float, x: np.ndarray) -> np.ndarray:
        radius, angle = np.hypot(x[0] - 0.5 - time, x[1]), np.arctan2(x[1], x[0] - 0.5 - time)
        size = np.sqrt(toughness * radius / (2 * np.pi)) * (1 + NU) * min(10 * time, 1)
        return size * ((3 - NU) / (1 + NU) - np.cos(angle)) * [np.cos(angle / 2), np.sin(angle / 2)]

    dx = ufl.dx(degree=2)
    density, dissipation = at1(u, alpha, E=1.0, nu=NU, Gc=1.0, ell=ell, plane="stress")
    initial_crack(alpha, [(0, 0), (0.5, 0)], density * dx, dissipation)
    facets = mesh.locate_entities_boundary(grid, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(wave, fem.locate_dofs_topological(vectors, 1, facets))]

    weight.interpolate(lambda x: np.minimum(1, 5 * np.minimum(1 - abs(x[0] - 1), 0.5 - abs(x[1]))))
    strain, slope = ufl.sym(ufl.grad(u)), ufl.grad(weight)
    sound = strain / (1 + NU) + NU / (1 - NU**2) * ufl.tr(strain) * ufl.Identity(2)
    stress = (1 - alpha) ** 2 * sound
    j = (ufl.dot(stress * slope, u.dx(0)) - ufl.inner(stress, strain) / 2 * slope[0]) * dx

    t = fem.Constant(grid, 0.0)
    problem = FormProblem(
        density * dx,
        alpha,
        t,
        dissipation,
        bcs,
        equilibrium=[u],
        loads={wave: mode_one},
        corners=[0.1],
        bounds=(0, 1),
        probes={"J": j},
    )

    def apply(time: float) -> None:
        wave.interpolate(lambda x: mode_one(time, x))

    return problem, Specimen((density + dissipation.up * alpha) * dx, u, alpha, bcs, apply, j)


def compare(out: Path, quick: bool) -> None:
    """The error is the greatest of J at the steps in steady growth, against a finer run."""
    cells = 10 if quick else 34
    fine, run = (rislab.solve(strip(cells)[0], T_END, rtol=rtol) for rtol in (3e-4, None))

    def error_of(t: np.ndarray, j: np.ndarray) -> float:
        steady = t >= STEADY
        return float(abs(j[steady] / np.interp(t[steady], fine.t, fine.probes["J"]) - 1).max())

    print(
        f"rislab: {run.solve_seconds:.1f} s, {run.steps} steps, J = {run.probes['J'][-1]:.4f}, "
        f"error {error_of(run.t, run.probes['J']):.2%}"
    )
    fastest = np.inf
    for steps, tolerance in itertools.product((7, 14, 28), (1e-2, 1e-3)):
        times = np.linspace(0, T_END, steps + 1)
        theirs = alternate_minimisation.run(strip(cells)[1], times, tolerance)
        error = error_of(times, theirs.probe)
        print(
            f"Alternate minimisation, {steps} steps to {tolerance:g}: "
            f"{theirs.solve_seconds:.1f} s, error {error:.2%}"
        )
        fastest = min(fastest, theirs.solve_seconds if error <= ERROR else np.inf)
    print(
        f"rislab is {fastest / run.solve_seconds:.2f} times as fast as the best within {ERROR:.1%}."
    )
