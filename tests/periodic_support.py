"""Periodic cells, and the fed crack."""

import basix.ufl
import numpy as np
import ufl
from contact_support import box, displacement, held
from dolfinx import fem, mesh
from fem_support import WORLD

import rislab
from rislab.fem import FormProblem, Periodic
from rislab.fracture import at1, initial_crack
from rislab.plasticity import plastic_strain, von_mises


def real(grid, shape=(), name="global"):
    element = basix.ufl.real_element(grid.basix_cell(), value_shape=shape)
    return fem.Function(fem.functionspace(grid, element), name=name)


def idle_state(grid):
    """For an elastic problem: a state that never moves, with its energy and its dissipation."""
    z = fem.Function(fem.functionspace(grid, ("DG", 0)))
    return z, z**2 * ufl.dx, rislab.L1(1.0)


def laminate(sizes, cells, moduli, strengths, *, by_force=False, degree=1, load=float):
    """Equal layers across the last axis, sheared along the first by a strain or a stress."""
    grid, up = box(sizes, cells), len(sizes) - 1
    (u, t), volume = displacement(grid, degree), np.prod(sizes)
    push = fem.Constant(grid, 0.0)
    modulus, strength = (fem.Function(fem.functionspace(grid, ("DG", 0))) for _ in range(2))
    for function, values in ((modulus, moduli), (strength, strengths)):
        function.interpolate(
            lambda x, v=values: np.take(v, (x[up] / sizes[up] * len(v)).astype(int))
        )
    p, shear = plastic_strain(grid, degree=2 * degree - 2), real(grid) if by_force else push
    pattern = np.zeros((3, 3))
    pattern[0, up] = pattern[up, 0] = 0.5
    density, dissipation = material = von_mises(
        u,
        p,
        E=2.6 * modulus,
        nu=0.3,
        yield_stress=3**0.5 * strength,
        imposed_strain=-shear * ufl.as_matrix(pattern.tolist()),
    )
    dx = ufl.dx(grid, degree=2 * degree - 2)
    probes = {
        "stress": material.outputs["stress"][0, up] / volume * dx,
        "strain": shear / volume * dx,
    }
    return FormProblem(
        (density - push * shear if by_force else density) * dx,
        p,
        t,
        dissipation,
        [Periodic(u, np.diag(sizes))],
        equilibrium=[u, shear] if by_force else [u],
        loads={push: load},
        probes=probes,
    )


def hexagon_with_a_hole(radius, rings, spokes, comm=WORLD):
    """Its opposite faces are 1 apart."""
    cells, points = np.empty((0, 4), dtype=np.int64), np.empty((0, 2))
    if comm.rank == 0:
        count = 6 * spokes
        corners = np.exp(1j * np.pi * (np.arange(7) / 3 + 1 / 6)) / 3**0.5
        rim = np.interp(np.arange(count) / spokes, np.arange(7), corners)
        nodes = np.linspace(radius * rim / abs(rim), rim, rings + 1).ravel()
        ring, spoke = np.divmod(np.arange(rings * count), count)
        inner = np.c_[ring * count + spoke, ring * count + (spoke + 1) % count]
        cells, points = np.c_[inner, inner + count], np.c_[nodes.real, nodes.imag]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells, element, points)


def cracking_cell(centre, cells=24, *, by_force=False, comm=WORLD):
    """A square with a crack along x round that centre, under a mean strain along y of t."""
    grid = box([1, 1], [cells, cells], "quadrilateral", comm)
    (u, t), alpha = displacement(grid), fem.Function(fem.functionspace(grid, ("Lagrange", 1)))
    alpha.name, lateral = "alpha", real(grid)
    mean = ufl.as_matrix([[lateral if by_force else 0, 0, 0], [0, t, 0], [0, 0, 0]])
    density, dissipation = material = at1(
        u, alpha, E=1.0, nu=0.2, Gc=1.0, ell=2 / cells, imposed_strain=-mean
    )
    alpha.interpolate(
        lambda x: (abs((x[0] - centre + 0.5) % 1 - 0.5) < 0.17) & (abs(x[1] - 0.52) < 0.03)
    )
    x = ufl.SpatialCoordinate(grid)
    probes = {
        "stress": material.outputs["stress"][1, 1] * ufl.dx,
        "crack": alpha * ufl.dx,
        "on the left": ufl.conditional(x[0] < 1 / 8, alpha, 0) * ufl.dx,
    }
    bcs = [Periodic(each, [(1, 0), (0, 1)]) for each in (u, alpha)]
    options = {"equilibrium": [u, lateral] if by_force else [u], "bounds": (0, 1), "probes": probes}
    return FormProblem(density * ufl.dx, alpha, t, dissipation, bcs, **options), alpha


def fed_crack(h, *, E=1.0, Gc=1.0, unit=1.0, comm=WORLD):
    """A quarter of a large plate, whose crack of half-length `unit`/2 is fed a volume of t."""

    def graded(s, fine, count):
        beyond = np.maximum(s - round(fine / h), 0)
        return unit * h * (s + (30 / h) * (beyond / count) ** 4)

    counts = round(1.3 / h) + 14, round(0.25 / h) + 18
    grid = box(counts, counts, "quadrilateral", comm)
    x = grid.geometry.x
    x[:, 0], x[:, 1] = graded(x[:, 0], 1.3, 14), graded(x[:, 1], 0.25, 18)
    (u, t), alpha = displacement(grid), fem.Function(fem.functionspace(grid, ("Lagrange", 1)))
    density, dissipation = at1(u, alpha, E=E, nu=0.2, Gc=Gc, ell=3 * h * unit, residual=1e-8)
    initial_crack(
        alpha, [(0, h * unit / 2), (unit / 2, h * unit / 2)], density * ufl.dx, dissipation
    )
    pressure = real(grid, name="pressure")
    area = comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(grid))))
    opening = -ufl.dot(u, ufl.grad(alpha))
    probes = {"pressure": pressure / area * ufl.dx, "volume": 4 * opening * ufl.dx}
    return FormProblem(
        (density - pressure * (opening - t / 4 / area)) * ufl.dx,
        alpha,
        t,
        dissipation,
        [held(u, 0, 0.0, 0, 0), held(u, 1, 0.0, 1, 0)],
        equilibrium=[u, pressure],
        bounds=(0, 1),
        probes=probes,
    )
