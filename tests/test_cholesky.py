"""rislab's own sparse factor, against dense linear algebra."""

import numpy as np
import pytest
from fem_support import WORLD
from petsc4py import PETSc
from scipy import sparse

from rislab.fem.solvers import factors

pytestmark = pytest.mark.parallel


def grid(side, width):
    line = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kron(sparse.kron(line, line), np.ones((width, width))).toarray() != 0


def scattered(size, density, random):
    pattern = random.random((size, size)) < density
    return pattern | pattern.T | np.eye(size, dtype=bool)


PATTERNS = {
    "one unknown": lambda random: scattered(1, 0, random),
    "diagonal": lambda random: scattered(20, 0, random),
    "forest": lambda random: scattered(300, 0.002, random),
    "scattered": lambda random: scattered(200, 0.02, random),
    "dense": lambda random: scattered(130, 1, random),
    "grid": lambda random: grid(16, 3),
}


def symmetric(pattern, negatives, random):
    """Its diagonal dominates, so it needs no pivoting."""
    matrix = random.normal(size=pattern.shape) * pattern
    matrix += matrix.T
    signs = np.where(random.permutation(len(matrix)) < negatives * len(matrix), -1, 1)
    np.fill_diagonal(matrix, signs * (1 + abs(matrix).sum(axis=1)))
    return matrix


def solve_in_turn(matrices, pattern, rhs, entry):
    """With one factor. Yields this rank's part of the solution, its rows, and the negatives."""
    rows = np.array_split(np.arange(len(pattern)), WORLD.size)[WORLD.rank]
    own, sizes = sparse.csr_array(pattern[rows]), (len(rows), len(pattern))
    matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=(own.indptr, own.indices), comm=WORLD)
    pc, (b, x) = PETSc.PC().create(WORLD), matrix.createVecs()
    pc.setOperators(matrix)
    factors.install_own(pc, matrix, entry)
    b.array[:] = rhs[rows]
    for dense in matrices:
        matrix.setValuesCSR(own.indptr, own.indices, dense[rows][pattern[rows]])
        matrix.assemble()
        pc.apply(b, x)
        yield x.array.copy(), rows, factors.negative_pivots(pc)
    for each in (pc, matrix, b, x):
        each.destroy()


@pytest.mark.parametrize(("entry", "error"), [(np.float64, 1e-13), (np.float32, 1e-6)])
@pytest.mark.parametrize("name", PATTERNS)
def test_it_solves_and_counts_the_negative_eigenvalues(name, entry, error):
    pattern = PATTERNS[name](random := np.random.default_rng(0))
    matrices = [symmetric(pattern, share, random) for share in (0, 0.01, 0.5, 1, 0)]
    rhs = random.normal(size=len(pattern))
    found = list(solve_in_turn(matrices, pattern, rhs, entry))
    for dense, (x, rows, negatives) in zip(matrices, found, strict=True):
        exact = np.linalg.solve(dense, rhs)
        assert x == pytest.approx(exact[rows], rel=0, abs=error * abs(exact).max())
        assert negatives == np.count_nonzero(np.linalg.eigvalsh(dense) < 0)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_pivot_without_a_sign_is_not_positive_and_spoils_no_later_factor(value):
    pattern = grid(6, 2)
    sound = symmetric(pattern, 0, np.random.default_rng(0))
    spoiled = sound.copy()
    spoiled[17], spoiled[:, 17] = value, value
    first, (x, rows, negatives) = solve_in_turn([spoiled, sound], pattern, sound[0], np.float64)
    assert (first[2] > 0, negatives) == (True, 0)
    assert x == pytest.approx((rows == 0) * 1.0, abs=1e-13)
