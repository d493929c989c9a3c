"""Where DOLFINx, PETSc and VTK do other than one might assume."""

import gc
from contextlib import closing

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from fem_support import (
    WORLD,
    free_communicators,
    greatest,
    held_at,
    on_side,
    petsc_options,
    state_and_time,
    unit_mesh,
)
from petsc4py import PETSc
from test_meshes import write

import rislab
from rislab.examples import perforated_plate
from rislab.fem import FormProblem, read_mesh
from rislab.fem.solvers import choice, options
from rislab.output.stored_fields import read_frame

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:PETSc has not used")]


def saved(path, points, kind, cells):
    if WORLD.rank == 0:
        meshio.write(path, meshio.Mesh(np.array(points, dtype=float), [(kind, cells)]))
    WORLD.barrier()
    return path


def test_a_truss_stays_whole(shared_path):
    joints = np.arange(18).reshape(3, 6)
    pairs = [(joints[:, :-1], joints[:, 1:]), (joints[:-1], joints[1:])]
    bars = np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    points = [(k % 6, k // 6, 0) for k in range(18)]
    with pytest.warns(UserWarning, match="curved mesh"):
        z, t = state_and_time(read_mesh(saved(shared_path / "a.vtu", points, "line", bars)).mesh)
    energy = (ufl.grad(z) ** 2 / 2 - 2 * t * z) * ufl.dx
    held = held_at(z, 0.0, 0.0)
    run = rislab.solve(FormProblem(energy, z, t, rislab.L1(1.0), [held]), 1.0, tau=0.5)

    incidence = np.eye(18)[bars[:, 0]] - np.eye(18)[bars[:, 1]]
    free = joints[:, 1:].ravel()
    exact = np.linalg.solve(
        (incidence.T @ incidence)[np.ix_(free, free)], abs(incidence).sum(axis=0)[free] / 2
    )
    assert (run.nodes[-1], greatest(z.x.array)) == pytest.approx((18, exact.max()))


def test_sheets_that_meet_at_an_edge_stay_whole(shared_path):
    wings = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    points = [(*wing, k) for wing in [(0, 0), *wings] for k in range(5)]
    cells = [(k, 5 * w + k, 5 * w + k + 1, k + 1) for w in range(1, 5) for k in range(4)]
    with pytest.warns(UserWarning, match="curved mesh"):
        mesh = read_mesh(saved(shared_path / "a.vtu", points, "quad", cells)).mesh
    assert [mesh.topology.index_map(k).size_global for k in (0, 1)] == [25, 40]


def test_a_rank_without_cells_writes_a_field_on_cells(shared_path):
    text = b"*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3\n1, 1, 2, 3\n"
    mesh = read_mesh(write(shared_path / "a.inp", text)).mesh
    z, t = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, 0.0)
    problem = FormProblem((z**2 / 2 - 3 * t * z) * ufl.dx, z, t, rislab.L1(1.0))
    run = rislab.solve(problem, 1.0, tau=0.5, out=shared_path / "out", plots=False)
    assert run.fields().cell_data["z"] == pytest.approx([2])


@pytest.mark.parametrize("is_dead", [True, False])
def test_a_point_force_with_a_state_on_cells(is_dead):
    u, t = state_and_time(bar := unit_mesh("interval", 4))
    p = fem.Function(fem.functionspace(bar, ("DG", 0)))
    tip = dolfinx.mesh.locate_entities(bar, 0, lambda x: x[0] > 0.99)
    at_tip = ufl.Measure("dP", bar, 1, subdomain_data=dolfinx.mesh.meshtags(bar, 0, tip, 1))
    held = fem.dirichletbc(0.0, on_side(u.function_space, 0, 0), u.function_space)
    load = -2 * t * u if is_dead else (u - 5 * t) ** 2 / 2  # both pull with 2 at the end
    energy = ((u.dx(0) - p) ** 2 + p**2) / 2 * ufl.dx + load * at_tip
    rislab.solve(FormProblem(energy, p, t, rislab.L1(1.0), [held], equilibrium=[u]), 1.0)
    assert greatest(abs(p.x.array - 1)) < 1e-6


def polynomial(x, degree):
    return (1 + x[0] + 2 * x[1] - x[2]) ** degree


@pytest.mark.parametrize("degree", [1, 2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_frames_fill_the_body_and_hold_its_values(cell, degree, shared_path):
    z, t = state_and_time(mesh := unit_mesh(cell, 2))
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    x = [*ufl.SpatialCoordinate(mesh), 0, 0]
    energy = ((u - polynomial(x, degree)) ** 2 + z**2 - t * z) * ufl.dx
    problem = FormProblem(energy, z, t, rislab.L1(1.0), equilibrium=[u])
    rislab.solve(problem, 1.0, tau=1.0, out=shared_path, plots=False)
    frame = pyvista.get_reader(shared_path / "fields.pvd").read()[0]
    name = ("Length", "Area", "Volume")[mesh.topology.dim - 1]
    assert frame.compute_cell_sizes()[name] == pytest.approx(1 / frame.n_cells)
    assert frame["u"] == pytest.approx(polynomial(frame.points.T, degree), abs=1e-5)
    if degree < 3:  # a frame is at most quadratic
        inside = np.random.default_rng(0).uniform(0.1, 0.9, (20, 3)) * (
            np.arange(3) < mesh.topology.dim
        )
        found = pyvista.PolyData(inside).sample(frame)["u"]
        assert found == pytest.approx(polynomial(inside.T, degree), abs=1e-3)


def test_twisted_hexahedra_of_earlier_formats_are_set_right(tmp_path):
    space = fem.functionspace(
        dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 2, dolfinx.mesh.CellType.hexahedron),
        ("Lagrange", 2),
    )
    listed, _, points = dolfinx.plot.vtk_mesh(space)
    cells = [("VTK_LAGRANGE_HEXAHEDRON", listed.reshape(2, -1)[:, 1:])]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, cells, {"z": points[:, 0]}))
    assert pyvista.read(tmp_path / "a.vtu").volume != pytest.approx(1)
    assert read_frame(tmp_path / "a.vtu").volume == pytest.approx(1)


def film(cells):
    z, t = state_and_time(unit_mesh(n=cells))
    return FormProblem(
        (z**2 / 2 + 0.01 * ufl.grad(z) ** 2 - 4 * t * z) * ufl.dx, z, t, rislab.L1(1.0)
    )


@pytest.mark.parametrize("kind", ["gamg", "lu", "cholesky", "sor"])
def test_the_block_of_the_equilibrium_fields_takes_the_users_preconditioner(kind):
    def end():
        z, t = state_and_time(square := unit_mesh(n=46))
        u = fem.Function(fem.functionspace(square, ("Lagrange", 1, (2,))))
        density = ufl.grad(u) ** 2 / 2 - z * u[0].dx(0) + z**2 + 0.001 * ufl.grad(z) ** 2
        held = fem.dirichletbc(np.zeros(2), on_side(u.function_space, 0, 0), u.function_space)
        problem = FormProblem(
            (density - 1.3 * t * u[0]) * ufl.dx, z, t, rislab.L1(1.0), [held], equilibrium=[u]
        )
        return rislab.solve(problem, 1.0, tau=0.5).energy[-1]

    usual = end()
    with petsc_options(further_pc_type=kind):
        assert end() == pytest.approx(usual)
    with petsc_options(further_pc_type=f"no-{kind}"), pytest.raises(rislab.InputError, match="no-"):
        end()


def test_mumps_gets_more_room_unless_the_user_has_set_it(monkeypatch):
    with petsc_options(pc_factor_mat_solver_type="mumps"):
        with (
            petsc_options(mat_mumps_icntl_14=-90),
            pytest.raises(rislab.SolveError, match="MUMPS .*icntl_14"),
        ):
            rislab.solve(film(30), 1.0, tau=0.5)
        monkeypatch.setitem(options.MUMPS, options.WORKSPACE, "-90")
        run = rislab.solve(film(30), 1.0, tau=0.5)
    assert (run.steps, run.energy[-1]) == (2, pytest.approx(-7.5))


def test_runs_that_take_turns_keep_their_own_defaults(monkeypatch):
    monkeypatch.setitem(choice._DIRECT_LIMIT, 2, 500)
    alone = [rislab.solve(film(cells), 1.0, tau=0.25) for cells in (4, 30)]
    runs = [rislab.iterate(film(cells), 1.0, tau=0.25) for cells in (4, 30)]
    with closing(runs[0]), closing(runs[1]):
        for steps in zip(*runs, strict=True):
            assert options.of_user(options.PREFIX) == {}
            assert [step.energy for step in steps] == [run.energy[steps[0].k] for run in alone]
    assert PETSc.Options(options.PREFIX).getAll() == {}


@pytest.mark.long
@pytest.mark.parametrize(("problems", "runs"), [(25, 1), (1, 120)])
def test_a_sweep_does_not_use_up_the_communicators(problems, runs):
    """Python may go on for long without a collection of its own, and MUMPS then aborts."""
    gc.collect()
    gc.disable()
    try:
        before, left = free_communicators(), []
        for _ in range(problems):
            problem = perforated_plate.problem(1)
            for _ in range(runs):
                rislab.solve(problem, 0.1, tau=0.1, load_spacing=0.1, stability=False)
            left.append(free_communicators())
    finally:
        gc.enable()
    assert before - min(left) < 800
