"""The problem of the folder hardening, which two ranks left after 5 steps."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rislab
from rislab.fem import FormProblem
from rislab.plasticity import plastic_strain, stress, von_mises

settings = {"t_end": 2.0, "tau": 0.25}


def problem():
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
