"""Slips of the user are named, and valid input that is hard on rounding passes."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import MPI, WORLD, bar, clamped, greatest, on_side, state_and_time, unit_mesh
from ufl import ds, dx, grad, inner

import rislab
from rislab.fem import FormProblem
from rislab.fracture import at1, at2

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def plate(supports, extra=lambda u, t: 0, comm=WORLD):
    """An AT2 square. A support is a component, a side and whether it moves."""
    alpha, t = state_and_time(unit_mesh(n=4, comm=comm))
    space = fem.functionspace(alpha.function_space.mesh, ("P", 1, (2,)))
    u = fem.Function(space, name="u")
    bcs = [
        fem.dirichletbc(t if moves else 0.0, on_side(space.sub(i), i, side), space.sub(i))
        for i, side, moves in supports
    ]
    density, dissipation = at2(u, alpha, E=1.0, nu=0.3, Gc=1.0, ell=2.0)
    energy = density * dx + extra(u, t)
    return FormProblem(energy, alpha, t, dissipation, bcs, equilibrium=[u], bounds=(0, 1)), u


PULLED = [(1, 0, False), (1, 1, True)]


def test_a_free_translation_is_named_and_does_no_harm():
    held = rislab.solve(plate([*PULLED, (0, 0, False)])[0], 0.3)
    sideways = []
    for comm in (MPI.COMM_SELF, WORLD):
        problem, u = plate(PULLED, comm=comm)
        with pytest.warns(UserWarning, match="shift of 'u' .* along x: a free rigid motion"):
            run = rislab.solve(problem, 0.3)
        assert run.energy[-1] == pytest.approx(held.energy[-1], rel=1e-7)
        sideways.append(greatest(u.x.array[::2], comm))
    assert sideways[0] == pytest.approx(sideways[1], abs=1e-5)


def test_a_body_without_supports_bears_balanced_loads():
    def pressure(u, t):
        return t * inner(u, ufl.FacetNormal(u.function_space.mesh)) * ds

    held = rislab.solve(plate([(0, 0, False), (1, 0, False)], pressure)[0], 0.1)
    with pytest.warns(UserWarning, match="along x and .* along y and the rotation"):
        free = rislab.solve(plate([], pressure)[0], 0.1)
    assert free.energy[-1] == pytest.approx(held.energy[-1], rel=1e-7)


def test_a_load_along_a_free_motion_is_refused():
    problem, _ = plate(PULLED, lambda u, t: t * u[0] * dx)
    with pytest.warns(UserWarning), pytest.raises(rislab.InputError, match="push along a free"):
        rislab.solve(problem, 0.3)


@pytest.mark.parametrize(
    "support",
    [lambda u, t: 1e-6 * u[0] ** 2 * dx, lambda u, t: t * u[0] ** 2 * dx],
    ids=["weak", "late"],
)
def test_a_spring_is_a_support(support):
    assert rislab.solve(plate(PULLED, support)[0], 0.3).t[-1] == 0.3


@pytest.mark.parametrize(("power", "derivative"), [(0.5, "first"), (1.5, "second")])
def test_a_root_at_zero_is_named(power, derivative):
    z, t = state_and_time(unit_mesh(n=3))
    x = ufl.SpatialCoordinate(z.function_space.mesh)[0]
    energy = (inner(grad(z), grad(z)) ** power + z**2 - 9 * t * x * z) * dx
    with pytest.raises(rislab.RislabError, match=f"{derivative} derivative .* square root"):
        rislab.solve(FormProblem(energy, z, t, rislab.L1(1.0), [clamped(z)]), 1.0)


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-4}])
@pytest.mark.parametrize("strain", [1e-6, 1e-8, 1e-10, 1e-12])
def test_rubber_under_a_tiny_load(strain, steps):
    """The terms of its energy are of order one, and cancel."""
    alpha, t = state_and_time(mesh.create_unit_square(WORLD, 5, 5, mesh.CellType.quadrilateral))
    space = fem.functionspace(alpha.function_space.mesh, ("P", 1, (2,)))
    u, weight = fem.Function(space), fem.Constant(space.mesh, strain)
    F = ufl.Identity(2) + grad(u)
    rubber = (ufl.tr(F.T * F) - 2) / 4 - ufl.ln(ufl.det(F)) / 2
    energy = ((1 - alpha) ** 2 * rubber + alpha**2 + weight * t * u[1]) * dx(degree=2)
    foot = fem.dirichletbc(np.zeros(2), on_side(space, 1, 0), space)
    one_way = rislab.L1(up=1.0, down=math.inf)
    run = rislab.solve(
        FormProblem(energy, alpha, t, one_way, [foot], equilibrium=[u]), 1.0, **steps
    )
    assert run.steps < 30
    assert greatest(-u.x.array) == pytest.approx(strain / 2, rel=1e-6, abs=2e-14)


@pytest.mark.parametrize("size", [1e-5, 1e-7, 1e-9, 1e-11])
def test_cancelling_terms_in_an_array_problem(size):
    problem = rislab.ArrayProblem(
        lambda t, z: np.sum(np.exp(z) - 1 - z - size * t * z),
        lambda t, z: np.exp(z) - 1 - size * t,
        lambda t, z: np.exp(z),
        [0.0],
        rislab.L1(size / 4),
    )
    run = rislab.solve(problem, 1.0)
    assert run.z[-1, 0] == pytest.approx(math.log1p(0.75 * size), rel=1e-3)
    assert (run.steps < 60, run.jumps) == (True, [])


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-3, "collapse": 100}])
def test_a_collapse_under_a_force_is_named(steps):
    problem = bar(at1, lambda t: t, pinned=True, by_force=True, E=100.0, Gc=1.0, ell=0.1)
    with pytest.raises(rislab.SolveError, match="collapses under its load") as caught:
        rislab.solve(problem, 25.0, **steps)
    run = caught.value.solution
    assert run.t[-1] == pytest.approx(math.sqrt(375), rel=1e-3)
    assert run.steps < 250
    assert rislab.solve(problem, 25.0, stop=lambda step: step.regime == "jump", **steps).jumps


def test_an_energy_that_turns_nan_on_the_way_is_named_as_the_cause():
    """The state reaches z = 1 at t = 0.5. The energy is twice differentiable, and NaN beyond."""
    z, t = state_and_time(unit_mesh("interval", 4))
    energy = (ufl.grad(z) ** 2 / 2 + z**2 / 2 + (1 - z) ** 2.5 - 4 * t * z) * ufl.dx(degree=2)
    with pytest.raises(rislab.SolveError, match=r"t = 0\.(5|4999).*not finite"):
        rislab.solve(FormProblem(energy, z, t, rislab.L1(1.0)), 1.0)
