"""Increments are local minimisers: curvature, bifurcations, and the way off a saddle."""

import math

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from fem_support import (
    MPI,
    WORLD,
    bar,
    clamped,
    double_well,
    greatest,
    on_side,
    petsc_options,
    state_and_time,
    unit_mesh,
)
from support import summary
from ufl import dx, grad, inner

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.solvers.choice import for_whole
from rislab.fracture import at1, at2

parallel = pytest.mark.parallel
GC, ELL = 0.4 / 3, 0.05
AT2_BIFURCATION = math.sqrt((GC / ELL + math.pi**2 * GC * ELL) / 3)


def ramp(t):
    return t


def pitchfork(quartic=1.0, cubic=0.0, start=0.0, dissipation=None, **options):
    """`z⁶/6 + quartic z⁴/4 + cubic z³/3 − (t − 1) z²/2`, without the first term if it can."""
    sixth = quartic < 0
    return rislab.ArrayProblem(
        lambda t, z: sixth * z**6 / 6 + quartic * z**4 / 4 + cubic * z**3 / 3 - (t - 1) * z**2 / 2,
        lambda t, z: sixth * z**5 + quartic * z**3 + cubic * z**2 - (t - 1) * z,
        lambda t, z: 5 * sixth * z**4 + 3 * quartic * z**2 + 2 * cubic * z - (t - 1),
        [start],
        dissipation or rislab.L1(0.0),
        **options,
    )


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-6}, {"rtol": 1e-5}])
def test_a_pitchfork_is_a_bifurcation_and_no_jump(steps):
    run = rislab.solve(pitchfork(), 2.0, **steps)
    ((t, s),) = run.bifurcations
    assert (t, s) == pytest.approx((1, 1), abs=2e-4)
    assert not run.jumps
    np.testing.assert_allclose(run.z[:, 0] ** 2, np.maximum(run.t - 1, 0), atol=1e-6)
    np.testing.assert_allclose(run.curvature, np.maximum(1 - run.t, 2 * run.t - 2), 0.01, 1e-5)


def test_a_subcritical_pitchfork_jumps():
    run = rislab.solve(pitchfork(quartic=-1.0), 2.0)
    assert [each.t for each in (*run.bifurcations, *run.jumps)] == pytest.approx([1, 1], abs=3e-4)
    assert abs(run.at(t=run.jumps[0].t).z[0]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_the_energy_chooses_the_side(side):
    run = rislab.solve(pitchfork(cubic=-1e-3 * side), 2.0)
    assert run.z[-1, 0] == pytest.approx(side * (5e-4 + math.sqrt(1 + 25e-8)))


@pytest.mark.parametrize(
    ("options", "end"),
    [({"bounds": (0, None)}, 1), ({"dissipation": rislab.L1(up=math.inf, down=0.0)}, -1)],
)
def test_a_saddle_is_left_where_only_one_way_is_open(options, end):
    assert rislab.solve(pitchfork(**options), 2.0).z[-1, 0] == pytest.approx(end)


def test_a_magnet_reversed_along_its_axis_switches_twice():
    """The force is zero up to each jump, and so gives no scale."""

    def field(t):
        return -3 * math.sin(t)

    problem = rislab.ArrayProblem(
        lambda t, z: np.sin(z) ** 2 / 2 - field(t) * np.cos(z),
        lambda t, z: np.sin(z) * (np.cos(z) + field(t)),
        lambda t, z: np.cos(2 * z) + field(t) * np.cos(z),
        [0.0],
        rislab.L1(0.0),
    )
    run, first = rislab.solve(problem, 2 * math.pi), math.asin(1 / 3)
    assert [jump.t for jump in run.jumps] == pytest.approx([first, first + math.pi], rel=3e-4)
    assert run.viscous[-1] == pytest.approx(4, rel=0.005)


def test_friction_holds_a_state_on_a_maximum():
    run = rislab.solve(pitchfork(dissipation=rislab.L1(0.1)), 2.0)
    assert not run.z.any()
    assert np.isinf(run.curvature).all()


def test_an_initial_state_on_a_maximum_jumps():
    problem = rislab.ArrayProblem(
        lambda t, z: (z @ z - 1) ** 2 / 4 + z[1] ** 2 / 4,
        lambda t, z: (z @ z - 1) * z + [0, z[1] / 2],
        lambda t, z: (z @ z - 1) * np.eye(2) + 2 * np.outer(z, z) + np.diag([0, 0.5]),
        [0.0, 0.0],
        rislab.L1(0.0),
    )
    run = rislab.solve(problem, 1.0)
    assert (run.curvature[0], run.jumps[0].t) == pytest.approx((-1, 0), abs=1e-4)
    np.testing.assert_allclose(abs(run.z[-1]), [1, 0], atol=1e-6)


def test_uniform_steps_leave_too_and_an_option_turns_it_off():
    assert abs(rislab.solve(pitchfork(), 2.0, tau=0.1).z[-1, 0]) == pytest.approx(1)
    run = rislab.solve(pitchfork(), 2.0, stability=False)
    assert not run.z.any()
    assert np.isnan(run.curvature).all()


@parallel
def test_lagged_reports_on_request_and_keeps_its_steps():
    problem = double_well()[0]
    plain, checked = (
        rislab.solve(problem, 1.0, 1e-1, scheme="lagged", stability=each) for each in (None, True)
    )
    np.testing.assert_array_equal(plain.energy, checked.energy)
    assert np.isnan(plain.curvature).all()
    assert checked.curvature.min() < 0 < checked.curvature[-1] < math.inf
    run = rislab.solve(pitchfork(), 2.0, tau=0.1, scheme="lagged", stability=True)
    assert (run.z[-1, 0], run.curvature[-1]) == pytest.approx((0, -0.9))


def assert_alike(first, second):
    """The moment of the damage tells which end has cracked."""
    assert len(first.bifurcations) == len(second.bifurcations)
    ends = [
        (run.energy[-1], run.dissipated[-1], run.probes["moment"][-1]) for run in (first, second)
    ]
    assert ends[0] == pytest.approx(ends[1], rel=1e-3)


@parallel
@pytest.mark.parametrize("ell", [1.0, 0.6, 0.3, 0.1])
def test_the_at1_bar_bifurcates_alike_on_any_ranks(ell):
    alone, together = (
        rislab.solve(bar(at1, ramp, comm=comm, E=1.0, Gc=8 * ell / 3, ell=ell), 3.0)
        for comm in (MPI.COMM_SELF, WORLD)
    )
    theory = max(1, math.pi * math.sqrt(2 / 3) * ell)
    assert together.bifurcations[0].t == pytest.approx(theory, rel=1e-3)
    assert_alike(alone, together)


@parallel
def test_the_at2_bar_bifurcates_alike_on_any_ranks():
    alone, run = (
        rislab.solve(bar(at2, ramp, cells=200, comm=comm, E=1.0, Gc=GC, ell=ELL), 4.0)
        for comm in (MPI.COMM_SELF, WORLD)
    )
    assert run.bifurcations[0].t == pytest.approx(AT2_BIFURCATION, rel=1e-3)
    assert run.jumps[0].t == pytest.approx(0.978, rel=0.005)
    assert run.energy[-1] == pytest.approx(1.17 * GC, rel=0.02)
    assert_alike(alone, run)
    # With u in equilibrium, the least of the uniform mode and the first cosine.
    uniform = (run.t > 0) & (run.t <= run.bifurcations[0].t)
    t = run.t[uniform]
    exact = np.minimum(GC / ELL + t**2, 3 * (AT2_BIFURCATION**2 - t**2))
    np.testing.assert_allclose(run.curvature[uniform], exact, rtol=0.05, atol=1e-3)


def strip(comm):
    """The AT2 bar in two dimensions. With ν = 0 it has the bar's values."""
    alpha, t = state_and_time(
        mesh.create_rectangle(comm, [[0, 0], [1, 0.04]], [200, 2], mesh.CellType.quadrilateral)
    )
    space = fem.functionspace(alpha.function_space.mesh, ("P", 1, (2,)))
    u = fem.Function(space)
    bcs = [
        fem.dirichletbc(value, on_side(space.sub(axis), axis, place), space.sub(axis))
        for value, axis, place in [(t, 0, 1), (0.0, 0, 0), (0.0, 1, 0)]
    ]
    density, dissipation = at2(u, alpha, E=1.0, nu=0.0, Gc=GC, ell=ELL)
    probes = {"moment": alpha * ufl.SpatialCoordinate(space.mesh)[0] * dx}
    return FormProblem(
        density * dx, alpha, t, dissipation, bcs, equilibrium=[u], bounds=(0, 1), probes=probes
    )


@pytest.mark.slow
@parallel
def test_a_strip_bifurcates_alike_on_any_ranks_under_mumps():
    with petsc_options(pc_factor_mat_solver_type="mumps"):
        alone, run = (rislab.solve(strip(comm), 1.5) for comm in (MPI.COMM_SELF, WORLD))
    assert run.bifurcations[0].t == pytest.approx(AT2_BIFURCATION, rel=1e-3)
    assert run.energy[-1] == pytest.approx(1.17 * GC * 0.04, rel=0.02)
    assert_alike(alone, run)


@parallel
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly"},
        {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 0, "mat_mumps_icntl_24": 0},
        {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 200},
        {"pc_type": "gamg"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_the_bifurcation_is_found_whatever_the_solver(options):
    problem = bar(at2, ramp, cells=30, E=1.0, Gc=GC, ell=ELL)
    with petsc_options(**options):
        run = rislab.solve(problem, 2.0, stop=lambda step: step.bifurcation)
    assert run.bifurcations[0].t == pytest.approx(AT2_BIFURCATION, rel=1e-3)


def allen_cahn(domain):
    """Zero is stationary, and stable until t reaches the Laplacian's first eigenvalue."""
    z, t = state_and_time(domain)
    energy = (inner(grad(z), grad(z)) / 2 + z**4 / 4 - t * z**2 / 2) * dx
    return FormProblem(energy, z, t, rislab.L1(0.0), [clamped(z)]), z


@pytest.mark.long
@parallel
def test_multigrid_leaves_its_saddle():
    problem, z = allen_cahn(unit_mesh("tetrahedron", 20))
    assert for_whole(Unknowns([z]), "ris_")["pc_type"] == "gamg"
    run = rislab.solve(problem, 31.0, rtol=1e-2)
    ((first, _),) = run.bifurcations
    assert first == pytest.approx(3 * math.pi**2, rel=0.015)  # the mesh's own is 1% higher
    assert not run.jumps
    # Landau's amplitude of sin sin sin: a² = (t − t₁) ∫φ² / ∫φ⁴.
    assert greatest(abs(z.x.array)) == pytest.approx(math.sqrt((31 - first) * 64 / 27), rel=0.03)


@parallel
def test_a_straight_column_buckles_at_eulers_load():
    """The state never moves. It is the equilibrium field that leaves the saddle."""
    z, t = state_and_time(unit_mesh("interval", 40))
    angle = fem.Function(z.function_space.clone())
    energy = (angle.dx(0) ** 2 / 2 + t * ufl.cos(angle) + z**2) * dx
    foot = fem.dirichletbc(0.0, on_side(angle.function_space, 0, 0), angle.function_space)
    problem = FormProblem(
        energy,
        z,
        t,
        rislab.L1(1.0),
        [foot],
        equilibrium=[angle],
        probes={"moment": reaction(energy, angle, foot)},
    )
    load = 1.8540746773**2  # K(1/2)²: the elastica's tip then points sideways
    run = rislab.solve(problem, load)
    assert run.bifurcations[0].t == pytest.approx(math.pi**2 / 4, rel=1e-3)
    assert greatest(abs(angle.x.array)) == pytest.approx(math.pi / 2, rel=1e-3)


@parallel
def test_the_results_hold_the_bifurcation_and_its_mode(shared_path):
    problem, _ = allen_cahn(unit_mesh("interval", 20))
    run = rislab.solve(problem, 12.0, out=shared_path, plots=False)
    assert summary(shared_path)["bifurcations"] == [run.bifurcations[0]._asdict()]
    loaded = rislab.load(shared_path)
    np.testing.assert_array_equal(loaded.curvature, run.curvature)
    assert loaded.bifurcations == run.bifurcations
    reader = pyvista.get_reader(shared_path / "fields.pvd")
    assert not reader.read()[0]["mode"].any()
    reader.set_active_time_value(run.s[run.bifurcation][0])
    grid = reader.read()[0]
    sine = np.sign(grid["z"].sum()) * np.sin(np.pi * grid.points[:, 0])
    np.testing.assert_allclose(grid["mode"], sine, atol=1e-5)


@pytest.mark.parametrize("steps", [3, 9, 14, 20])
def test_a_run_resumes_around_a_bifurcation_with_probes_of_the_new_names(steps, tmp_path):
    probes = {"curvature": lambda t, z: 7 * t, "bifurcation": lambda t, z: z[0] ** 2}
    whole = rislab.solve(pitchfork(probes=probes), 2.0)
    settings = {"t_end": 2.0, "out": tmp_path, "resume": True, "plots": False}
    rislab.solve(pitchfork(probes=probes), **settings, stop=lambda step: step.k == steps)
    rislab.solve(pitchfork(probes=probes), **settings)
    run = rislab.load(tmp_path)
    np.testing.assert_allclose(run.z, whole.z, atol=1e-6)
    np.testing.assert_array_equal(run.probes["curvature"], 7 * run.t)
    assert run.bifurcations == whole.bifurcations != []
    assert run.curvature[0] == pytest.approx(1)
