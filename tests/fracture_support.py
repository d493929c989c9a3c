"""Plates of PMMA, in N and mm, for the tests of cracks and of the mesh that follows them."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from fem_support import WORLD

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fracture import at1, initial_crack

PMMA = {"E": 3000.0, "nu": 0.3, "Gc": 0.3}


def rectangle(width, height, nx, ny, comm=WORLD):
    return mesh.create_rectangle(comm, [[0, 0], [width, height]], [nx, ny])


def fields(grid, degree=1):
    vectors = fem.functionspace(grid, ("Lagrange", degree, (grid.geometry.dim,)))
    alpha = fem.Function(fem.functionspace(grid, ("Lagrange", 1)), name="alpha")
    return fem.Function(vectors, name="u"), alpha, fem.Constant(grid, 0.0)


def hold(u, axis, value, where, dim=None):
    """On the facets `where` it is true, or on entities of another dimension."""
    space, topology = u.function_space.sub(axis), u.function_space.mesh.topology
    dim = topology.dim - 1 if dim is None else dim
    topology.create_connectivity(dim, topology.dim)
    entities = mesh.locate_entities_boundary(space.mesh, dim, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, dim, entities), space)


def line(axis, place, beyond=-np.inf):
    return lambda x: (abs(x[axis] - place) < 1e-9) & (x[1 - axis] > beyond - 1e-9)


def point(px, py):
    return lambda x: np.hypot(x[0] - px, x[1] - py) < 1e-6


def stated(u, alpha, t, density, dissipation, bcs, loads=None):
    """The first condition is the one that pulls."""
    energy = density * ufl.dx(degree=2)
    options = {"equilibrium": [u], "loads": loads, "bounds": (0, 1)}
    probes = {"force": reaction(energy, u, bcs[0]), "damage": alpha * ufl.dx}
    return FormProblem(energy, alpha, t, dissipation, bcs, probes=probes, **options)


def plate(grid, height, ell, cracks=(), model=at1, slit=-np.inf, **material):
    """Pulled at the top. Its bottom is on rollers beyond the `slit`."""
    u, alpha, t = fields(grid)
    density, dissipation = model(u, alpha, **PMMA | material, ell=ell, plane="stress")
    for corners in cracks:
        initial_crack(alpha, corners, density * ufl.dx(degree=2), dissipation)
    bcs = [hold(u, 1, t, line(1, height)), hold(u, 1, 0.0, line(1, 0, beyond=slit))]
    return stated(u, alpha, t, density, dissipation, [*bcs, hold(u, 0, 0.0, line(0, 0))])


def stiffness(problem, rtol=1e-2):
    return rislab.solve(problem, 1e-5, rtol=rtol, tau0=1e-5).probes["force"][-1] / 1e-5


def at_the_jump(step):
    return step.regime == "jump"
