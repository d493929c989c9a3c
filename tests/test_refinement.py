"""One change of mesh: what the finer one keeps of the coarser."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import WORLD, greatest, integral, unit_mesh
from support import DATA

import rislab
from rislab.examples import double_well
from rislab.examples._slit import slit_square
from rislab.fem import AdaptiveProblem, read_mesh
from rislab.fem.adaptive.transfer import Transfer
from rislab.fem.meshes.pieces import corners, owned_cells
from rislab.fem.meshes.refinement import cell_sizes, refined

pytestmark = pytest.mark.parallel


def near(place, size, reach=0.3):
    def wanted(centres, sizes):
        return np.where(np.linalg.norm(centres - place, axis=1) < reach + sizes, size, np.inf)

    return wanted


def read(name):
    return read_mesh(DATA / "meshes" / f"{name}-4.1-text.msh")


@pytest.mark.parametrize(("name", "size"), [("two_groups", 0.02), ("tetrahedra", 0.08)])
def test_groups_survive_and_the_ranks_are_balanced(name, size):
    domain = coarse = read(name)
    axes = coarse.mesh.topology.dim
    for place in (0.0, 1.0):
        domain, _ = refined(domain, near(np.full(axes, place), size), np.inf)
    points = corners(domain.mesh)
    assert greatest(cell_sizes(points)[np.linalg.norm(points.mean(axis=1), axis=1) < 0.3]) <= size
    counts = WORLD.allgather(owned_cells(domain.mesh))
    assert sum(counts) > 10 * WORLD.allreduce(owned_cells(coarse.mesh))
    assert max(counts) < 1.1 * np.mean(counts)

    x = ufl.SpatialCoordinate(domain.mesh)[0]
    assert integral(x * domain.dx("steel") + 10 * x * domain.dx("foam")) == pytest.approx(15.5)
    assert integral((1 + x) * domain.ds("left side")) == pytest.approx(1)
    if name == "two_groups":
        assert integral(1 * domain.ds("outline")) == pytest.approx(6)
        assert integral(ufl.avg(x) * domain.dS("seam")) == pytest.approx(1)
        space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        found = space.tabulate_dof_coordinates()[domain.dofs(space, "corner")]
        assert greatest(np.abs(found - (2, 0, 0))) == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize("name", ["plain", "tetrahedra"])
@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("P", 3), ("DG", 0), "points"], ids=str)
def test_any_function_is_the_same_on_the_finer_mesh(name, element):
    coarse = read(name)
    axes = coarse.mesh.topology.dim
    fine, ancestry = refined(coarse, near(np.full(axes, 0.5), 0.15), np.inf)
    if element == "points":
        element = basix.ufl.quadrature_element(coarse.mesh.basix_cell(), (2,), degree=2)
    else:
        element = (*element, (2,))
    old, new = (fem.Function(fem.functionspace(each.mesh, element)) for each in (coarse, fine))
    old.x.array[:] = np.random.default_rng(WORLD.rank).random(len(old.x.array))
    old.x.scatter_forward()
    Transfer(old, new, ancestry).apply()

    def moments(f):
        x = ufl.SpatialCoordinate(f.function_space.mesh)
        return [integral(each * ufl.dx) for each in (f[0] * x[0], f[1] * x[1], f[0] * f[1])]

    np.testing.assert_allclose(moments(new), moments(old), rtol=1e-12)


def test_the_faces_of_a_slit_keep_their_own_values_exactly():
    coarse = slit_square(4)
    fine, ancestry = refined(coarse, near([0.25, 0.5], 0.01), np.inf)
    old, new = (fem.Function(fem.functionspace(each.mesh, ("P", 1))) for each in (coarse, fine))

    def side(function, upper):
        heights = function.function_space.tabulate_dof_coordinates()[:, 1]
        cells = function.function_space.dofmap.list
        return cells[(heights[cells].mean(axis=1) > 0.5) == upper]

    old.x.array[side(old, True)] = 1.0
    old.x.scatter_forward()
    Transfer(old, new, ancestry).apply()
    assert integral(1 * fine.ds()) == pytest.approx(5)
    behind = new.function_space.tabulate_dof_coordinates()[:, 0] <= 0.25
    for upper in (True, False):
        nodes = side(new, upper).ravel()
        assert np.all(new.x.array[nodes[behind[nodes]]] == upper)


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_other_cells_are_refused(cell):
    with pytest.raises(rislab.InputError, match=f"{cell} cells .* triangles or tetrahedra"):
        AdaptiveProblem(double_well.on_mesh, unit_mesh(cell, 2), 0.1)
