"""Plasticity in 3D by multigrid, against the direct solver and closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import WORLD, on_side, petsc_options

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fem.solvers import choice
from rislab.fracture import at2
from rislab.plasticity import plastic_strain, von_mises

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def on_any_mesh(monkeypatch):
    monkeypatch.setattr(choice, "_BY_DEGREES_LIMIT", 0)


def block(cells, width=1.0, length=1.0, modulus=1.0, by_force=False, **hardening):
    """On three rollers. A square of that `width` on its top is lifted, or the whole top pulled."""
    grid = mesh.create_box(WORLD, [[0] * 3, [length] * 3], [cells] * 3)
    space, t = fem.functionspace(grid, ("P", 2, (3,))), fem.Constant(grid, 0.0)
    u, p, lift = fem.Function(space), plastic_strain(grid), fem.Constant(grid, 0.0)
    material = {"E": modulus, "yield_stress": modulus, **hardening}
    material = {name: fem.Constant(grid, value) for name, value in material.items()}
    density, dissipation = von_mises(u, p, nu=0.3, **material)
    facets = mesh.locate_entities_boundary(
        grid, 2, lambda x: (x[2] > 0.999 * length) & (x[:2].max(axis=0) < 1.001 * width * length)
    )
    bcs = [fem.dirichletbc(0.0, on_side(space.sub(i), i, 0), space.sub(i)) for i in range(3)]
    energy = density * ufl.dx
    if by_force:
        top = ufl.ds(1, subdomain_data=mesh.meshtags(grid, 2, facets, 1), degree=2)
        energy -= lift * u[2] * top
    else:
        dofs = fem.locate_dofs_topological(space.sub(2), 2, facets)
        bcs.append(fem.dirichletbc(lift, dofs, space.sub(2)))
    loads = {lift: lambda time: time * (modulus if by_force else length)}
    probes = {"force": -reaction(energy, u, bcs[2])}
    return FormProblem(energy, p, t, dissipation, bcs, equilibrium=[u], loads=loads, probes=probes)


def iterations_a_solve(run):
    solves = run.counters["newton_iterations"] + run.counters["auxiliary_iterations"]
    return run.counters["linear_iterations"] / solves


@pytest.mark.parallel
def test_a_punch_at_its_limit_load_is_that_of_the_direct_solver():
    run = rislab.solve(block(4, 0.5, 1e-3, 2e11), 20.0, rtol=0.05)
    with petsc_options(pc_type="cholesky"):
        direct = rislab.solve(block(4, 0.5), 20.0, rtol=0.05)
    assert direct.probes["force"][-1] < 1.005 * direct.at(t=15.0).probes["force"]
    assert run.probes["force"][-1] / 2e5 == pytest.approx(direct.probes["force"][-1], rel=1e-4)
    assert run.counters["factorisations"] < direct.counters["factorisations"] / 2
    assert iterations_a_solve(run) < 15


def test_the_iterations_hardly_grow_with_the_mesh():
    coarse, fine = (
        iterations_a_solve(rislab.solve(block(n, 0.5), 1.5, tau=1.5, stability=False))
        for n in (4, 8)
    )
    assert 2 < fine < min(1.4 * coarse, 12)


def test_a_rod_under_a_force_hardens_by_its_closed_form():
    run = rislab.solve(block(2, by_force=True, isotropic=0.25), 1.5, rtol=1e-2)
    assert run.dissipated[-1] == pytest.approx((1 + 1.5) / 2 * 0.5 / 0.25, rel=1e-3)
    assert not run.jumps


def test_a_rod_that_softens_fast_leaves_its_uniform_state_as_it_yields():
    run = rislab.solve(
        block(2, kinematic=-0.4), 1.05, rtol=1e-2, stop=lambda step: step.bifurcation
    )
    assert [each.t for each in run.bifurcations] == pytest.approx([1.0], rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("hardening", "is_proved"),
    [({}, True), ({"kinematic": 0.1}, True), ({"kinematic": -1e-6}, False)],
)
def test_only_a_convex_energy_is_spared_the_test_for_a_saddle(hardening, is_proved):
    with block(2, 0.5, 1e-3, 2e11, **{k: 2e11 * v for k, v in hardening.items()})._open() as model:
        engine, size = model.algebra.engine, len(model.initial)
        engine.assemble_hessian(model.initial)
        softening = np.full(size, -1.0 if WORLD.rank == 0 else 1.0)
        for diagonal, hardens in ((np.ones(size), True), (softening, False)):
            engine.system.fill(np.ones(size), 0.0, diagonal, [])
            assert engine.system.is_known_definite() == (is_proved and hardens)


def cantilever(cells, degree):
    """A plate of 1 × 0.1 × 0.002, whose end is moved sideways by the time."""
    grid = mesh.create_box(WORLD, [[0] * 3, [1, 0.1, 0.002]], [*cells, 1])
    space, t = fem.functionspace(grid, ("P", degree, (3,))), fem.Constant(grid, 0.0)
    clamp = fem.dirichletbc(np.zeros(3), on_side(space, 0, 0), space)
    moved = fem.dirichletbc(t, on_side(space.sub(1), 0, 1), space.sub(1))
    return fem.Function(space), t, [clamp, moved]


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["plastic", "brittle"])
def test_on_a_thin_plate_multigrid_gives_way_to_a_factor(kind, monkeypatch):
    monkeypatch.setitem(choice._OWN_FACTOR_LIMIT, 3, 0)

    def solved():
        u, t, bcs = cantilever(*((12, 3), 2) if kind == "plastic" else ((40, 8), 1))
        grid = u.function_space.mesh
        if kind == "plastic":
            state = plastic_strain(grid)
            model = von_mises(u, state, E=200e9, nu=0.3, yield_stress=250e6, kinematic=10e9)
        else:
            state = fem.Function(fem.functionspace(grid, ("P", 1)))
            model = at2(u, state, E=30e9, nu=0.2, Gc=1e6, ell=0.1)
        problem = FormProblem(model[0] * ufl.dx, state, t, model[1], bcs, equilibrium=[u])
        return rislab.solve(problem, 0.02, tau=0.01)

    run = solved()
    with petsc_options(pc_type="cholesky"):
        direct = solved()
    assert run.energy == pytest.approx(direct.energy, rel=1e-6)
    assert iterations_a_solve(run) < 30


def test_the_work_on_a_punch_is_capped_and_its_curvature_is_that_of_a_factor():
    run = rislab.solve(block(4, 0.5), 2.0, rtol=1e-2)
    with petsc_options(pc_type="cholesky"):
        direct = rislab.solve(block(4, 0.5), 2.0, rtol=1e-2)
    assert run.curvature == pytest.approx(direct.curvature, rel=0.15)  # its eigenvalues cluster
    caps = {"newton_iterations": 70, "linear_iterations": 750, "curvature_iterations": 240}
    for name, cap in caps.items():
        assert run.counters[name] <= cap, name
