"""Norm, dissipation on boundaries, several states, and thresholds that change."""

import math

import basix.ufl
import meshio
import numpy as np
import pytest
import pyvista
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from fem_support import MPI, WORLD, bar, greatest, integral, positions, state_and_time, unit_mesh
from support import SCHEMES, order, play
from test_meshes import fixture
from test_plasticity import cylinder
from ufl import dx, grad, inner

import rislab
from rislab.fem import FormProblem, PathLength, Rises, read_mesh
from rislab.fracture import at1

parallel = pytest.mark.parallel


def circling(t):
    """Outwards until t = 1, and then round a circle of radius 3."""
    angle = max(t - 1, 0)
    return 3 * min(t, 1) * np.array([math.cos(angle), math.sin(angle)])


def puck(load, dissipation, size=2, **options):
    return rislab.ArrayProblem(
        lambda t, z: z @ z / 2 - load(t) @ z,
        lambda t, z: z - load(t),
        lambda t, z: np.eye(size),
        np.zeros(size),
        dissipation,
        **options,
    )


def test_a_dragged_puck_follows_the_tractrix():
    """It is pulled along a line on a leash of length 1, which starts out across that line."""

    def load(t):
        return np.array([max(t - 1, 0), min(t, 1)])

    errors = []
    for tau in (0.04, 0.02, 0.01):
        run = rislab.solve(puck(load, rislab.Norm(1.0), corners=[1]), 4.0, tau=tau)
        way = np.maximum(run.t - 1, 0)
        errors.append(abs(run.z.T - [way - np.tanh(way), 1 - 1 / np.cosh(way)]).max())
    assert order([4, 2, 1], errors) == pytest.approx(2, abs=0.1)
    run = rislab.solve(puck(load, rislab.Norm(1.0), corners=[1]), 4.0)
    assert run.dissipated[-1] == pytest.approx(math.log(math.cosh(3)), rel=0.005)


def test_a_puck_led_round_a_circle_lags_in_proportion_to_rtol():
    """Its residuals are of second order in the lag, so they alone would allow √rtol."""
    problem = puck(circling, rislab.Norm(1.0), corners=[1])
    for rtol in (4e-3, 1e-3):
        run = rislab.solve(problem, 6.0, rtol=rtol)
        assert np.linalg.norm(run.z[-1]) == pytest.approx(math.sqrt(3**2 - 1), rel=8 * rtol)
        assert run.steps < 0.4 / rtol


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_blocks_have_a_norm_each(scheme):
    force = np.array([3.0, 4.0, 0.0, -2.0, 0.6, 0.0])
    problem = puck(lambda t: t * force, rislab.Norm([1.0, 0.5, 1.0], block=2), size=6)
    run = rislab.solve(problem, 1.0, 1e-6, scheme=scheme)
    np.testing.assert_allclose(run.z[-1], [2.4, 3.2, 0, -1.5, 0, 0], atol=5e-3)
    assert run.dissipated[-1] == pytest.approx(4 + 0.75, abs=5e-3)


@pytest.mark.parametrize("metric", [1.0, [1.0, 9.0], [[2.0, 1.0], [1.0, 3.0]]])
def test_the_distance_from_a_ball_is_exact(metric):
    force = np.array([2.0, -1.5])
    problem = puck(lambda t: force * (t > 0), rislab.Norm(1.0), metric=metric)
    run = rislab.solve(problem, 1.0, tau=1.0, scheme="lagged")
    weight = np.linalg.inv(metric if np.ndim(metric) == 2 else metric * np.eye(2))

    def distance(angle):
        gap = force - [math.cos(angle), math.sin(angle)]
        return math.sqrt(gap @ weight @ gap)

    nearest = scipy.optimize.minimize_scalar(distance, bounds=(-2, 1), method="bounded")
    assert run.I1[1] == pytest.approx(nearest.fun, rel=1e-3)


@parallel
@pytest.mark.parametrize("element", ["P1", "DG0", "quadrature"])
def test_a_vector_state_on_a_mesh_is_a_puck_at_each_node(element):
    domain = unit_mesh(n=2)
    element = {
        "P1": ("P", 1, (2,)),
        "DG0": ("DG", 0, (2,)),
        "quadrature": basix.ufl.quadrature_element("triangle", (2,), degree=2),
    }[element]
    z, t = fem.Function(fem.functionspace(domain, element)), fem.Constant(domain, 0.0)
    force = fem.Constant(domain, (0.0, 0.0))
    energy = (inner(z, z) / 2 - inner(force, z)) * dx
    problem = FormProblem(energy, z, t, rislab.Norm(1.0), loads={force: circling})
    rislab.solve(problem, 3.0, tau=0.1)
    exact = rislab.solve(puck(circling, rislab.Norm(1.0)), 3.0, tau=0.1).z[-1]
    assert greatest(abs(z.x.array.reshape(-1, 2) - exact)) < 1e-6


def pull_out(cells, comm=WORLD, forces=(0, 8e3, 0)):
    """A strip, with friction on its two long sides."""
    strip = mesh.create_rectangle(
        comm, [[0, 0], [2, 0.01]], [cells, 1], mesh.CellType.quadrilateral
    )
    z, t = state_and_time(strip)
    force, normal, ds = fem.Constant(strip, 0.0), ufl.FacetNormal(strip), ufl.ds(strip)
    end = ufl.max_value(normal[0], 0) * z / 0.01 * ds
    energy = 2e7 / 0.01 / 2 * inner(grad(z), grad(z)) * dx - force * end
    loads = {force: rislab.LoadHistory([0, 1, 2], forces)}
    friction = rislab.L1(5e3 / 2 * abs(normal[1]) * ds)
    return FormProblem(energy, z, t, friction, loads=loads, probes={"end": end})


@pytest.mark.long
@parallel
def test_a_bar_with_friction_on_its_sides_keeps_half_its_slip():
    most, errors = 8e3**2 / (2 * 2e7 * 5e3), []
    for cells in (11, 47):
        run = rislab.solve(pull_out(cells), 2.0)
        ends = np.array([run.at(t=t).probes["end"] for t in (1.0, 2.0)])
        errors.append(abs(ends / [most, most / 2] - 1).max())
    assert errors[1] < min(errors[0] / 4, 0.002)
    alone = rislab.solve(pull_out(47, MPI.COMM_SELF), 2.0)
    assert run.dissipated[-1] == pytest.approx(alone.dissipated[-1], rel=1e-6)


@parallel
def test_a_pull_beyond_all_friction_ends_with_that_load():
    with pytest.raises(rislab.SolveError, match=r"limit load \(the loads are 1000\d") as caught:
        rislab.solve(pull_out(11, forces=(0, 2e4, 0)), 2.0)
    assert caught.value.solution.steps < 80


@parallel
def test_dissipation_on_an_interface():
    """A string on (0, 2) is pulled by 3t at the seam x = 1, whose friction bears up to 1."""
    domain = read_mesh(fixture("two_groups"))
    z, t = state_and_time(domain.mesh)
    x = positions(z)[0]
    ends = fem.dirichletbc(
        0.0, np.flatnonzero(abs(x - 1) > 1 - 1e-9).astype(np.int32), z.function_space
    )
    seam = domain.dS("seam")
    energy = inner(grad(z), grad(z)) / 2 * dx - 3 * t * ufl.avg(z) * seam
    run = rislab.solve(FormProblem(energy, z, t, rislab.L1(1.0 * seam), [ends]), 1.0)
    assert greatest(abs(z.x.array - (1 - abs(x - 1)))) < 1e-6
    assert run.t[run.dissipated == 0][-1] == pytest.approx(1 / 3, rel=1e-3)
    with pytest.raises(rislab.InputError, match="Use ds"):
        domain.dS("left side")


@pytest.mark.long
@parallel
@pytest.mark.parametrize("scheme", SCHEMES)
def test_two_states_keep_their_own_thresholds_bounds_and_names(scheme, shared_path):
    a, t = state_and_time(unit_mesh(n=2))
    domain, cycle = a.function_space.mesh, rislab.LoadHistory([0, 1, 2], [0, 4, -4])
    b, force = (
        fem.Function(fem.functionspace(domain, ("DG", 0)), name="b"),
        fem.Constant(domain, 0.0),
    )
    a.name = "a"
    energy = (a**2 / 2 + b**2 / 2 - force * (a + b)) * dx
    problem = FormProblem(
        energy,
        [a, b],
        t,
        [rislab.L1(1.0), rislab.Norm(0.5)],
        loads={force: cycle},
        bounds=[None, (-1, 2)],
    )
    # At this rate of load, lagged ends up to √(16 tol) behind.
    rislab.solve(problem, 2.0, 4e-5, scheme=scheme, out=shared_path, plots=False)
    reader = pyvista.get_reader(shared_path / "fields.pvd")
    reader.set_active_time_value(reader.time_values[-1])
    grid = reader.read()[0]
    np.testing.assert_allclose(grid.point_data["z"], play([4, -4], 1.0, 1.0)[-1], atol=0.03)
    np.testing.assert_array_equal(grid.point_data["a"], grid["z"])
    np.testing.assert_array_equal(grid.cell_data["b"], -1)


@pytest.mark.long
@parallel
@pytest.mark.parametrize("settings", [{}, {"tol": 1e-4, "scheme": "lagged"}], ids=SCHEMES[::-1])
@pytest.mark.parametrize("kind", ["own state", "equilibrium field", "path length"])
def test_the_residuals_judge_a_threshold_that_changes(kind, settings):
    """z + 1 + z² = 7t, whichever way z² enters, and R is ∫ (1 + z²) dz."""
    z, t = state_and_time(unit_mesh("interval", 2))
    u = fem.Function(z.function_space.clone())
    source = {"own state": z, "equilibrium field": u, "path length": PathLength(z)}[kind]
    energy = (z**2 / 2 - 7 * t * z + (u - z) ** 2) * dx
    run = rislab.solve(
        FormProblem(energy, z, t, rislab.L1(1 + source**2), equilibrium=[u]), 1.0, **settings
    )
    end = greatest(z.x.array)
    assert end == pytest.approx(2, rel=0.01 if settings else 1e-3)
    assert run.dissipated[-1] == pytest.approx(end + end**3 / 3, rel=1e-6)
    balance = run.energy[-1] + run.dissipated[-1] + run.viscous[-1] - run.work[-1]
    assert balance == pytest.approx(run.I2.sum(), abs=1e-3)


def test_a_softening_threshold_snaps():
    """z + 1 + 3 (1 − z)₊² = 5t folds at once, and lands where z + 1 = 4."""
    z, t = state_and_time(unit_mesh("interval", 1))
    threshold = 1 + 3 * ufl.max_value(1 - PathLength(z), 0) ** 2
    energy = (z**2 / 2 - 5 * t * z) * dx(scheme="vertex", degree=1) + z.dx(0) ** 2 * dx
    run = rislab.solve(FormProblem(energy, z, t, rislab.L1(threshold), probes={"z": z * dx}), 1.0)
    (jump,) = run.jumps
    assert (jump.t, run.at(t=jump.t).probes["z"]) == pytest.approx((0.8, 3), rel=2e-3)


def tired_bar(amplitude, cycles, comm=WORLD, smooth=False, cells=10):
    """Its elastic limit is a strain of 1."""
    load = rislab.LoadHistory(
        np.arange(2 * cycles + 1) / 2, amplitude * (np.arange(2 * cycles + 1) % 2)
    )

    def sine(t):
        return amplitude * math.sin(math.pi * t) ** 2

    return bar(
        at1, sine if smooth else load, cells=cells, comm=comm, E=1.0, Gc=8 / 3, ell=1.0, fatigue=1.1
    )


@pytest.mark.long
@parallel
@pytest.mark.parametrize(("amplitude", "smooth"), [(0.8, False), (0.5, False), (0.7, True)])
def test_fatigue_starts_in_its_cycle(amplitude, smooth):
    run = rislab.solve(
        tired_bar(amplitude, 40, smooth=smooth), 40.0, stop=lambda step: step.regime != "stick"
    )
    assert abs(run.t[-1] - 1.1 * (2 / amplitude - 1) / (amplitude**2 / 2)) < 1


def test_rises_add_up_and_a_second_run_starts_afresh():
    z, t = state_and_time(unit_mesh(n=2))
    force = fem.Constant(z.function_space.mesh, 0.0)
    probes = {"rises": Rises(z**2) * dx, "length": PathLength(z) * dx}
    loads = {force: rislab.LoadHistory([0, 1, 2, 3], [0, 3, -4, 0])}
    problem = FormProblem(
        (z**2 / 2 - force * z) * dx, z, t, rislab.L1(1.0), loads=loads, probes=probes
    )
    for _ in range(2):
        run = rislab.solve(problem, 3.0)
        assert run.probes["length"][-1] == pytest.approx(2 + 5 + 2)
        assert run.probes["rises"][-1] == pytest.approx(4 + 9, rel=0.005)


@parallel
def test_frames_show_curved_cells_and_states_on_them(shared_path):
    rislab.solve(cylinder(2), 0.7, out=shared_path, plots=False)
    reader = pyvista.get_reader(shared_path / "fields.pvd")
    reader.set_active_time_value(reader.time_values[-1])
    grid = reader.read()[0]
    radii = np.linalg.norm(grid.points, axis=1)
    assert set(np.round(radii, 9)) == {1.0, 1.075, 1.15, 1.225, 1.3}
    outward = np.sum(grid["u"] * grid.points, axis=1) / radii
    assert np.ptp(outward[radii < 1.01]) < 0.02 * outward.max()
    flows = np.linalg.norm(grid.cell_data["p"], axis=1) > 0
    centres = np.linalg.norm(grid.cell_centers().points, axis=1)
    assert centres[flows].mean() < centres[~flows].mean()
    np.testing.assert_array_equal(grid["z"], grid["p"])


@parallel
@pytest.mark.parametrize("suffix", [".msh", ".xdmf"])
@pytest.mark.parametrize("kind", ["triangle6", "quad9", "tetra10"])
def test_a_second_order_mesh_keeps_its_shape_on_request(kind, suffix, shared_path):
    """One edge bulges by a parabola of height 0.1."""
    corners, edges, straight, gain = {
        "triangle6": ([0, 1, 2], [(0, 1), (1, 2), (2, 0)], 1 / 2, 0.2 / 3),
        "quad9": ([0, 1, 3, 2], [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)], 1, 0.2 / 3),
        "tetra10": ([0, 1, 2, 4], [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)], 1 / 6, 0.1 / 6),
    }[kind]
    points = [np.array([k & 1, k >> 1 & 1, k >> 2], dtype=float) for k in corners]
    points = np.array([*points, *((points[a] + points[b]) / 2 for a, b in edges)])
    points[len(corners), 1] -= 0.1
    path = shared_path / f"one{suffix}"
    if WORLD.rank == 0:
        cell = meshio.Mesh(points, {kind: [list(range(len(points)))]})
        meshio.write(path, cell, file_format="gmsh22" if suffix == ".msh" else "xdmf")
    WORLD.barrier()
    sizes = [integral(1 * read_mesh(path, curved=each).dx()) for each in (False, True)]
    assert sizes == pytest.approx([straight, straight + gain])


@parallel
def test_what_cannot_be_stated_is_named():
    domain = unit_mesh(n=2)
    t = fem.Constant(domain, 0.0)
    z, v, c = (
        fem.Function(fem.functionspace(domain, e)) for e in (("P", 1), ("P", 1, (2,)), ("DG", 0))
    )
    one, norm = rislab.L1(1.0), rislab.Norm(1.0)
    energy = (z**2 + inner(v, v) + c**2) * dx
    for named, state, dissipation, options in [
        ("cannot have bounds", v, norm, {"bounds": (0, 1)}),
        ("block belongs", v, rislab.Norm(1.0, block=2), {}),
        ("needs a P1 state", c, rislab.L1(1.0 * ufl.ds(domain)), {}),
        ("There are 2 states", [z, c], one, {}),
        ("There are 2 states", [z, c], [one, one], {"bounds": [(0, 1)]}),
        ("continuous Lagrange", z, one, {"equilibrium": [c]}),
        ("not that of a state", z, rislab.L1(1 + PathLength(v)), {}),
        ("one for each state", [z, c], [one, one], {"metric": [1.0]}),
        ("threshold is negative", z, rislab.L1(z - 1), {}),
    ]:
        with pytest.raises(rislab.InputError, match=named):
            rislab.solve(FormProblem(energy, state, t, dissipation, **options), 1.0)
    with pytest.raises(rislab.InputError, match="into the threshold"):
        FormProblem(energy + PathLength(z) * dx, z, t, one)
    with pytest.raises(rislab.InputError, match="Give a divisor"):
        puck(circling, rislab.Norm(1.0, block=3))
