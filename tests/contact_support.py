"""Elastic bodies against rigid obstacles."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from fem_support import WORLD, on_side

import rislab
from rislab.fem import Contact, FormProblem, reaction, value_at


def box(sizes, cells, kind=None, comm=WORLD):
    create = mesh.create_rectangle if len(sizes) == 2 else mesh.create_box
    kind = kind or ("triangle" if len(sizes) == 2 else "tetrahedron")
    return create(comm, [np.zeros(len(sizes)), sizes], cells, getattr(mesh.CellType, kind))


def displacement(grid, degree=1):
    space = fem.functionspace(grid, ("Lagrange", degree, (grid.geometry.dim,)))
    return fem.Function(space, name="u"), fem.Constant(grid, 0.0)


def elastic(u, E=1.0, nu=0.3, mean=0):
    """The energy density, in plane strain in 2D."""
    strain = ufl.sym(ufl.grad(u)) + mean if mean != 0 else ufl.sym(ufl.grad(u))
    grid = u.function_space.mesh
    shear, lame = (fem.Constant(grid, E / (1 + nu) * each) for each in (0.5, nu / (1 - 2 * nu)))
    return shear * ufl.inner(strain, strain) + lame / 2 * ufl.tr(strain) ** 2


def side(grid, axis, place):
    size, facet = (
        grid.comm.allreduce(abs(grid.geometry.x).max(initial=0), max),
        grid.topology.dim - 1,
    )
    facets = mesh.locate_entities_boundary(
        grid, facet, lambda x: abs(x[axis] - place) < 1e-9 * size
    )
    return ufl.ds(1, domain=grid, subdomain_data=mesh.meshtags(grid, facet, facets, 1))


def held(u, component, value, axis, place):
    space = u.function_space.sub(component)
    return fem.dirichletbc(value, on_side(space, axis, place), space)


def dragged_block(grid, sizes, *, mu=0.3, E=1.0, nu=0.3, degree=1, way=None, gap=0.0, strain=1e-3):
    """A force presses it onto the floor until t = 1. Then its top is moved along the floor."""
    u, t = displacement(grid, degree)
    up, area = len(sizes) - 1, np.prod(sizes[:-1])
    stress, *shifts = (fem.Constant(grid, 0.0) for _ in sizes)
    energy = elastic(u, E, nu) * ufl.dx + stress * u[up] * side(grid, up, sizes[up])
    bcs = [held(u, k, each, up, sizes[up]) for k, each in enumerate(shifts)]
    floor = Contact(u, side(grid, up, 0), lambda x: x[up] + gap, friction=mu)
    loads = {stress: rislab.LoadHistory([0, 1, 3], [0, strain * E, strain * E])}
    for shift, length in zip(shifts, way or [10 * strain * sizes[up]] * up, strict=True):
        loads[shift] = rislab.LoadHistory([0, 1, 3], [0, 0, length])
    probes = {f"pull {k}": reaction(energy, u, each) for k, each in enumerate(bcs)}
    probes |= {"normal": floor.pressure * ufl.ds, "friction": floor.shear[0] * side(grid, up, 0)}
    probes["normal"] = floor.pressure * side(grid, up, 0)
    options = {"equilibrium": [u], "contact": [floor], "loads": loads, "probes": probes}
    return FormProblem(energy, None, t, None, bcs, **options), strain * E * area, u


def half_space(cells, fine, *, mirrored=False, dim=2, kind=None, size=1.0, comm=WORLD):
    """Up to `size` from the origin, above the last axis. Half of its cells lie within `fine`."""
    counts = [cells * (2 if mirrored else 1), *[cells] * (dim - 2), 3 * cells // 4]
    grid = box([1.0] * dim, counts, kind, comm)
    x = grid.geometry.x
    if mirrored:
        x[:, 0] = 2 * x[:, 0] - 1
    for axis, even in enumerate([*[0.5] * (dim - 1), 0.25]):
        s, slope = abs(x[:, axis]), 2 * fine / size * counts[axis] / cells
        slope /= 2 if mirrored and not axis else 1
        rest = np.maximum(s - even, 0) / (1 - even)
        x[:, axis] = size * np.sign(x[:, axis]) * (slope * s + (1 - slope) * rest**3)
    return grid


def indented(grid, radius, depth, *, E=1.0, nu=0.3, mu=0.0, degree=1, size=1.0, sideways=None):
    """A ball rises into the body from below. Without `sideways`, its sides are mirror planes."""
    (u, t), dim = displacement(grid, degree), grid.geometry.dim
    rise, shift = fem.Constant(grid, 0.0), fem.Constant(grid, 0.0)
    loads = {rise: rislab.LoadHistory([0, 1, 2], [0, depth, depth])}
    bcs = [held(u, k, 0.0, dim - 1, size) for k in range(dim)]
    if sideways is None:
        bcs += [held(u, k, 0.0, k, 0) for k in range(dim - 1)]
    else:
        loads[shift] = rislab.LoadHistory([0, 1, 2], [0, 0, sideways])

    def gap(x):
        offset = x - ufl.as_vector([shift, *[0] * (dim - 2), rise - radius])
        return ufl.sqrt(ufl.dot(offset, offset)) - radius

    face, x = side(grid, dim - 1, 0), ufl.SpatialCoordinate(grid)
    ball = Contact(u, face, gap, friction=mu)
    probes = {
        "force": reaction(elastic(u, E, nu) * ufl.dx, u, bcs[dim - 1]),
        "pressure": ball.pressure * face,
        "moment": ball.pressure * x[0] ** 2 * face,
        "peak": value_at(ball.pressure, [0] * dim),
        "friction": ball.shear[0] * face,
    }
    options = {"equilibrium": [u], "contact": [ball], "loads": loads, "probes": probes}
    return FormProblem(elastic(u, E, nu) * ufl.dx, None, t, None, bcs, **options), u, ball
