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
STEPS = (3, 7, 14)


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
    fine = rislab.solve(strip(cells)[0], T_END, rtol=3e-4)

    def error_of(t: np.ndarray, j: np.ndarray) -> float:
        steady = t >= STEADY
        return float(abs(j[steady] / np.interp(t[steady], fine.t, fine.probes["J"]) - 1).max())

    def seconds(label: str, t: np.ndarray, j: np.ndarray, taken: float) -> float:
        """Infinite if the run is not accurate enough."""
        print(f"{label}: {len(t) - 1} steps, {taken:.2f} s, error {error_of(t, j):.2%}")
        return taken if error_of(t, j) <= ERROR else np.inf

    ours, theirs = [], []
    for settings in ({}, {"rtol": 0.1}, *({"tau": T_END / steps} for steps in STEPS)):
        run = rislab.solve(strip(cells)[0], T_END, **settings)
        ours.append(seconds(f"rislab, {settings}", run.t, run.probes["J"], run.solve_seconds))
    for steps, tolerance in itertools.product(STEPS, (1e-1, 1e-2, 1e-3)):
        times = np.linspace(0, T_END, steps + 1)
        found = alternate_minimisation.run(strip(cells)[1], times, tolerance)
        label = f"Alternate minimisation to {tolerance:g}"
        theirs.append(seconds(label, times, found.probe, found.solve_seconds))
    print(f"Within {ERROR:.1%}, rislab's best is {min(theirs) / min(ours):.2f} times as fast.")
