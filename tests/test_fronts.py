"""A front of slip crosses many layers of nodes in one increment, in few iterations."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import greatest, positions, state_and_time, unit_mesh

import rislab
from rislab.fem import FormProblem

PULL = 0.8


def pull_out(kind, cells, stiffness=1.0, friction=1.0, released=False):
    """A fibre, pulled at x = 0. It slips as far as x = PULL, and its slip is a parabola."""
    z, t = state_and_time(fibre := unit_mesh("interval", cells))
    k, f = (fem.Constant(fibre, value) for value in (stiffness, friction))
    at_end = ufl.conditional(
        ufl.SpatialCoordinate(fibre)[0] < 0.5, PULL * f * (1 - abs(t - 1) if released else t), 0
    )
    dissipation, along, weight, bounds = rislab.L1(friction), z, 0, (None, None)
    if kind == "norm":
        z = fem.Function(fem.functionspace(fibre, ("Lagrange", 1, (2,))))
        dissipation, along = rislab.Norm(friction), 0.6 * z[0] + 0.8 * z[1]
    if kind == "obstacle":  # a heavy string that is lifted off the floor
        dissipation, weight, bounds = rislab.L1(0.0), f * z, (0, None)
    energy = (k * ufl.grad(z) ** 2 / 2 + weight) * ufl.dx - at_end * along * ufl.ds
    return FormProblem(energy, z, t, dissipation, bounds=bounds, corners=[1] * released), z


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "cells", "stiffness", "friction"),
    [
        ("friction", 100, 1.0, 1.0),
        ("friction", 10_000, 1.0, 1.0),
        ("friction", 1000, 2e11, 3e4),
        ("norm", 1000, 1.0, 1.0),
        ("obstacle", 1000, 1.0, 1.0),
    ],
)
def test_the_iterations_grow_as_the_logarithm_of_the_layers(kind, cells, stiffness, friction):
    problem, z = pull_out(kind, cells, stiffness, friction)
    run = rislab.solve(problem, 1.0, tau=1.0)
    x = positions(z)[0]
    slip = np.linalg.norm(z.x.array.reshape(len(x), -1), axis=1) * stiffness / friction
    assert greatest(abs(slip - np.maximum(PULL - x, 0) ** 2 / 2)) < 1e-6
    assert run.steps == 1
    assert run.counters["newton_iterations"] <= 2 * np.log2(cells)


@pytest.mark.parallel
def test_a_round_front_ends_where_friction_bears_the_load():
    z, t = state_and_time(sheet := unit_mesh("quadrilateral", 80))
    x, y = ufl.SpatialCoordinate(sheet)
    load = ufl.conditional(ufl.max_value(x, y) < 0.1, 50 * t, 0)  # it adds up to ½
    energy = (ufl.grad(z) ** 2 / 2 - load * z) * ufl.dx
    run = rislab.solve(FormProblem(energy, z, t, rislab.L1(1.0)), 1.0, tau=1.0)
    radius = greatest(np.hypot(*positions(z)[:2])[z.x.array > 0])
    assert radius == pytest.approx(np.sqrt(2 / np.pi), abs=1 / 80)
    assert (run.steps, run.counters["newton_iterations"] <= 16) == (1, True)


@pytest.mark.parametrize("cells", range(990, 1030, 10))
@pytest.mark.parametrize("kind", ["friction", "norm"])
def test_a_front_of_reverse_slip_is_as_fast(kind, cells):
    """Half of the slipped length slips back, and takes half of the slip at the end with it.

    The other half rests on its threshold, where rounding moves some nodes on some meshes.
    """
    problem, z = pull_out(kind, cells, released=True)
    run = rislab.solve(problem, 2.0, tau=0.5)
    along = z.x.array.reshape(cells + 1, -1) @ ([0.6, 0.8] if kind == "norm" else [1.0])
    assert along[positions(z)[0].argmin()] == pytest.approx(PULL**2 / 4, rel=1e-5)
    assert run.counters["rejected_steps"] == 0
    assert run.counters["newton_iterations"] <= 25 * run.steps
