"""A rate-independent system does not care how long a hold lasts, and nor may its solver."""

import numpy as np
import pytest
from support import spring
from test_accuracy import steel_bar

import rislab
from rislab.stepping.stops import Stops

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HOLDS = [(1.0, 1.0), (5000.0, 1.0), (86400.0, 0.01), (1e6, 0.01)]


def after_a_hold(hold, ramp, values):
    return rislab.LoadHistory([0, *(hold + ramp * np.arange(len(values)))], [0, *values])


@pytest.mark.parametrize(("hold", "ramp"), HOLDS)
def test_a_reversal_is_resolved(hold, ramp):
    load = after_a_hold(hold, ramp, [0.5, 3, -3, 0])
    run = rislab.solve(spring(load, corners=load.corners), load.corners[-1])
    assert run.at(t=hold + ramp * np.array([4 / 3, 5 / 3])).z.ravel() == pytest.approx(
        [2, 0], abs=5e-3 * 4
    )
    assert run.work[-1] == pytest.approx(7.5, rel=1e-3)


@pytest.mark.parametrize(("hold", "ramp"), HOLDS)
def test_a_force_that_turns_is_followed(hold, ramp):
    x, y = after_a_hold(hold, ramp, [0, 2, 2, -2]), after_a_hold(hold, ramp, [0, 0, 2, 2])
    problem = rislab.ArrayProblem(
        lambda t, z: z @ z / 2 - z @ [x(t), y(t)],
        lambda t, z: z - [x(t), y(t)],
        lambda t, z: np.eye(2),
        [0.0, 0.0],
        rislab.Norm(1.0),
        corners=x.corners,
    )
    z = np.zeros(2)
    for t in np.linspace(hold, x.corners[-1], 6001):
        force = np.array([x(t), y(t)])
        z = force - (force - z) / max(1.0, np.linalg.norm(force - z))
    assert rislab.solve(problem, x.corners[-1]).z[-1] == pytest.approx(z, abs=5e-3 * 2)


@pytest.mark.parametrize(("hold", "ramp"), HOLDS)
def test_a_jump_comes_at_its_load(hold, ramp):
    load = after_a_hold(hold, ramp, [0, 2])
    problem = rislab.ArrayProblem(
        lambda t, z: np.sum(z**4 / 4 - z**2 / 2 - load(t) * z),
        lambda t, z: z**3 - z - load(t),
        lambda t, z: np.diag(3 * z**2 - 1),
        [-1.0],
        rislab.L1(0.5),
        corners=load.corners,
    )
    (jump,) = rislab.solve(problem, load.corners[-1]).jumps
    assert load(jump.t) == pytest.approx(0.5 + 2 / 27**0.5, rel=1e-3)


@pytest.mark.parallel
def test_a_bar_in_si_seconds_has_the_same_loop_after_a_day():
    forces = []
    for hold in (1.0, 86400.0):
        load = after_a_hold(hold, 1.0, [0, 0.005, -0.005])
        run = rislab.solve(steel_bar(load, kinematic=2e4), hold + 2)
        forces.append(run.at(t=hold + np.linspace(0, 2, 201)).probes["force"])
    assert forces[1] == pytest.approx(forces[0], abs=2e-3 * np.ptp(forces[0]))


@pytest.mark.parallel
def test_a_step_in_a_load_at_the_very_end_is_not_passed_over_in_silence():
    with pytest.warns(UserWarning, match="has a step at t_end = 1"):
        rislab.solve(steel_bar(rislab.LoadHistory([0, 1, 1], [0, 0.005, 0])), 1.0)


def test_stops_are_the_corners_within_the_run_and_its_end():
    stops = Stops(np.array([-1, 0, 1, 1 + 1e-15, 3, 9]), 5.0)
    assert [stops.after(t) for t in (0, 2, 3, 5)] == [1 + 1e-15, 3, 5, 5]
    assert stops.stage(3.0) == (3, 2.0)
