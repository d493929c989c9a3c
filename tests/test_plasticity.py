"""Plasticity against closed forms."""

import math
import runpy

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import MPI, WORLD, integral, on_side, unit_mesh
from support import ROOT
from ufl import dx, inner

import rislab
from rislab.examples import perforated_plate as plate
from rislab.fem import FormProblem, PathLength, reaction
from rislab.plasticity import ductile, plastic_strain, von_mises

pytestmark = pytest.mark.parallel
E, NU, YIELD = 70e3, 0.3, 250.0


def roller(u, axis, place=0.0, value=0.0):
    space = u.function_space.sub(axis) if u.ufl_shape else u.function_space
    return fem.dirichletbc(value, on_side(space, axis, place), space)


def tensile_test(cell, load, by_force=False, degree=1, **hardening):
    """A unit cube or a bar, free to contract."""
    domain = unit_mesh(cell, 2)
    axes = domain.topology.dim
    u = fem.Function(
        fem.functionspace(domain, ("P", degree, (axes,) if axes > 1 else ())), name="u"
    )
    p, t, pull = plastic_strain(domain), fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    density, dissipation = von_mises(u, p, E=E, nu=NU, yield_stress=YIELD, **hardening)
    bcs, along = [roller(u, axis) for axis in range(axes)], u[0] if axes > 1 else u
    end = ufl.conditional(ufl.SpatialCoordinate(domain)[0] > 1 - 1e-9, along, 0) * ufl.ds
    energy = density * dx - pull * end if by_force else density * dx
    bcs += [] if by_force else [roller(u, 0, 1.0, pull)]
    probes = {"stress": -reaction(density * dx, u, bcs[0]), "strain": end}
    return FormProblem(
        energy, p, t, dissipation, bcs, equilibrium=[u], loads={pull: load}, probes=probes
    )


def loop(strains, kinematic, isotropic):
    """The stress after each of the strains, by hand."""
    plastic = length = 0.0
    for strain in strains:
        over = E * (strain - plastic) - kinematic * plastic
        flow = max(abs(over) - YIELD - isotropic * length, 0) / (E + kinematic + isotropic)
        plastic, length = plastic + math.copysign(flow, over), length + flow
        yield E * (strain - plastic)


CYCLE = rislab.LoadHistory([0, 1, 3, 5], [0, 0.01, -0.01, 0.012])


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "kinematic", "isotropic", "settings"),
    [
        ("interval", 0, 0, {}),
        pytest.param(
            "interval", 5e3, 2e3, {"scheme": "lagged", "tau": 0.002}, marks=pytest.mark.slow
        ),
        ("hexahedron", 0, 0, {}),
        ("hexahedron", 5e3, 0, {"tau": 0.25}),
        ("tetrahedron", 0, 5e3, {}),
        ("tetrahedron", 5e3, 2e5, {"tol": 1e-4}),
    ],
)
def test_uniaxial_cycles(cell, kinematic, isotropic, settings):
    problem = tensile_test(cell, CYCLE, kinematic=kinematic, isotropic=isotropic)
    run = rislab.solve(problem, 5.0, **settings)
    exact = list(loop(run.probes["strain"], kinematic, isotropic))
    np.testing.assert_allclose(
        run.probes["stress"], exact, atol=2 if "scheme" in settings else 1e-3
    )
    assert not run.jumps
    balance = run.energy[-1] + run.dissipated[-1] + run.viscous[-1] - run.I2.sum()
    if "tau" not in settings:
        assert balance == pytest.approx(np.trapezoid(exact, run.probes["strain"]), rel=2e-3)


@pytest.mark.long
def test_a_saturating_law_under_force_control():
    def voce(strain):
        return 100 * (1 - ufl.exp(-50 * strain))

    run = rislab.solve(tensile_test("tetrahedron", lambda t: t, True, isotropic=voce), 340.0)
    assert run.probes["strain"][-1] == pytest.approx(340 / E + math.log(10) / 50, rel=1e-3)


def shell(cells, comm=WORLD, sphere=False, outer=1.3):
    """A quarter of a thick cylinder or an eighth of a sphere, of second order, with bore 1."""
    if sphere:
        box = mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells, mesh.CellType.tetrahedron)
    else:
        box = mesh.create_unit_square(MPI.COMM_SELF, cells, 3 * cells)
    axes, space = box.topology.dim, fem.functionspace(box, ("P", 2))
    a, b, c = space.tabulate_dof_coordinates().T
    direction = np.column_stack([np.cos(b * np.pi / 2), np.sin(b * np.pi / 2)])
    if sphere:  # a wedge about the equator, between planes through the centre
        direction = np.column_stack([1 + 0 * b, 0.2 * b, 0.2 * c])
    points = direction / np.linalg.norm(direction, axis=1)[:, None] * (1 + (outer - 1) * a)[:, None]
    element = ufl.Mesh(basix.ufl.element("P", box.basix_cell(), 2, shape=(axes,)))
    own = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, space.dofmap.list.astype(np.int64)[own], element, points[own])


def cylinder(cells, comm=WORLD):
    domain = shell(cells, comm)
    u = fem.Function(fem.functionspace(domain, ("P", 2, (2,))), name="u")
    p, t, pressure = plastic_strain(domain), fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    density, dissipation = von_mises(u, p, E=E, nu=NU, yield_stress=YIELD)
    x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    bore = ufl.conditional(inner(x, normal) < -0.5, inner(u, normal), 0) * ufl.ds(degree=4)
    return FormProblem(
        density * dx + pressure * bore,
        p,
        t,
        dissipation,
        [roller(u, 0), roller(u, 1)],
        equilibrium=[u],
        loads={pressure: lambda time: 100 * time},
        probes={"opening": -bore},
    )


def collapse(cells, comm=WORLD, **settings):
    with pytest.raises(rislab.SolveError, match=r"limit load \(the loads are 75\.") as caught:
        rislab.solve(cylinder(cells, comm), 1.0, **settings)
    return caught.value.solution


LIMIT_PRESSURE = 2 / math.sqrt(3) * YIELD * math.log(1.3)


@pytest.mark.long
def test_the_thick_cylinder_ends_soon_at_its_limit_pressure():
    alone, run = collapse(3, MPI.COMM_SELF), collapse(3)
    assert 100 * run.t[-1] == pytest.approx(LIMIT_PRESSURE, rel=5e-4)
    assert run.at(t=0.75).probes["opening"] == pytest.approx(alone.at(t=0.75).probes["opening"])
    assert run.steps < 150


@pytest.mark.slow
def test_the_partly_plastic_cylinder_converges():
    *coarse, fine = (
        rislab.solve(cylinder(n), 0.74, tau=0.02).probes["opening"][-1] for n in (2, 4, 12)
    )
    assert abs(coarse[1] - fine) < min(abs(coarse[0] - fine) / 2, 0.01 * fine)


@pytest.mark.slow
def test_hills_sphere_converges():
    """A narrow wedge of it, whose flat sides slide on stiff springs."""
    a, b, c = 1.0, 2.0, 1.5
    pressure = 2 * YIELD * math.log(c / a) + 2 * YIELD / 3 * (1 - c**3 / b**3)
    errors = []
    for cells in (2, 4):
        domain = shell(cells, sphere=True, outer=b)
        u = fem.Function(fem.functionspace(domain, ("P", 2, (3,))))
        p, t = plastic_strain(domain), fem.Constant(domain, 0.0)
        density, dissipation = von_mises(u, p, E=E, nu=NU, yield_stress=YIELD)
        x, normal, ds = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain), ufl.ds(degree=4)
        outward, push = inner(x, normal), inner(u, normal)
        bore, rim = ufl.conditional(outward < -0.5, 1, 0), ufl.conditional(outward > 0.5, 1, 0)
        surface = pressure * t * bore * push + 1e4 * E * (1 - bore - rim) * push**2
        rislab.solve(
            FormProblem(density * dx + surface * ds, p, t, dissipation, equilibrium=[u]), 1.0
        )
        opening = integral(rim * push * ds) / integral(rim * ds)
        errors.append(abs(opening / ((1 - NU) * YIELD * c**3 / (E * b**2)) - 1))
    assert errors[1] < min(errors[0] / 2, 0.01)


@pytest.mark.long
def test_a_state_of_full_tensors_in_each_cell_gives_the_same_loop():
    """With Norm's own Frobenius norm, and no basis."""
    domain = unit_mesh("tetrahedron", 1)
    u = fem.Function(fem.functionspace(domain, ("P", 1, (3,))))
    p, t = fem.Function(fem.functionspace(domain, ("DG", 0, (3, 3)))), fem.Constant(domain, 0.0)
    pull, plastic = fem.Constant(domain, 0.0), ufl.dev(ufl.sym(p))
    strain = ufl.sym(ufl.grad(u)) - plastic
    elastic = E / (2 + 2 * NU) * (inner(strain, strain) + NU / (1 - 2 * NU) * ufl.tr(strain) ** 2)
    energy = (elastic + 5e3 / 3 * inner(plastic, plastic)) * dx
    bcs = [roller(u, 0, 1.0, pull), *(roller(u, axis) for axis in range(3))]
    norm, probes = rislab.Norm(math.sqrt(2 / 3) * YIELD), {"stress": reaction(energy, u, bcs[0])}
    problem = FormProblem(
        energy, p, t, norm, bcs, equilibrium=[u], loads={pull: CYCLE}, probes=probes
    )
    run = rislab.solve(problem, 5.0)
    exact = list(loop(map(CYCLE, run.t), 5e3, 0))
    np.testing.assert_allclose(run.probes["stress"], exact, atol=1e-3)


def ductile_test(cell, cells, strength=400.0, ell=3.0):
    domain = unit_mesh(cell, cells)
    axes = domain.topology.dim
    u = fem.Function(fem.functionspace(domain, ("P", 1, (axes,) if axes > 1 else ())))
    p, alpha = plastic_strain(domain, 1), fem.Function(fem.functionspace(domain, ("P", 1)))
    t = fem.Constant(domain, 0.0)
    density, dissipation = ductile(
        u, p, alpha, E=E, nu=NU, yield_stress=YIELD, Gc=8 * ell * strength**2 / (3 * E), ell=ell
    )
    bcs = [roller(u, 0, 1.0, t), *(roller(u, axis) for axis in range(axes))]
    probes = {"damage": alpha * dx, "stress": reaction(density * dx, u, bcs[0])}
    probes["plastic"] = (math.sqrt(2 / 3) if axes > 1 else 1) * PathLength(p) * dx
    options = {"equilibrium": [u], "bounds": [None, (0, 1)], "probes": probes}
    return FormProblem(density * dx, [p, alpha], t, dissipation, bcs, **options)


DUCTILE_ONSET = (400**2 - YIELD**2) / (2 * E * YIELD)


@pytest.mark.long
def test_ductile_damage_in_one_cell():
    run = rislab.solve(ductile_test("interval", 1), 0.012)
    exact = np.maximum(1 - 400**2 / (YIELD**2 + 2 * E * YIELD * run.probes["plastic"]), 0)
    np.testing.assert_allclose(run.probes["damage"], exact, atol=5e-4)
    assert exact[-1] > 0.4
    assert run.steps < 120


@pytest.mark.long
@pytest.mark.parametrize(("cell", "cells", "ell"), [("interval", 20, 0.2), ("tetrahedron", 1, 3.0)])
def test_ductile_damage_starts_at_its_plastic_strain_and_goes_on(cell, cells, ell):
    run = rislab.solve(ductile_test(cell, cells, ell=ell), 0.008, max_steps=400)
    assert run.probes["plastic"][run.probes["damage"] == 0][-1] == pytest.approx(
        DUCTILE_ONSET, rel=0.01
    )
    assert run.probes["stress"].max() == pytest.approx(YIELD, rel=1e-5)
    assert run.probes["stress"][-1] < 0.8 * YIELD


def test_steins_elastic_plate():
    errors = []
    for cells in (4, 12):
        domain = plate.quarter_plate(cells)
        u = fem.Function(fem.functionspace(domain, ("P", 2, (2,))))
        p, t = plastic_strain(domain), fem.Constant(domain, 0.0)
        density, dissipation = von_mises(u, p, E=plate.E, nu=plate.NU, yield_stress=1e5)
        lift = u[1] * plate.loaded_edges(domain)[0]
        energy, bcs = density * dx - 450 * t * lift, plate.supports(u.function_space)
        rislab.solve(FormProblem(energy, p, t, dissipation, bcs, equilibrium=[u]), 1.0)
        at_corner = np.isclose(u.function_space.tabulate_dof_coordinates()[:, :2], 100).all(axis=1)
        corner = WORLD.allreduce(u.x.array[1::2][at_corner].max(initial=0.0), MPI.MAX)
        errors.append(np.abs([corner / 0.20951 - 1, integral(lift) / 20.40344 - 1]))
    assert np.all(errors[1] < np.minimum(errors[0] / 4, 1e-4))


@pytest.mark.long
@pytest.mark.skipif(WORLD.size > 1, reason="the baseline is a serial script")
def test_the_plate_agrees_with_return_mapping(tmp_path):
    baseline = runpy.run_path(ROOT / "benchmarks" / "return_mapping.py")["run"](3, 128)
    run = rislab.solve(plate.problem(3), 4.0, out=tmp_path, plots=False)
    deviator = baseline.stress - baseline.stress[..., :3].mean(axis=2, keepdims=True) * [1, 1, 1, 0]
    grid, points = plate.quarter_plate(3), basix.make_quadrature(basix.CellType.triangle, 2)[0]
    cells = np.arange(len(deviator), dtype=np.int32)
    areas = fem.Expression(abs(ufl.JacobianDeterminant(grid)), points).eval(grid, cells)
    equivalent = np.sqrt(1.5) * np.average(np.linalg.norm(deviator, axis=2), 1, areas)
    assert run.fields()["von_mises"] == pytest.approx(equivalent, abs=1e-2 * equivalent.max())
    gap = np.interp(baseline.t, run.t, run.probes["displacement"]) - baseline.displacement
    assert abs(gap).max() < 1e-3 * np.ptp(baseline.displacement)
    assert run.counters["newton_iterations"] <= 6 * run.counters["increments"]
