"""Thresholds, bounds, metrics, loads, probes and the ways to read a curve, in R^n."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from support import SCHEMES, play, spring

import rislab
from rislab.examples import scalar

CYCLE = rislab.LoadHistory([0, 1.03, 2.71, 4], [0, 4, -4, 2])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("up", "down", "lower", "upper"),
    [
        (1.0, 1.0, -np.inf, np.inf),
        (np.array([0.5, 2.0, 0.0]), np.array([3.0, 1.0, 0.0]), -np.inf, np.inf),
        (1.0, math.inf, -np.inf, np.inf),
        (math.inf, 1.0, -np.inf, np.inf),
        (1.0, 1.0, np.array([-0.3, -np.inf, 0.0]), np.array([0.7, 1.1, np.inf])),
    ],
    ids=["even", "uneven", "up only", "down only", "bounded"],
)
def test_a_cycle_follows_the_play_operator(scheme, up, down, lower, upper):
    problem = spring(
        CYCLE,
        z0=np.zeros(3),
        dissipation=rislab.L1(up=up, down=down),
        bounds=(lower, upper),
        corners=CYCLE.corners,
    )
    run = rislab.solve(problem, 4.0, 1e-3, scheme=scheme)
    assert set(CYCLE.corners) <= set(run.t)
    assert np.all((lower <= run.z) & (run.z <= upper))
    exact = play(CYCLE.values, up, down, lower, upper, np.zeros(3))
    states = [run.at(t=t).z for t in CYCLE.corners]
    np.testing.assert_allclose(states, exact, atol=1e-7 if scheme == "implicit" else 0.15)
    moves = np.diff(run.z, axis=0)
    cost = np.where(moves > 0, up, np.where(moves < 0, -down, 0)) * moves
    assert run.dissipated[-1] == pytest.approx(cost.sum())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_factor_on_the_metric_scales_the_length_of_a_jump(scheme):
    run = rislab.solve(spring(lambda t: 0.0, z0=4.0, metric=9.0), 1.0, 1e-6, scheme=scheme)
    assert run.s[-1] == pytest.approx(1 + 3 * 3)


def test_a_jump_follows_the_gradient_flow_of_a_full_metric():
    metric = np.array([[2.0, 1.0], [1.0, 3.0]])
    problem = spring(lambda t: np.array([5.0, 6.0]), z0=[0.0, 0.0], metric=metric)
    run = rislab.solve(problem, 1.0, 1e-8)
    rest, rates = np.array([4.0, 5.0]), -np.linalg.inv(metric)
    flow = np.array([rest - scipy.linalg.expm(rates * r) @ rest for r in np.linspace(0, 30, 3000)])
    assert abs(np.interp(run.z[:, 0], *flow.T) - run.z[:, 1]).max() < 2e-3
    assert abs(run.z[:, 0] * 5 / 4 - run.z[:, 1]).max() > 0.1  # the identity's path is straight


def test_the_distance_is_that_of_the_dual_norm():
    random = np.random.default_rng(1)
    root = random.normal(size=(6, 6))
    metric, force = root @ root.T + np.eye(6), 2 * random.normal(size=6)
    # One step that sticks, under a load that is the same at all times after 0.
    problem = spring(lambda t: force * (t > 0), z0=np.zeros(6), metric=metric)
    run = rislab.solve(problem, 1.0, tau=1.0, scheme="lagged")
    weight = np.linalg.inv(np.linalg.cholesky(metric))
    nearest = scipy.optimize.lsq_linear(weight, weight @ force, bounds=(-1, 1), tol=1e-14)
    assert run.I1[1] == pytest.approx(np.linalg.norm(nearest.fun), rel=1e-3)
    clipped = np.linalg.norm(weight @ (force - force.clip(-1, 1)))
    assert run.I1[1] < 0.97 * clipped


def test_an_energy_without_curvature_runs_to_its_bound():
    run = rislab.solve(spring(lambda t: 2 * t, stiffness=0.0, bounds=(None, 0.3)), 1.0, 1e-8)
    (jump,) = run.jumps
    assert jump.t == pytest.approx(0.5, abs=2e-4)
    assert run.z[-1, 0] == 0.3


def test_a_jump_leaves_a_saddle():
    """A tilt of 0.001 decides the side. Plain Newton would settle on the ridge between them."""
    problem = rislab.ArrayProblem(
        lambda t, z: (z[0] - 2) ** 2 / 2 + (z[1] ** 2 - 1) ** 2 / 4 - 1e-3 * z[1],
        lambda t, z: [z[0] - 2, z[1] ** 3 - z[1] - 1e-3],
        lambda t, z: np.diag([1, 3 * z[1] ** 2 - 1]),
        [0.0, 0.0],
        rislab.L1(0.0),
    )
    np.testing.assert_allclose(rislab.solve(problem, 1.0, 1e-4).z[-1], [2, 1.0005], atol=1e-6)


def test_probes_and_evaluation_along_the_curve():
    functions = (scalar.energy, scalar.gradient, scalar.hessian)
    probes = {"twice": lambda t, z: 2 * z}
    problem = rislab.ArrayProblem(*functions, [-2.0], rislab.L1(1.0), probes=probes)
    run = rislab.solve(problem, 5.0, 1e-10)
    middle = run.at(s=6.0)
    assert (middle.t, *middle.z, middle.probes["twice"]) == pytest.approx((2, 2, 4), abs=1e-4)
    assert run.at(t=3.5).z == pytest.approx([7.5])
    assert run.at(t=run.jumps[0].t).s == run.jumps[0].s_end
    assert run.at(t=5.0).dissipated == pytest.approx(11)
    for wrong in ({"t": 5.1}, {"s": -1.0}, {"s": math.nan}, {}, {"s": 1.0, "t": 1.0}):
        with pytest.raises(rislab.InputError):
            run.at(**wrong)


def test_the_iterator_yields_the_same_curve():
    run = rislab.solve(scalar.problem(), 5.0, 1e-4)
    steps = list(rislab.iterate(scalar.problem(), 5.0, 1e-4))
    assert [(step.k, step.s, step.z[0]) for step in steps] == list(
        zip(range(run.steps + 1), run.s, run.z[:, 0], strict=True)
    )
