"""The problem of the folder sum-of-terms. Format 1 gave its terms different quadrature rules."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import rislab
from rislab.fem import FormProblem

settings = {"t_end": 1.0, "tol": 1e-5}


def problem():
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    z, t = fem.Function(fem.functionspace(line, ("P", 1))), fem.Constant(line, 0.0)
    energy = (ufl.exp(z) + z**6 - 5 * t * z) * ufl.dx
    return FormProblem(energy, z, t, rislab.L1(1.0), probes={"curvature": z * ufl.dx})
