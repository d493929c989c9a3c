"""Runs whose mesh follows the state."""

import gc
import itertools
import os
import subprocess

import dolfinx
import numpy as np
import psutil
import pytest
import pyvista
import ufl
from dolfinx import fem
from fem_support import (
    MPI,
    WORLD,
    free_communicators,
    greatest,
    integral,
    on_side,
    state_and_time,
    unit_mesh,
)
from support import RISLAB, assert_same_curve, execute, on_ranks
from test_resume import stop_early, wait_for_rows

import rislab
from rislab.examples import double_well, l_panel, notched_shear
from rislab.fem import AdaptiveProblem, FormProblem, PathLength, reaction
from rislab.fracture import at1, initial_crack
from rislab.plasticity import plastic_strain, von_mises

BAND, PRESSURE = 0.1, 4.0


def film(mesh, **options):
    """Pressed on a band against unit friction, it moves up to `x = pBAND`. It is convex."""
    z, t = state_and_time(mesh)
    pressure = PRESSURE * t * ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < BAND, 1, 0)
    probes = {"volume": z * ufl.dx, "travelled": PathLength(z) * ufl.dx}
    energy = (ufl.grad(z) ** 2 / 2 - pressure * z) * ufl.dx(degree=2)
    return FormProblem(energy, z, t, rislab.L1(1.0, down=np.inf), probes=probes, **options)


def strip(comm=WORLD):
    return dolfinx.mesh.create_rectangle(comm, [[0, 0], [1, 0.1]], [10, 1])


def imbalance(run):
    lost = run.dissipated + run.viscous + run.released
    return np.abs(run.energy - run.energy[0] + lost - run.work - np.cumsum(run.I2)).max()


def last_frame(folder):
    reader = pyvista.get_reader(folder / "fields.pvd")
    reader.set_active_time_value(reader.time_values[-1])
    return reader.read()[0]


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [{}, {"tau": 0.05}, {"tol": 1e-9}], ids=str)
@pytest.mark.long
def test_a_front_of_slip_is_followed_with_no_jump(steps):
    problem = AdaptiveProblem(film, strip(), 0.01)
    run = rislab.solve(problem, 1.0, **steps)
    height = (BAND * (PRESSURE - 1)) ** 2 / 2 + (PRESSURE - 1) * BAND**2 / 2
    assert greatest(problem.fields[0].x.array) == pytest.approx(height, rel=3e-3)
    assert not run.jumps
    assert len(set(run.nodes[run.dissipated > 0])) > 2
    assert run.nodes[-1] < 0.7 * 101 * 11
    # R is the rise of the volume, so none of that was lost or gained on the way between meshes.
    np.testing.assert_allclose(run.probes["volume"], run.dissipated, atol=1e-14)
    np.testing.assert_allclose(run.probes["travelled"], run.dissipated, atol=1e-14)


@pytest.mark.parallel
def test_what_a_refinement_releases_closes_the_balance():
    """This indicator comes late. The default leaves next to nothing to release."""
    run = rislab.solve(AdaptiveProblem(film, strip(), 0.02, indicator=lambda z: z / 0.01), 1.0)
    assert not run.jumps
    assert np.all(np.diff(run.released)[np.diff(run.nodes) == 0] == 0)
    assert np.diff(run.released).min() > -1e-15
    assert imbalance(run) < 1e-3 * run.released[-1]
    np.testing.assert_allclose(run.probes["travelled"], run.dissipated, atol=1e-14)


@pytest.mark.parallel
def test_a_curved_bound_holds_on_each_mesh():
    def roof(x):
        return 0.02 + x[0] ** 2

    problem = AdaptiveProblem(lambda mesh: film(mesh, bounds=(None, roof)), strip(), 0.01)
    for _ in rislab.iterate(problem, 1.0):
        (z,) = problem.fields
        gap = greatest(z.x.array - roof(z.function_space.tabulate_dof_coordinates().T))
        assert gap < 1e-15
    assert gap > -1e-15


@pytest.mark.parallel
def test_an_initial_state_is_stated_on_a_mesh_that_resolves_it():
    def wall(mesh):
        z, t = state_and_time(mesh)
        z.interpolate(lambda x: np.tanh((x[0] - 0.43) / 0.02))
        return FormProblem(
            (0.02**2 * ufl.grad(z) ** 2 + (1 - z**2) ** 2) * ufl.dx, z, t, rislab.L1(9)
        )

    run = rislab.solve(AdaptiveProblem(wall, strip(), 0.004), 1.0)
    assert run.energy[0] == pytest.approx(0.1 * 0.02 * 8 / 3, rel=0.01)


@pytest.mark.parallel
def test_an_indicator_of_the_users_own():
    def indicator(z):
        return (
            z / 0.01 * ufl.conditional(ufl.SpatialCoordinate(z.function_space.mesh)[0] > 0.15, 1, 0)
        )

    run = rislab.solve(AdaptiveProblem(film, strip(), 0.02, indicator=indicator), 1.0)
    # z(0.2) = (0.4 t − 0.2)² / 2 reaches 0.01 at t = 0.854. The indicator sees the coarse mesh's
    # value, which does so at 0.872.
    assert 0.75 < run.t[run.nodes == 22][-1] < 0.872
    assert run.nodes[-1] > 100


@pytest.mark.long
@pytest.mark.parallel
def test_the_double_well_has_the_energy_of_the_fine_mesh():
    run = rislab.solve(double_well.problem(10, cell_size=1 / 160), 1.0, rtol=1e-2)
    assert run.energy[-1] == pytest.approx(fine_double_well(), rel=5e-3)
    assert run.nodes[-1] <= 161**2 / 2
    assert len(run.jumps) == 1
    assert run.counters["refinements"] <= 14


def fine_double_well():
    """By two coarser meshes, since the energy converges at second order."""
    first, second = (rislab.solve(double_well.problem(n), 1.0, 1.0).energy[-1] for n in (40, 80))
    return second + (second - first) / 4


def punch(mesh):
    """A block with a hardening plastic zone under the edge of a grip."""
    u, p = fem.Function(fem.functionspace(mesh, ("P", 2, (2,)))), plastic_strain(mesh)
    t, space = fem.Constant(mesh, 0.0), u.function_space
    density, dissipation = von_mises(u, p, E=1.0, nu=0.3, yield_stress=1.0, isotropic=0.1)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: (x[1] > 0.99) & (x[0] < 0.26))
    grip = fem.dirichletbc(t, fem.locate_dofs_topological(space.sub(1), 1, facets), space.sub(1))
    bcs = [fem.dirichletbc(np.zeros(2), on_side(space, 1, 0), space), grip]
    probes = {"force": reaction(density * ufl.dx, u, grip)}
    return FormProblem(density * ufl.dx, p, t, dissipation, bcs, equilibrium=[u], probes=probes)


@pytest.mark.long
@pytest.mark.parallel
def test_a_plastic_zone():
    coarse, fine = (rislab.solve(punch(unit_mesh(n=n)), 0.5, rtol=1e-2) for n in (4, 32))
    run = rislab.solve(AdaptiveProblem(punch, unit_mesh(n=4), 1 / 32), 0.5, rtol=1e-2)
    assert coarse.probes["force"][-1] > 1.02 * fine.probes["force"][-1]
    assert run.probes["force"][-1] == pytest.approx(fine.probes["force"][-1], rel=5e-3)
    assert run.dissipated[-1] == pytest.approx(fine.dissipated[-1], rel=0.05)
    assert run.nodes[-1] < 0.7 * fine.nodes[-1]
    assert not run.jumps


def crack(folder):
    grid = last_frame(folder)
    return grid.points[grid["z"] > 0.9]


def assert_same_crack(folders, ell):
    peaks = [rislab.load(each).probes["force"].max() for each in folders]
    assert peaks[0] == pytest.approx(peaks[1], rel=0.015)
    first, second = map(crack, folders)
    distances = np.linalg.norm(first[:, None] - second, axis=2)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) <= ell


@pytest.mark.slow
def test_a_crack_from_a_corner_is_that_of_the_fine_mesh(tmp_path):
    folders = tmp_path / "adaptive", tmp_path / "uniform"
    problems = l_panel.problem(cells=20, cell_size=12.5), l_panel.problem(cells=40)
    for problem, folder in zip(problems, folders, strict=True):
        rislab.solve(problem, 0.8, rtol=1e-2, out=folder, plots=False)
    assert_same_crack(folders, 37.5)
    adaptive, uniform = map(rislab.load, folders)
    assert not adaptive.jumps
    assert adaptive.nodes[0] < adaptive.nodes[-1] < uniform.nodes[-1]


@pytest.mark.exclusive
def test_a_kill_in_mid_crack_resumes_on_other_ranks(tmp_path):
    folders = tmp_path / "killed", tmp_path / "whole"
    words = [*RISLAB, "run", "notched-shear", "--cells", 8, "--cell-size", 1 / 32, "--rtol", 1e-2]
    words += ["--no-plots", "--quiet", "--resume", "--checkpoint-seconds", 0, "--out", folders[0]]
    with subprocess.Popen(on_ranks(2, *words), stderr=subprocess.PIPE, env=dict(os.environ)) as run:
        wait_for_rows(folders[0], 20, run)
        for member in [*psutil.Process(run.pid).children(recursive=True)[::-1], run]:
            member.kill()
    forces = rislab.load(folders[0]).probes["force"]
    assert 0.5 * forces.max() < forces[-1] < 0.97 * forces.max()
    execute(*words)
    whole = notched_shear.problem(cells=8, cell_size=1 / 32)
    rislab.solve(whole, 15.0, rtol=1e-2, out=folders[1], plots=False)
    assert_same_crack(folders, notched_shear.ELL)


def slab(mesh):
    space = fem.functionspace(mesh, ("P", 1, (3,)))
    u, (alpha, t) = fem.Function(space), state_and_time(mesh)
    density, dissipation = at1(u, alpha, E=1.0, nu=0.3, Gc=1.0, ell=0.1)
    initial_crack(
        alpha,
        [(0, 0.5, 0), (0.2, 0.5, 0), (0.2, 0.5, 1), (0, 0.5, 1)],
        density * ufl.dx,
        dissipation,
    )
    pulled = fem.dirichletbc(t, on_side(space.sub(1), 1, 1), space.sub(1))
    bcs = [fem.dirichletbc(np.zeros(3), on_side(space, 1, 0), space), pulled]
    options = {"equilibrium": [u], "probes": {"force": reaction(density * ufl.dx, u, pulled)}}
    return FormProblem(density * ufl.dx, alpha, t, dissipation, bcs, bounds=(0, 1), **options)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_crack_in_3d():
    problem = AdaptiveProblem(
        slab, dolfinx.mesh.create_box(WORLD, [[0] * 3, [1, 1, 0.125]], [8, 8, 1]), 1 / 16
    )
    run = rislab.solve(
        problem, 3.0, rtol=0.05, stop=lambda step: step.t > 1 and step.probes["force"] < 1e-3
    )
    assert 162 < run.nodes[0] < run.nodes[-1] < 17 * 17 * 3
    assert run.probes["force"][-1] < 0.02 * run.probes["force"].max()
    alpha = problem.fields[0]
    x, y, _ = alpha.function_space.tabulate_dof_coordinates()[alpha.x.array > 0.9].T
    assert greatest(x) == pytest.approx(1)
    assert greatest(abs(y - 0.5)) < 0.15


@pytest.mark.long
@pytest.mark.parallel
def test_the_cap_on_nodes_leaves_a_checkpoint_for_any_ranks(shared_path):
    settings = {"t_end": 1.0, "out": shared_path, "resume": True, "plots": False}
    whole = rislab.solve(AdaptiveProblem(film, strip(), 0.01), 1.0)
    cap = whole.nodes[-1] - 1
    if WORLD.rank == 0:
        with pytest.raises(rislab.SolveError, match=f"allows {cap}. Raise max_nodes.*--resume"):
            rislab.solve(
                AdaptiveProblem(film, strip(MPI.COMM_SELF), 0.01), max_nodes=cap, **settings
            )
    WORLD.barrier()
    assert 22 < rislab.load(shared_path).nodes[-1] < cap
    for other in (AdaptiveProblem(film, strip(), 0.02), film(strip())):
        with pytest.raises(
            rislab.InputError, match=r"has changed: cell_size \(from 0.01 to \S*\)\."
        ):
            rislab.solve(other, **settings)
    resumed = rislab.solve(AdaptiveProblem(film, strip(), 0.01), **settings)
    assert_same_curve(resumed, whole, atol=1e-6)
    np.testing.assert_array_equal(rislab.load(shared_path).nodes, whole.nodes)
    np.testing.assert_allclose(resumed.probes["travelled"], whole.probes["travelled"], atol=1e-9)


@pytest.mark.long
def test_the_frames_play_across_meshes(tmp_path):
    run = rislab.solve(AdaptiveProblem(film, strip(), 0.01), 1.0, out=tmp_path, frame_spacing=0)
    reader = pyvista.get_reader(tmp_path / "fields.pvd")
    for s, nodes, volume in zip(run.s, run.nodes, run.probes["volume"], strict=True):
        reader.set_active_time_value(s)
        grid = reader.read()[0]
        assert grid.n_points == nodes
        assert grid.integrate_data()["z"][0] == pytest.approx(volume)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.long
def test_a_mesh_that_the_user_refined_resumes_on_other_ranks(cell, shared_path):
    def problem(comm):
        mesh = unit_mesh(cell, 3, comm)
        mesh.topology.create_entities(1)
        edges = dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[0] < 0.5)
        return double_well.on_mesh(dolfinx.mesh.refine(mesh, edges)[0])

    settings = {"t_end": 1.0, "tol": 1e-2, "plots": False}
    stop_early(rislab.solve, problem(WORLD), 9, **settings, out=shared_path)
    if WORLD.rank == 0:
        resumed = rislab.solve(problem(MPI.COMM_SELF), **settings, out=shared_path, resume=True)
        assert_same_curve(resumed, rislab.solve(problem(MPI.COMM_SELF), **settings), atol=1e-6)


@pytest.mark.parallel
def test_what_cannot_follow_a_mesh_is_refused():
    fixed, calls = film(strip()), itertools.count()

    def fickle(mesh):
        return double_well.on_mesh(mesh) if next(calls) else film(mesh)

    for named, state_on, indicator, settings in [
        ("on the mesh that it is given", lambda mesh: fixed, None, {}),
        ("other fields or probes", fickle, None, {}),
        ("scalar UFL expression", film, lambda z: 2.0, {}),
        ("indicator is NaN", film, lambda z: ufl.sqrt(z - 1), {}),
        ("'lagged'", film, None, {"scheme": "lagged", "tau": 0.1}),
        ("keep_states", film, None, {"keep_states": True}),
    ]:
        with pytest.raises(rislab.InputError, match=named):
            rislab.solve(
                AdaptiveProblem(state_on, strip(), 0.01, indicator=indicator), 1.0, **settings
            )
    with pytest.raises(rislab.InputError, match="positive length"):
        AdaptiveProblem(film, strip(), 0)


@pytest.mark.slow
@pytest.mark.parallel
def test_nothing_leaks_over_200_changes_of_mesh():
    def front(mesh):
        z, t = state_and_time(mesh)
        push = 1 + 10 * t - ufl.SpatialCoordinate(mesh)[0]
        return FormProblem(
            (z**2 / 2 - push * z) * ufl.dx(scheme="vertex", degree=1),
            z,
            t,
            rislab.L1(1.0, down=np.inf),
            metric=1e-12,
        )

    mesh = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [2200, 1]], [2200, 1])
    problem = AdaptiveProblem(front, mesh, 0.9, indicator=lambda z: z)
    seen = {}
    for step in rislab.iterate(problem, 210.0, tau=1.0, stability=False):
        seen[step.nodes] = None
        if len(seen) in (11, 201):
            gc.collect()
            seen[step.nodes] = free_communicators(), psutil.Process().memory_info().rss
    (communicators, memory), (later, then) = filter(None, seen.values())
    assert later >= communicators
    assert then - memory < 25e6  # one mesh with its solvers takes 5 MB
    assert integral(problem.fields[0] * ufl.dx) == pytest.approx(2100**2 / 2, rel=1e-4)
