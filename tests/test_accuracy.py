"""What rtol bounds, on cases that are hard for one part of the core or another."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import WORLD, on_side, state_and_time, unit_mesh
from support import order, play, spring
from test_dissipations import puck
from ufl import dx

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fracture import at1
from rislab.plasticity import ductile, plastic_strain, stress, von_mises

parallel = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
E, YIELD = 200e3, 250.0
TIMES = np.linspace(0, 1, 2001)


def by_half(domain, axis, first, second):
    field = fem.Function(fem.functionspace(domain, ("DG", 0)))
    field.interpolate(lambda x: np.where(x[axis] < 0.5, first, second))
    return field


def steel_bar(load, by_force=False, halves=None, **hardening):
    domain = unit_mesh("interval", 4)
    (u, t), p, pull = state_and_time(domain), plastic_strain(domain), fem.Constant(domain, 0.0)
    strength = by_half(domain, 0, *halves) if halves else YIELD
    density, dissipation = von_mises(u, p, E=E, nu=0.3, yield_stress=strength, **hardening)
    space, tip = u.function_space, u.dx(0) * dx
    ends = [(0, 0.0)] if by_force else [(0, 0.0), (1, pull)]
    bcs = [fem.dirichletbc(value, on_side(space, 0, x), space) for x, value in ends]
    energy = density * dx - pull * tip if by_force else density * dx
    probes = {"force": -reaction(density * dx, u, bcs[0]), "tip": tip}
    return FormProblem(
        energy, p, t, dissipation, bcs, equilibrium=[u], loads={pull: load}, probes=probes
    )


@parallel
@pytest.mark.parametrize("strong", [1e9, 1e20, math.inf])
def test_a_strong_region_does_not_stop_a_weak_one_from_yielding(strong):
    run = rislab.solve(steel_bar(lambda t: 0.005 * t, halves=(YIELD, strong)), 1.0)
    assert run.probes["force"][-1] == pytest.approx(YIELD, rel=1e-6)


@pytest.mark.parametrize("contrast", [1e6, 1e10])
def test_a_weak_slider_keeps_its_own_accuracy_beside_a_strong_one_that_slips(contrast):
    sizes = np.array([1.0, contrast])
    problem = rislab.ArrayProblem(
        lambda t, z: sizes @ (np.cosh(z) - 3 * t * z),
        lambda t, z: sizes * (np.sinh(z) - 3 * t),
        lambda t, z: np.diag(sizes * np.cosh(z)),
        [0.0, 0.0],
        rislab.L1(sizes * [2, 1]),
    )
    run = rislab.solve(problem, 1.0)
    exact = np.arcsinh(np.maximum(3 * run.t[:, None] - [2, 1], 0))
    np.testing.assert_allclose(run.z, exact, atol=1e-4)


@parallel
@pytest.mark.parametrize("written", ["function", "conditional"])
def test_an_infinite_yield_stress_keeps_its_layer_elastic(written):
    square = unit_mesh(n=2)
    p, t, y = plastic_strain(square), fem.Constant(square, 0.0), ufl.SpatialCoordinate(square)[1]
    strength = by_half(square, 1, YIELD, math.inf)
    if written == "conditional":
        strength = ufl.conditional(y < 0.5, YIELD, math.inf)
    u = ufl.as_vector([0.01 * t * y, 0])
    density, dissipation = von_mises(u, p, E=E, nu=0.3, yield_stress=strength)
    probes = {"shear": stress(u, p, E=E, nu=0.3)[0, 1] * dx}
    run = rislab.solve(FormProblem(density * dx, p, t, dissipation, probes=probes), 1.0)
    assert run.probes["shear"][-1] == pytest.approx((YIELD / 3**0.5 + 0.01 * E / 2.6) / 2)


@parallel
@pytest.mark.parametrize("slope", [2000.0, 20.0])
def test_isotropic_hardening_under_a_force_slips(slope):
    run = rislab.solve(steel_bar(lambda t: 252 * t, by_force=True, isotropic=slope), 1.0)
    exact = 252 * TIMES / E + np.maximum(252 * TIMES - YIELD, 0) / slope
    assert abs(run.at(t=TIMES).probes["tip"] - exact).max() < 5e-3 * exact[-1]
    assert (run.jumps, run.steps < 20) == ([], True)


@parallel
def test_a_power_law_may_start_with_an_infinite_slope():
    run = rislab.solve(steel_bar(lambda t: 0.05 * t, isotropic=lambda q: 500 * q**0.4), 1.0)
    assert run.probes["force"][-1] == pytest.approx(398.4209, rel=1e-6)


def test_the_stress_after_a_corner_of_the_strain_path():
    """Tension to 2%, then shear, in which the first stress falls as one over a cosh."""

    def sigma(t, z):
        return E * (0.02 * np.array([min(t, 1), max(t - 1, 0)]) - z)

    problem = rislab.ArrayProblem(
        lambda t, z: sigma(t, z) @ sigma(t, z) / (2 * E),
        lambda t, z: -sigma(t, z),
        lambda t, z: E * np.eye(2),
        [0.0, 0.0],
        rislab.Norm(YIELD),
        probes={"sigma": lambda t, z: sigma(t, z)[0]},
        corners=[1],
    )
    found = rislab.solve(problem, 2.0).at(t=1 + TIMES).probes["sigma"]
    assert abs(found / YIELD - 1 / np.cosh(TIMES * 0.02 * E / YIELD)).max() < 5e-3


def rotating_field():
    return puck(lambda t: 1.25 * np.array([math.cos(t), math.sin(t)]), rislab.Norm(1.0))


def test_a_rotating_field_takes_few_steps():
    """The state settles on a circle, on which its lag of length 1 is a tangent."""
    run = rislab.solve(rotating_field(), 20.0)
    radii = np.linalg.norm(run.at(t=np.linspace(15, 20, 500)).z, axis=1)
    assert abs(radii - 0.75).max() < 2e-3
    assert run.steps < 600


@pytest.mark.long
def test_slip_under_a_norm_is_of_second_order():
    taus = [0.2, 0.1, 0.05]
    ends = [rislab.solve(rotating_field(), 30.0, tau=tau).z[-1] for tau in taus]
    angle = 30 - math.acos(0.75 / 1.25)
    errors = np.linalg.norm(
        np.subtract(ends, [0.75 * math.cos(angle), 0.75 * math.sin(angle)]), axis=1
    )
    assert order(taus, errors) > 1.9


def test_a_probe_is_interpolated_where_the_state_meets_its_bound():
    """A superelastic wire."""
    modulus, slope, friction, most, plateau = 53e3, 1000.0, 50.0, 0.056, 200.0

    def sigma(t, z):
        return modulus * (0.07 * t - z)

    problem = rislab.ArrayProblem(
        lambda t, z: sigma(t, z) ** 2 / (2 * modulus) + plateau * z + slope / 2 * z**2,
        lambda t, z: plateau + slope * z - sigma(t, z),
        lambda t, z: modulus + slope,
        [0.0],
        rislab.L1(friction),
        bounds=(0, most),
        probes={"stress": sigma},
    )
    z = np.clip((sigma(TIMES, 0) - plateau - friction) / (modulus + slope), 0, most)
    found = rislab.solve(problem, 1.0, rtol=1e-2).at(t=TIMES).probes["stress"]
    assert abs(found - sigma(TIMES, z)).max() < 0.01 * np.ptp(sigma(TIMES, z))


def test_a_cosine_on_a_lattice_is_not_taken_for_rounding():
    """Prandtl and Tomlinson's model, in SI units."""
    barrier, lattice, friction = 4e-20, 0.25e-9, 1e-11
    w = 2 * math.pi / lattice

    def gradient(t, z):
        return barrier * w * np.sin(w * z) - (40 * lattice * t - z)

    problem = rislab.ArrayProblem(
        lambda t, z: (40 * lattice * t - z) ** 2 / 2 - barrier * np.cos(w * z),
        gradient,
        lambda t, z: barrier * w**2 * np.cos(w * z) + 1,
        [0.0],
        rislab.L1(friction),
    )
    run = rislab.solve(problem, 1.0)
    excess = abs(gradient(run.t, run.z[:, 0])) - friction
    assert excess[run.multiplier == 0].max() < 1e-6 * barrier * w


def rollers(u, *sides):
    """Each side is a component, the axis across it, its place there and its value."""
    parts = [(u.function_space.sub(component), *rest) for component, *rest in sides]
    return [fem.dirichletbc(value, on_side(part, axis, x), part) for part, axis, x, value in parts]


@pytest.mark.long
@parallel
def test_a_ductile_strip_softens_steadily():
    strip = mesh.create_rectangle(WORLD, [[0, 0], [1, 2]], [6, 12])
    (alpha, t), p = state_and_time(strip), plastic_strain(strip)
    u = fem.Function(fem.functionspace(strip, ("P", 2, (2,))))
    density, dissipation = ductile(u, p, alpha, E=70e3, nu=0.3, yield_stress=100, Gc=1.0, ell=0.2)
    energy = density * dx(degree=2)
    bcs = rollers(u, (1, 1, 2, t), (0, 1, 2, 0.0), (0, 1, 0, 0.0), (1, 1, 0, 0.0))
    options = {"bounds": [None, (0, 1)], "probes": {"force": reaction(energy, u, bcs[0])}}
    problem = FormProblem(energy, [p, alpha], t, dissipation, bcs, equilibrium=[u], **options)
    run = rislab.solve(problem, 0.02, rtol=1e-2, stop=lambda step: step.t > 0.0125)
    force = run.probes["force"]
    assert np.diff(force[force.argmax() :]).max() < 0.1
    assert np.diff(run.dissipated).min() >= 0


@pytest.mark.parametrize(
    "stairs",
    [
        lambda t, z: np.floor(20 * z),
        lambda t, z: np.floor(30 * t),
        lambda t, z: z * (z % 0.2 > 0.1),
    ],
    ids=["in the state", "in time", "with slopes"],
)
def test_a_staircase_costs_few_steps_and_is_right_at_the_rows(stairs):
    plain, run = (
        rislab.solve(spring(lambda t: 3 * math.sin(t), probes=probes), 5.0)
        for probes in ({}, {"stairs": stairs})
    )
    assert run.steps <= 2 * plain.steps
    np.testing.assert_array_equal(run.probes["stairs"], stairs(run.t, run.z[:, 0]))


@pytest.mark.long
@parallel
def test_the_length_of_a_crack_costs_few_steps():
    def steps(is_probed):
        beam = mesh.create_rectangle(WORLD, [[0, 0], [2, 0.4]], [30, 6])
        (alpha, t), (_, y) = state_and_time(beam), ufl.SpatialCoordinate(beam)
        u = fem.Function(fem.functionspace(beam, ("P", 1, (2,))))
        lift, wedge = u.function_space.sub(1), fem.Function(u.function_space.sub(1).collapse()[0])
        top, ligament = (
            fem.locate_dofs_geometrical((lift, wedge.function_space), where)
            for where in (lambda x: x[1] > 0.399, lambda x: (x[1] < 1e-9) & (x[0] > 0.199))
        )
        bcs = [fem.dirichletbc(wedge, top, lift), fem.dirichletbc(0.0, ligament[0], lift)]
        density, dissipation = at1(u, alpha, E=3000.0, nu=0.3, Gc=0.3, ell=0.15, plane="stress")
        length = ufl.conditional(ufl.And(alpha > 0.9, y < 1e-9), 1, 0) * ufl.ds
        problem = FormProblem(
            density * dx,
            alpha,
            t,
            dissipation,
            [*bcs, *rollers(u, (0, 1, 0.4, 0.0))],
            equilibrium=[u],
            bounds=(0, 1),
            loads={wedge: lambda time, x: time * (1 - x[0] / 2)},
            probes={"length": length} if is_probed else {},
        )
        return rislab.solve(problem, 0.016, rtol=1e-2).steps

    assert steps(True) <= 2 * steps(False)


def test_a_step_in_a_load_that_moves_nothing_is_still_located():
    def load(t):
        return 0.5 * (t > 0.6183)

    run = rislab.solve(spring(load, probes={"load": lambda t, z: load(t)}), 1.0)
    np.testing.assert_allclose(run.at(t=TIMES).probes["load"], load(TIMES), atol=1e-12)


@parallel
@pytest.mark.parametrize("shape", ["ramps", "sine"])
def test_an_idle_cycle_takes_few_steps_and_keeps_its_energy_and_its_peaks(shape, shared_path):
    turns = np.arange(21)
    ramps = rislab.LoadHistory(turns / 2, 1e-3 * (turns % 2))
    load = ramps if shape == "ramps" else lambda t: 1e-3 * math.sin(math.pi * t) ** 2
    rislab.solve(steel_bar(load), 10.0, rtol=1e-2, out=shared_path, plots=False)
    run = rislab.load(shared_path)
    strain = np.array(list(map(load, 10 * TIMES)))
    assert abs(run.at(t=10 * TIMES).energy - E * strain**2 / 2).max() < 0.004 * E * 1e-6 / 2
    assert run.steps <= 6 * 10
    for cycle in range(10):
        peak = run.probes["force"][(cycle < run.t) & (run.t < cycle + 1)].max()
        assert peak == pytest.approx(E * 1e-3, rel=0.004)


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4, 1e-5])
def test_the_error_follows_rtol(rtol):
    loads = 3 * np.sin(10 * TIMES)
    run = rislab.solve(
        spring(lambda t: 3 * math.sin(10 * t), probes={"z": lambda t, z: z}), 1.0, rtol=rtol
    )
    assert abs(run.at(t=TIMES).probes["z"] - play(loads, 1.0, 1.0)).max() < 5 * rtol * 4
    assert run.steps < 5 / math.sqrt(rtol) + 20


@pytest.mark.long
def test_a_slider_that_stops_early_in_a_step_has_gone_on_until_then():
    """The first goes on until the second sets out, which takes its load off."""
    stiffness, push = np.array([[1.0, 1e-3], [1e-3, 1.1e-6]]), np.array([1.0, 2e-3])
    for start in np.linspace(0.3, 0.7, 21):
        thresholds = np.array([0.1, 1e-3 * (start + 0.1)])
        problem = rislab.ArrayProblem(
            lambda t, z: z @ stiffness @ z / 2 - t * push @ z,
            lambda t, z: stiffness @ z - t * push,
            lambda t, z: stiffness,
            [0.0, 0.0],
            rislab.L1(up=thresholds, down=math.inf),
            probes={"first": lambda t, z: z[0]},
        )
        first = rislab.solve(problem, 1.0).probes["first"][-1]
        assert first == pytest.approx(start - 0.1, rel=5e-3)
