"""Quantities that follow the increments by a user's rule."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import integral, unit_mesh
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import dawsn
from test_plasticity import roller
from ufl import dx

import rislab
from rislab.fem import AdaptiveProblem, FormProblem, History, PathLength, Rises, reaction
from rislab.plasticity import hill, plastic_strain, von_mises

pytestmark = [pytest.mark.parallel, pytest.mark.long]
THERE_AND_BACK = rislab.LoadHistory([0, 1, 2], [0, 3, -2])


def slider(stated, element=("DG", 0)):
    """A unit spring. `stated(z)` gives more energy, the threshold, and the densities of probes."""
    domain = unit_mesh("interval", 4)
    z = fem.Function(fem.functionspace(domain, element))
    t, force = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    stored, threshold, probes = stated(z)
    return FormProblem(
        (z**2 / 2 - force * z + stored) * dx,
        z,
        t,
        rislab.L1(threshold),
        loads={force: THERE_AND_BACK},
        probes={name: each * dx for name, each in {"z": z, **probes}.items()},
    )


def fading(z, speed=2.0):
    return History(z, lambda h, change, length: change - speed * length * h, name="fading")


@pytest.mark.parametrize("element", [("DG", 0), ("P", 1)])
def test_rules_are_integrated_along_the_path(element):
    def stated(z):
        travelled = History(z, lambda h, change, length: length)
        rises = History(z**2, lambda h, change, length: (change + length) / 2)
        known = {"PathLength": PathLength(z), "Rises": Rises(z**2)}
        return 0, 1.0, {"fading": fading(z), "travelled": travelled, "rises": rises, **known}

    end = rislab.solve(slider(stated, element), 2.0).at(t=2.0).probes
    # It goes to 2, and back to −1.
    assert end["fading"] == pytest.approx((1 - math.exp(-4) / 2) * math.exp(-6) - 0.5, rel=1e-6)
    assert [end["travelled"], end["PathLength"]] == pytest.approx([5, 5])
    assert [end["rises"], end["Rises"]] == pytest.approx([5, 5], rel=5e-3)


def test_a_history_in_the_energy_pushes_by_its_change_and_wears_by_its_length():
    run = rislab.solve(slider(lambda z: (fading(z) ** 2 / 2, 1.0, {})), 1.0)
    z = brentq(lambda z: z + (1 - math.exp(-2 * z)) / 2 - 2, 0, 2)
    worn = quad(lambda z: (1 - math.exp(-2 * z)) ** 2 / 2, 0, z)[0]
    assert run.probes["z"][-1] == pytest.approx(z, rel=1e-6)
    assert [run.dissipated[-1], run.released[-1]] == pytest.approx([z, worn], rel=1e-3)


def test_a_rule_may_read_another_history():
    run = rislab.solve(slider(lambda z: (fading(z, PathLength(z)) ** 2 / 2, 1.0, {})), 1.0)
    z = brentq(lambda z: z + 2**0.5 * dawsn(z / 2**0.5) - 2, 0, 2)
    assert run.probes["z"][-1] == pytest.approx(z, rel=1e-6)


def elastic(stated, load):
    """A bar with that strain, whose state never moves. `stated(strain, t)` gives a history."""
    domain = unit_mesh("interval", 4)
    z, t, strain = (
        fem.Function(fem.functionspace(domain, ("DG", 0))),
        *(fem.Constant(domain, 0.0) for _ in range(2)),
    )
    history = stated(strain + z, t)
    energy, threshold = (strain + z) ** 2 / 2 * dx, rislab.L1(1e3 - history)
    return FormProblem(energy, z, t, threshold, loads={strain: load}), history


def test_no_step_passes_over_the_turn_of_a_source():
    reversed_cycles = rislab.LoadHistory(range(8), [0, *[1, -0.7] * 3, 1])
    problem, rises = elastic(lambda strain, t: Rises(strain**2), reversed_cycles)
    assert rislab.solve(problem, 7.0).steps < 40
    assert integral(rises * dx) == pytest.approx(4 + 3 * 0.49, rel=1e-3)


def test_a_rule_may_follow_the_time():
    def stated(strain, t):
        return History(strain, lambda h, change, length: ufl.sin(3 * t) * change)

    problem, history = elastic(stated, lambda t: 1 + t)
    rislab.solve(problem, 1.0, tau0=1.0)
    assert integral(history * dx) == pytest.approx((1 - math.cos(3)) / 3, abs=5e-3)
    with pytest.raises(rislab.InputError, match="depends on speed"):
        elastic(lambda strain, t: History(strain, lambda h, c, length: c + t * c**2), abs)


def test_a_history_that_cannot_push_its_state_is_refused():
    def on_cells(z):
        cells = fem.functionspace(z.function_space.mesh, ("DG", 0))
        return History(z, lambda h, change, length: change, space=cells) ** 2, 1.0, {}

    with pytest.raises(rislab.InputError, match="Leave space out"):
        slider(on_cells, ("P", 1))


def test_a_history_resumes_and_a_changed_rule_is_refused(shared_path):
    def problem(speed):
        return slider(lambda z: (fading(z, speed) ** 2 / 2, 1.0, {}))

    settings = {"t_end": 2.0, "out": shared_path, "resume": True, "plots": False}
    whole = rislab.solve(problem(2.0), 2.0)
    with pytest.raises(rislab.SolveError, match="max_steps"):
        rislab.solve(problem(2.0), max_steps=whole.steps // 2, **settings)
    with pytest.raises(rislab.InputError, match="has changed"):
        rislab.solve(problem(2.1), **settings)
    resumed = rislab.solve(problem(2.0), **settings)
    np.testing.assert_allclose(resumed.probes["z"], whole.probes["z"], atol=1e-7)
    assert abs(whole.balance_gap[-1]) < 2e-3 * whole.dissipated[-1]
    assert "fading" in rislab.load(shared_path).fields().array_names


@pytest.mark.parametrize(
    ("rule", "named"),
    [
        (lambda h, change, length: change**2, "depends on speed"),
        (lambda h, change, length: 1 + length, "depends on speed"),
        (lambda h, change: change, "The rate failed"),
        (lambda h, change, length: ufl.as_vector([change, length]), "shape"),
    ],
)
def test_a_faulty_rule_is_named(rule, named):
    with pytest.raises(rislab.InputError, match=named):
        History(fem.Function(fem.functionspace(unit_mesh("interval", 4), ("DG", 0))), rule)


def stretched(domain, model=von_mises, **material):
    """A block flows evenly, and only then does a force on a spot call for finer cells."""
    u, p = fem.Function(fem.functionspace(domain, ("P", 2, (2,)))), plastic_strain(domain)
    t, pull, push = (fem.Constant(domain, 0.0) for _ in range(3))
    density, dissipation = model(u, p, E=1.0, nu=0.3, yield_stress=1.0, **material)
    x, grip = ufl.SpatialCoordinate(domain), roller(u, 1, 1.0, pull)
    spot = ufl.exp(-20 * ((x[0] - 1) ** 2 + (x[1] - 0.5) ** 2)) * u[0]
    return FormProblem(
        (density + push * spot) * dx,
        p,
        t,
        dissipation,
        [roller(u, 0), roller(u, 1), grip],
        equilibrium=[u],
        loads={
            pull: rislab.LoadHistory([0, 1, 2], [0, 4, 0]),
            push: rislab.LoadHistory([0, 1, 2], [0, 0, 5]),
        },
        probes={"force": reaction(density * dx, u, grip), "dent": spot * dx},
    )


@pytest.mark.parametrize(
    "material",
    [
        {"backstresses": [(0.5, 1.0)]},
        pytest.param(
            {"model": hill, "coefficients": [0.4, 0.5, 0.6, 1.5, 1.5, 1.2], "isotropic": 0.2},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["chaboche", "hill"],
)
def test_a_history_is_carried_to_finer_meshes(material):
    def stated(domain):
        return stretched(domain, **material)

    fine = rislab.solve(stated(unit_mesh(n=8)), 2.0, rtol=1e-2)
    run = rislab.solve(AdaptiveProblem(stated, unit_mesh(n=2), 1 / 8), 2.0, rtol=1e-2)
    assert run.nodes[-1] > run.nodes[run.dissipated > 0][0]
    for name, values in fine.probes.items():
        assert run.probes[name][-1] == pytest.approx(values[-1], abs=5e-3 * np.ptp(values))
