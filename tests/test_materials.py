"""The engineering models against closed forms."""

import functools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import MPI, WORLD, bar, unit_mesh
from test_plasticity import roller

import rislab
from rislab.fem import FormProblem, Yield, reaction
from rislab.fem.solvers import choice
from rislab.fracture import at1
from rislab.plasticity import (
    drucker_prager,
    hill,
    material_point,
    mohr_coulomb,
    plastic_strain,
    stress,
    tensor,
    voce,
    von_mises,
)

pytestmark = pytest.mark.long
STEEL = {"E": 2e11, "nu": 0.3, "yield_stress": 2.5e8}
SOIL = {"E": 6778.0, "nu": 0.25, "cohesion": 3.45}
PAIRS = [(1.7e10, 160.0), (2e9, 30.0)]
HILL = F, G, H, _, _, N = 0.3, 0.45, 0.55, 1.5, 1.5, 1.9


def test_shear_after_tension_relaxes_the_tension():
    shear = np.linspace(0, 0.005, 6)
    history = {"xx": 0.02 + 0 * shear, "yy": -0.02 + 0 * shear, "xy": shear}
    stress = material_point(von_mises, strain=history, **STEEL).stress
    # In orthonormal coordinates the modulus is 2μ, and the shear is √2 times the tensor's entry.
    radius = math.sqrt(2 / 3) * 2.5e8
    exact = radius / np.cosh(2e11 / 1.3 * math.sqrt(2) * shear / radius)
    np.testing.assert_allclose(math.sqrt(2) * stress[:, 0, 0], exact, atol=5e-3 * radius)


def test_chaboche_in_tension_and_in_a_stable_loop():
    history = [0.003, 0.006, *[0.01, -0.01] * 12]
    found = material_point(
        von_mises, strain={"xx": history}, isotropic=voce(9e7, 40.0), backstresses=PAIRS, **STEEL
    )
    stress, q = found.stress[:, 0, 0], found.outputs["equivalent_plastic_strain"]
    radius = 2.5e8 + 9e7 * (1 - np.exp(-40 * q))
    first = radius + sum(C / gamma * (1 - np.exp(-gamma * q)) for C, gamma in PAIRS)
    np.testing.assert_allclose(stress[:3], first[:3], rtol=1e-4)
    peak = radius[-1] + sum(
        C / gamma * math.tanh(gamma * (q[-1] - q[-2]) / 2) for C, gamma in PAIRS
    )
    assert [stress[-2], -stress[-1]] == pytest.approx([peak, peak], rel=1e-3)


def test_one_back_stress_ratchets_by_its_closed_form():
    (C, gamma), cycle = PAIRS[0], [3.3e8, -2.9e8]
    found = material_point(von_mises, stress={"xx": cycle * 3}, backstresses=PAIRS[:1], **STEEL)
    limit, highest, lowest = C / gamma, 0.8e8, -0.4e8
    each = math.log((limit**2 - lowest**2) / (limit**2 - highest**2)) / gamma
    assert np.diff(found.strain[::2, 0, 0]) == pytest.approx([each, each], rel=5e-3)


def test_hills_strength_at_each_angle():
    degrees = np.arange(0.0, 91, 15)
    found = material_point(hill, strain={"xx": [0.01]}, coefficients=HILL, axes=degrees, **STEEL)
    sin, cos = np.sin(np.radians(degrees)) ** 2, np.cos(np.radians(degrees)) ** 2
    exact = 2.5e8 * (F * sin**2 + G * cos**2 + H * (cos - sin) ** 2 + 2 * N * sin * cos) ** -0.5
    np.testing.assert_allclose(found.stress[:, 0, 0, 0], exact, rtol=1e-5)


ANGLES = np.array([10.0, 30.0, 45.0])
SLOPES = np.tan(np.radians(45 + ANGLES / 2))


@pytest.mark.parametrize(
    ("model", "options"),
    [(mohr_coulomb, {}), (drucker_prager, {}), (drucker_prager, {"dilatancy_angle": ANGLES / 3})],
    ids=["mohr_coulomb", "drucker_prager", "non-associated"],
)
def test_a_soil_in_triaxial_compression_and_at_its_apex(model, options):
    soil = {**SOIL, "friction_angle": ANGLES, **options}
    around = {"yy": [-10.0] * 3, "zz": [-10.0] * 3}
    found = material_point(model, strain={"xx": [-1e-3, -0.02, -0.03]}, stress=around, **soil)
    exact = 10 * SLOPES**2 + 2 * 3.45 * SLOPES
    np.testing.assert_allclose(-found.stress[:, -1, 0, 0], exact, rtol=1e-5)
    sin = np.sin(np.radians(options.get("dilatancy_angle", ANGLES)))
    swelling = np.diff(np.trace(found.strain, axis1=2, axis2=3))[:, -1] / 0.01
    np.testing.assert_allclose(swelling, 2 * sin / (1 - sin), rtol=1e-4)

    found = material_point(model, strain={"xx": [0.01], "yy": [0.011], "zz": [0.012]}, **soil)
    apex = np.multiply.outer(3.45 / np.tan(np.radians(ANGLES)), np.eye(3))
    np.testing.assert_allclose(found.stress[:, 0], apex, atol=1e-5)


def test_a_model_may_be_a_plain_pair_such_as_a_crystal_with_twelve_slip_systems():
    normals = np.array([(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)])
    ways = np.array([(1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1), (0, 1, 1), (0, 1, -1)])
    systems = [ufl.as_matrix(np.outer(d, n) / 6**0.5) for n in normals for d in ways if n @ d == 0]

    def schmid(force):
        shears = (abs(ufl.inner(tensor(force), each)) for each in systems)
        return functools.reduce(ufl.max_value, shears) - 1e8

    def crystal(u, p):
        strain = ufl.sym(ufl.grad(u)) - tensor(p)
        return ufl.inner(stress(u, p, E=2e11, nu=0.3), strain) / 2, Yield(schmid)

    (found,) = material_point(crystal, strain={"xx": [0.01], "yy": [-0.005], "zz": [-0.005]}).stress
    assert found[0, 0] - found[1, 1] == pytest.approx(1e8 * 6**0.5, rel=1e-5)


def test_finite_strain_peaks_where_considere_says():
    stretch = np.linspace(1.01, 1.3, 30)
    found = material_point(
        von_mises,
        strain={"xx": stretch - 1},
        E=206_900.0,
        nu=0.29,
        yield_stress=450.0,
        isotropic=lambda q: voce(265.0, 16.93)(q) + 129.24 * q,
        finite=True,
    )
    section = math.pi * 6.413**2 * (1 + found.strain[:, 1, 1]) ** 2
    force = section * found.stress[:, 0, 0]
    assert force.max() == pytest.approx(79.5e3, rel=5e-3)
    assert found.outputs["equivalent_plastic_strain"][force.argmax()] == pytest.approx(
        0.122, abs=5e-3
    )


@pytest.mark.parallel
def test_a_held_bar_cracks_as_it_cools():
    def cooled(u, alpha, **material):
        return at1(u, alpha, imposed_strain=-0.5, **material)

    material = {"E": 1.0, "Gc": 8 / 3, "ell": 1.0}
    run = rislab.solve(bar(cooled, lambda t: t, cells=4, **material), 0.6)
    assert run.probes["force"][0] == pytest.approx(0.5, rel=1e-5)
    assert run.t[run.dissipated == 0][-1] == pytest.approx(0.5, abs=2e-3)


def pressed(model, comm, dilatant=False, **material):
    """A cube on three rollers, under a punch on a quarter of its top."""
    cube = unit_mesh("tetrahedron", 2, comm)
    space, t = fem.functionspace(cube, ("P", 2, (3,))), fem.Constant(cube, 0.0)
    u, p, down = (
        fem.Function(space),
        plastic_strain(cube, dilatant=dilatant),
        fem.Constant(cube, 0.0),
    )
    density, dissipation = model(u, p, E=100.0, nu=0.3, **material)
    top = mesh.locate_entities_boundary(cube, 2, lambda x: (x[2] > 0.99) & (x[:2].max(0) < 0.51))
    punch = fem.dirichletbc(down, fem.locate_dofs_topological(space.sub(2), 2, top), space.sub(2))
    return FormProblem(
        density * ufl.dx,
        p,
        t,
        dissipation,
        [punch, *(roller(u, axis) for axis in range(3))],
        equilibrium=[u],
        loads={down: lambda time: -0.05 * time},
        probes={"force": reaction(density * ufl.dx, u, punch)},
    )


SLOW = pytest.mark.slow
FRICTIONAL = {"dilatant": True, "cohesion": 0.5, "friction_angle": 20.0}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "material"),
    [
        (von_mises, {"yield_stress": 1.0, "backstresses": [(20.0, 30.0)]}),
        pytest.param(
            von_mises, {"yield_stress": 1.0, "isotropic": 5.0, "finite": True}, marks=SLOW
        ),
        pytest.param(hill, {"yield_stress": 1.0, "coefficients": HILL, "axes": 30.0}, marks=SLOW),
        pytest.param(mohr_coulomb, FRICTIONAL, marks=SLOW),
        (drucker_prager, {**FRICTIONAL, "dilatancy_angle": 10.0}),
    ],
    ids=["chaboche", "finite", "hill", "mohr_coulomb", "drucker_prager"],
)
def test_multigrid_on_all_ranks_agrees_with_a_factor_on_one(model, material, monkeypatch):
    direct = rislab.solve(pressed(model, MPI.COMM_SELF, **material), 1.0, rtol=0.03)
    monkeypatch.setattr(choice, "_BY_DEGREES_LIMIT", 0)
    run = rislab.solve(pressed(model, WORLD, **material), 1.0, rtol=0.03)
    assert run.counters["factorisations"] < direct.counters["factorisations"] / 2
    assert run.probes["force"][-1] == pytest.approx(direct.probes["force"][-1], rel=1e-3)
    assert run.dissipated[-1] == pytest.approx(direct.dissipated[-1], rel=3e-3)
    assert run.dissipated[-1] > run.energy[-1]


def test_what_a_model_cannot_take_is_named():
    square = unit_mesh(n=1)
    u = fem.Function(fem.functionspace(square, ("P", 1, (2,))))
    p, dilatant = plastic_strain(square), plastic_strain(square, dilatant=True)
    soil, x = {**SOIL, "friction_angle": 30.0}, ufl.SpatialCoordinate(square)[0]
    for named, model, state, material in [
        ("keeps the volume", von_mises, dilatant, STEEL),
        ("changes the volume", mohr_coulomb, p, soil),
        ("friction_angle is out", mohr_coulomb, dilatant, soil | {"friction_angle": 90}),
        ("dilatancy_angle is out", drucker_prager, dilatant, soil | {"dilatancy_angle": 40}),
        ("dilatancy_angle is out", drucker_prager, dilatant, soil | {"dilatancy_angle": 40 * x}),
        ("cohesion is negative", mohr_coulomb, dilatant, soil | {"cohesion": x - 0.5}),
        ("backstresses is not", von_mises, p, STEEL | {"backstresses": [1.0, 2.0]}),
        ("no closed yield surface", hill, p, STEEL | {"coefficients": [1, -2, 1, 1, 1, 1]}),
        ("axes is not", hill, p, STEEL | {"coefficients": HILL, "axes": np.eye(3)}),
        ("plane is 'round'", von_mises, p, STEEL | {"plane": "round"}),
        ("Mesh the thickness", von_mises, p, STEEL | {"plane": "stress", "finite": True}),
        ("out of its plane", von_mises, p, STEEL | {"imposed_strain": np.ones((3, 3))}),
    ]:
        with pytest.raises(rislab.InputError, match=named):
            model(u, state, **material)
    square.geometry.x[:, 0] -= 0.5
    with pytest.raises(rislab.InputError, match="crosses the axis"):
        von_mises(u, p, plane="axisymmetric", **STEEL)
    for history in ({}, {"strain": {"xx": [1]}, "stress": {"xx": [1]}}, {"strain": {"x": [1]}}):
        with pytest.raises(rislab.InputError, match="history is not usable"):
            material_point(von_mises, **history, **STEEL)
    with pytest.raises(rislab.SolveError, match="limit load"):
        material_point(von_mises, stress={"xx": [2e8, 3e8]}, **STEEL)
