"""rislab's own multigrid cycle, as a matrix, against dense linear algebra."""

from contextlib import ExitStack

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from fem_support import WORLD, on_side, unit_mesh
from petsc4py import PETSc
from scipy import linalg

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.solvers import choice
from rislab.fem.solvers.multigrid.cycle import Cycle

pytestmark = pytest.mark.parallel


def dense(apply, size):
    """The whole matrix of a distributed operator, on each rank."""
    sizes = WORLD.allgather(size)
    first = sum(sizes[: WORLD.rank])
    columns = [apply(unit[first : first + size].copy()) for unit in np.eye(sum(sizes))]
    return np.vstack(WORLD.allgather(np.transpose(columns)))


def body_and_cycle(monkeypatch, softest=1.0, spring=0.0):
    """A clamped cube with a soft layer, on three levels. Also the negatives that the cycle sees."""
    levels = {**choice.for_levels(), "pc_gamg_coarse_eq_limit": "20"}
    monkeypatch.setattr(choice, "for_levels", lambda: levels)
    space = fem.functionspace(mesh := unit_mesh("tetrahedron", 5), ("P", 1, (3,)))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    modulus = ufl.conditional(abs(x[0] - 0.5) < 0.1, fem.Constant(mesh, softest), 1.0)
    density = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)
    form = (modulus * density + fem.Constant(mesh, spring) * ufl.inner(u, v)) * ufl.dx(degree=2)
    clamp = fem.dirichletbc(np.zeros(3), on_side(space, 0, 0), space)
    matrix = petsc.assemble_matrix(fem.form(form), [clamp])
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    with ExitStack() as stack:
        stack.callback(matrix.destroy)
        unknowns = Unknowns([fem.Function(space)])
        cycle = Cycle(stack, "test_", unknowns)
        for _ in range(2):  # nothing of the first must be left
            cycle.renew(matrix, np.ones(unknowns.size))
        rows = matrix.getValues(range(*matrix.getOwnershipRange()), range(unknowns.global_size))
        return np.vstack(WORLD.allgather(rows)), dense(cycle.solve, unknowns.size), cycle.negatives


@pytest.mark.parametrize(("softest", "least"), [(1.0, 0.1), (1e-6, 0.01)])
def test_it_is_symmetric_and_shrinks_each_error(monkeypatch, softest, least):
    matrix, cycle, negatives = body_and_cycle(monkeypatch, softest)
    assert abs(cycle - cycle.T).max() < 1e-9 * abs(cycle).max()
    root = linalg.cholesky(matrix)
    shares = linalg.eigvalsh(root @ cycle @ root.T)
    assert least < shares[0] < shares[-1] < 1.001
    assert not negatives


@pytest.mark.parametrize("spring", [-1.0, -3.0, -300.0, -3e4])
def test_on_an_indefinite_matrix_it_is_definite_or_says_so(monkeypatch, spring):
    """The test for a saddle rests on that."""
    matrix, cycle, negatives = body_and_cycle(monkeypatch, spring=spring)
    assert linalg.eigvalsh(matrix)[0] < 0
    assert negatives or linalg.eigvalsh(cycle)[0] > 0
