"""Patches and the block preconditioner: they change the cost of a curve, and never the curve."""

import functools
import signal

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import WORLD, greatest, on_side, petsc_options, state_and_time, unit_mesh

import rislab
from rislab.examples import notched_tension, twisting_crack
from rislab.fem import FormProblem
from rislab.fem.solvers import choice
from rislab.fem.solvers.fieldwise import Fieldwise
from rislab.fracture import at1, at2, initial_crack
from rislab.system.noise import noise


def directly(problem, *arguments, **settings):
    with petsc_options(pc_type="cholesky"):
        return rislab.solve(problem, *arguments, **settings)


def assert_same_curve(run, direct):
    assert run.steps == direct.steps
    for name in ("t", "s", "energy"):
        np.testing.assert_allclose(getattr(run, name), getattr(direct, name), rtol=1e-5)
    np.testing.assert_allclose(run.probes["force"], direct.probes["force"], rtol=1e-4)


def by_fields(problem, *arguments, **settings):
    """As on a larger mesh."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(choice._WHOLE_LIMIT, 2, 0)
        return rislab.solve(problem, *arguments, **settings)


@functools.cache
def cracking(solve=rislab.solve):
    """Up to the middle of the jump."""
    return solve(
        notched_tension.problem(cells=48),
        12.0,
        rtol=1e-2,
        stop=lambda step: step.regime == "jump" and step.probes["force"] < 0.7,
    )


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("solve", [rislab.solve, by_fields])
def test_a_jump_on_patches_is_that_of_a_direct_solver(solve):
    run, direct = cracking(solve), cracking(directly)
    assert run.counters["patch_iterations"] > 0 == direct.counters["patch_iterations"]
    assert_same_curve(run, direct)
    np.testing.assert_allclose(run.curvature[1:], direct.curvature[1:], rtol=0.05, atol=0.02)


@pytest.mark.long
def test_the_work_up_to_mid_jump_is_capped():
    run = cracking(by_fields)
    caps = {"factorisations": 25, "newton_iterations": 110, "linear_iterations": 650}
    for name, cap in {**caps, "curvature_iterations": 850, "patch_iterations": 75}.items():
        assert run.counters[name] <= cap, name


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_a_crack_runs_through_in_few_lean_steps_and_balances_its_energy():
    """The values are those of a run with 347 steps."""
    run = rislab.solve(notched_tension.problem(), 7.0)
    assert run.probes["force"].max() == pytest.approx(0.697822, rel=1e-4)
    assert [jump.t for jump in run.jumps] == pytest.approx([5.51527], rel=2e-4)
    assert run.energy[-1] == pytest.approx(1.6514e-3, rel=5e-3)
    assert np.count_nonzero(np.equal(run.regime, "jump")) <= 50
    caps = {"newton_iterations": 330, "auxiliary_iterations": 330, "hessians": 580}
    for name, cap in {**caps, "gradients": 1300, "curvature_iterations": 750}.items():
        assert run.counters[name] <= cap, name


@pytest.mark.slow
@pytest.mark.parallel
def test_multigrid_in_3d_needs_no_options_and_few_iterations():
    problem = twisting_crack.problem(cells=14)
    run, direct = (solve(problem, 4.0, tau=1.0) for solve in (rislab.solve, directly))
    assert run.dissipated[-1] > 0
    assert_same_curve(run, direct)
    assert run.counters["factorisations"] <= 4
    assert run.counters["linear_iterations"] <= 190 * run.steps


def strip(cells, degree=1, nu=0.0, ell=0.3, comm=WORLD):
    """On rollers, pulled along x. It is AT1 with `3 Gc / 8ℓ = 1`."""
    alpha, t = state_and_time(dolfinx.mesh.create_unit_square(comm, cells, cells))
    space = fem.functionspace(alpha.function_space.mesh, ("Lagrange", degree, (2,)))
    u = fem.Function(space)
    sides = [(0, 1, t), (0, 0, 0.0), (1, 0, 0.0)]
    bcs = [fem.dirichletbc(v, on_side(space.sub(i), i, at), space.sub(i)) for i, at, v in sides]
    density, dissipation = at1(u, alpha, E=1.0, nu=nu, Gc=8 * ell / 3, ell=ell)
    energy = density * ufl.dx
    probes = {"moment": alpha * ufl.SpatialCoordinate(space.mesh)[0] * ufl.dx}
    return FormProblem(
        energy, alpha, t, dissipation, bcs, equilibrium=[u], bounds=(0, 1), probes=probes
    )


@pytest.mark.long
@pytest.mark.parallel
def test_the_iterative_solver_leaves_a_bifurcation_as_a_direct_one_does():
    settings = {"rtol": 1e-2, "stop": lambda step: step.t > 1.3 or step.regime == "jump"}
    run = by_fields(strip(44, ell=0.5), 1.5, **settings)
    alone = directly(strip(44, ell=0.5, comm=MPI.COMM_SELF), 1.5, **settings)
    assert run.probes["moment"][-1] == pytest.approx(alone.probes["moment"][-1], rel=1e-3)
    assert run.bifurcations[0].t == pytest.approx(np.pi * np.sqrt(2 / 3) * 0.5, rel=0.03)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "cells"), [("triangle", 80), ("tetrahedron", 20)])
def test_an_iterative_solver_sees_an_equilibrium_field_buckle(cell, cells):
    """A factor or a hierarchy of the indefinite block would solve with no sign of it."""
    z, t = state_and_time(unit_mesh(cell, cells))
    angle = fem.Function(z.function_space.clone())
    energy = (ufl.inner(ufl.grad(angle), ufl.grad(angle)) / 2 + t * ufl.cos(angle) + z**2) * ufl.dx
    foot = fem.dirichletbc(0.0, on_side(angle.function_space, 0, 0), angle.function_space)
    held = [foot, fem.dirichletbc(0.0, on_side(z.function_space, 0, 0), z.function_space)]
    problem = FormProblem(energy, z, t, rislab.L1(1.0), held, equilibrium=[angle])
    run = by_fields(problem, 1.8540746773**2, tau=1.8)  # the elastica's tip points sideways
    assert run.bifurcations
    assert greatest(abs(angle.x.array)) == pytest.approx(np.pi / 2, rel=5e-3)


@pytest.mark.long
def test_multigrid_gives_way_to_a_direct_solve_where_it_stalls():
    """A nearly incompressible body is beyond smoothed aggregation."""
    nu, shear = 0.4999999, 0.1
    alpha, t = state_and_time(unit_mesh("tetrahedron", 7))
    space = fem.functionspace(alpha.function_space.mesh, ("Lagrange", 2, (3,)))
    u = fem.Function(space)
    sides = [(0, 1, t), *((axis, 0, 0.0) for axis in range(3))]
    bcs = [fem.dirichletbc(v, on_side(space.sub(i), i, at), space.sub(i)) for i, at, v in sides]
    density, dissipation = at1(u, alpha, E=1.0, nu=nu, Gc=1e3, ell=1.0, residual=0.0)
    energy = density * ufl.dx(degree=2)
    problem = FormProblem(energy, alpha, t, dissipation, bcs, equilibrium=[u], bounds=(0, 1))
    run = rislab.solve(problem, shear, tau=1.0, stability=False)
    assert run.energy[-1] == pytest.approx(shear**2 / 2, rel=1e-5)
    assert 100 < run.counters["linear_iterations"] < 1000


@pytest.mark.long
@pytest.mark.parallel
def test_a_term_on_facets_in_the_state_alone_does_not_upset_the_shared_factor():
    def stated():
        alpha, t = state_and_time(unit_mesh("triangle", 8))
        space = fem.functionspace(grid := alpha.function_space.mesh, ("Lagrange", 1, (2,)))
        u, top = fem.Function(space), space.sub(0)
        bcs = [fem.dirichletbc(np.zeros(2), on_side(space, 0, 0), space)]
        bcs.append(fem.dirichletbc(t, on_side(top, 0, 1), top))
        density, dissipation = at2(u, alpha, E=1.0, nu=0.3, Gc=1.0, ell=0.3)
        kinks = 1e-3 * ufl.jump(ufl.grad(alpha), ufl.FacetNormal(grid)) ** 2 * ufl.dS
        return FormProblem(density * ufl.dx + kinks, alpha, t, dissipation, bcs, equilibrium=[u])

    run, direct = (solve(stated(), 1.5, tau=0.25) for solve in (by_fields, directly))
    assert run.counters["factorisations"] > 2
    assert run.energy == pytest.approx(direct.energy, rel=1e-6)


@pytest.mark.long
def test_an_iterative_solver_of_the_users_gets_no_factor_beside_it():
    with petsc_options(pc_type="jacobi"), twisting_crack.problem(cells=14)._open() as model:
        engine = model.algebra.of_equilibrium
        assert isinstance(engine.linear, Fieldwise)
        assert engine.system.jacobian.getBlockSize() == 3


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_a_patch_has_the_derivatives_of_the_whole(degree):
    with strip(44, degree, nu=0.3)._open() as model:
        x = 0.5 * noise(model.unknowns.keys())
        group = model.unknowns.groups[0]
        moving = np.zeros(len(x), dtype=bool)
        group.table(moving)[:, 0] = np.linalg.norm(group.points - [0.5, 0.1, 0], axis=1) < 0.13
        patch = model.algebra.patch(moving)
        places = patch.places
        assert moving[places].sum() == moving.sum()
        assert 0 < WORLD.allreduce(len(places)) < WORLD.allreduce(len(x)) / 4

        y, v = x.copy(), np.zeros_like(x)
        v[places] = noise(model.unknowns.keys() + 1)[places]
        y += v / 3
        (before, _), (after, gradient) = (
            model.energy.landscape(1.0, x).evaluate(each) for each in (x, y)
        )
        model.algebra.engine.assemble_hessian(y)
        curved = model.algebra.engine.curve(v)

        patch.hold(x)
        (start, _), (end, local) = (patch.evaluate(each[places]) for each in (x, y))
        patch.engine.assemble_hessian(y[places])
        assert WORLD.allreduce(end - start) == pytest.approx(WORLD.allreduce(after - before))
        assert greatest(abs(local - gradient[places])) < 1e-12 * greatest(gradient)
        gap = patch.engine.curve(v[places]) - curved[places]
        assert greatest(abs(gap)) < 1e-12 * greatest(curved)


@pytest.mark.long
def test_a_surfing_crack_keeps_the_speed_and_shows_its_toughness():
    """The boundary follows the mode I field of a tip that moves at unit speed."""
    cells, ell, nu = 40, 0.075, 0.3
    domain = dolfinx.mesh.create_rectangle(
        WORLD, [[0, -0.5], [2, 0.5]], [2 * cells, cells + 1], dolfinx.mesh.CellType.quadrilateral
    )
    alpha, t = state_and_time(domain)
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, wave = fem.Function(space), fem.Function(space)
    toughness = 1 + 3 / (8 * ell * (cells + 1))

    def mode_one(time, x):
        radius, angle = np.hypot(x[0] - 0.5 - time, x[1]), np.arctan2(x[1], x[0] - 0.5 - time)
        size = np.sqrt(toughness * radius / (2 * np.pi)) * (1 + nu) * min(10 * time, 1)
        return size * ((3 - nu) / (1 + nu) - np.cos(angle)) * [np.cos(angle / 2), np.sin(angle / 2)]

    density, dissipation = model = at1(u, alpha, E=1.0, nu=nu, Gc=1.0, ell=ell, plane="stress")
    energy = density * ufl.dx(degree=2)
    initial_crack(alpha, [(0, 0), (0.5, 0)], energy, dissipation)
    boundary = np.concatenate([on_side(space, 0, 0), on_side(space, 0, 2)])
    boundary = np.union1d(boundary, [on_side(space, 1, y) for y in (-0.5, 0.5)])
    j = model.j_integral(
        lambda x: np.minimum(1, 5 * np.minimum(1 - abs(x[0] - 1), 0.5 - abs(x[1])))
    )
    problem = FormProblem(
        energy,
        alpha,
        t,
        dissipation,
        [fem.dirichletbc(wave, boundary.astype(np.int32))],
        equilibrium=[u],
        loads={wave: mode_one},
        corners=[0.1],
        bounds=(0, 1),
        probes={"surface": model.outputs["crack_size"], "J": j},
    )
    run = rislab.solve(problem, 0.7, tau=0.02)
    steady = run.t > 0.3
    slope = np.polyfit(run.t[steady], run.probes["surface"][steady], 1)[0]
    assert slope == pytest.approx(toughness, rel=0.03)
    assert run.probes["J"][steady] == pytest.approx(toughness, rel=0.02)


def test_an_interrupt_within_petsc_comes_out_as_itself():
    """Wherever it strikes: that is mostly in a callback of SNES or of the preconditioner."""
    problem = notched_tension.problem(cells=48)

    def arm(step):
        signal.setitimer(signal.ITIMER_VIRTUAL, delay)

    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for delay in (0.01, 0.02, 0.03, 0.04):  # noqa: B007
            with pytest.raises(KeyboardInterrupt):
                by_fields(problem, 6.0, tau=2.0, stop=arm)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
