"""The problems of the folders beside this file, and the steps after which they were left."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rislab
from rislab.examples import damage_bar, double_well, scalar
from rislab.fem import AdaptiveProblem, FormProblem, read_mesh
from rislab.fracture import at1, initial_crack
from rislab.plasticity import plastic_strain, stress, von_mises


def hardening():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    space = fem.functionspace(square, ("P", 2, (2,)))
    u, p, t = fem.Function(space), plastic_strain(square), fem.Constant(square, 0.0)
    push = fem.Constant(square, 0.0)
    density, dissipation = von_mises(u, p, E=1.0, nu=0.3, yield_stress=1.0, isotropic=2.0)
    base = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0))
    return FormProblem(
        (density - push * u[0]) * ufl.dx,
        p,
        t,
        dissipation,
        [fem.dirichletbc(np.zeros(2), base, space)],
        equilibrium=[u],
        loads={push: rislab.LoadHistory([0, 1, 2], [0, 1, -1.5])},
        probes={"shear": u[0] * ufl.dx, "stress": stress(u, p, E=1.0, nu=0.3)[0, 1] * ufl.dx},
    )


def on_a_deck():
    def film(strip):
        space = fem.functionspace(strip.mesh, ("P", 1))
        z, t = fem.Function(space), fem.Constant(strip.mesh, 0.0)
        energy = (0.01 * ufl.grad(z) ** 2 + z**2) * ufl.dx - 4 * t * z * strip.ds("right")
        held = fem.dirichletbc(0.0, strip.dofs(space, "left"), space)
        threshold = strip.by_region({"weak": 1.0, "strong": 2.0})
        return FormProblem(energy, z, t, rislab.L1(threshold), [held])

    return AdaptiveProblem(film, read_mesh(Path(__file__).with_name("strip.inp")), 0.3)


def cracked():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    space, t = fem.functionspace(square, ("P", 1, (2,))), fem.Constant(square, 0.0)
    u, alpha = fem.Function(space), fem.Function(fem.functionspace(square, ("P", 1)))
    density, dissipation = at1(u, alpha, E=1.0, nu=0.3, Gc=1.0, ell=0.5)
    initial_crack(alpha, [(0, 0), (0.25, 0)], density * ufl.dx, dissipation)
    base = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0))
    bcs = [fem.dirichletbc(np.zeros(2), base, space)]
    energy = (density - t * u[1]) * ufl.dx
    return FormProblem(energy, alpha, t, dissipation, bcs, equilibrium=[u], bounds=(0, 1))


RUNS = {
    "before-the-onset": (scalar.problem, {"t_end": 5.0}, lambda step: step.t > 1.99),
    "in-a-jump": (
        lambda: damage_bar.problem(21),
        {"t_end": 0.3},
        lambda step: step.regime == "jump" and step.probes["force"] < 15,
    ),
    "in-slip": (hardening, {"t_end": 2.0, "rtol": 1e-2}, lambda step: step.t > 0.7),
    "lagged": (
        lambda: double_well.problem(4),
        {"t_end": 1.0, "tol": 1e-2, "scheme": "lagged"},
        lambda step: step.k == 12,
    ),
    "refined": (
        lambda: double_well.problem(2, cell_size=0.2),
        {"t_end": 1.0, "rtol": 1e-2},
        lambda step: step.t > 0.3,
    ),
    "refined-deck": (on_a_deck, {"t_end": 1.0, "rtol": 1e-2}, lambda step: step.t > 0.6),
}
