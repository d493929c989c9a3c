"""Bad input and failed solves, in R^n."""

import math

import numpy as np
import pytest
from support import SCHEMES, spring

import rislab
from rislab.examples import scalar


def scalar_with(**changes):
    parts = {"energy": scalar.energy, "gradient": scalar.gradient, "hessian": scalar.hessian}
    return rislab.ArrayProblem(**{**parts, "z0": [-2.0], "dissipation": rislab.L1(1.0), **changes})


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        *(({"tol": bad}, "tol") for bad in (0, -1e-3, math.nan, math.inf, "1e-3", True)),
        *(({"rtol": bad}, "rtol") for bad in (0, 1, 1e-12, math.nan)),
        ({"scheme": "lagged"}, "either tol"),
        ({"tol": 1e-3, "rtol": 1e-3}, "contradict"),
        ({"stop": True}, "stop is not a function"),
        ({"tol": 1e-3, "tau": 0.1}, "either tol"),
        ({"tau": 1e-9}, "max_steps"),
        ({"tol": 1e-3, "t_end": -1}, "t_end"),
        ({"tol": 1e-3, "scheme": "explicit"}, "implicit or lagged"),
        ({"tol": 1e-3, "tau_mim": 1}, "Did you mean tau_min"),
        ({"tol": 1e-3, "resume": True}, "out"),
    ],
)
def test_bad_settings(settings, named):
    with pytest.raises(rislab.InputError, match=named):
        rislab.solve(scalar.problem(), **{"t_end": 5.0, **settings})


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"z0": [[1.0]]}, "1-D"),
        ({"z0": [math.nan]}, "not finite"),
        ({"dissipation": 1.0}, "rislab.L1"),
        ({"dissipation": rislab.L1(np.array([-1.0]))}, "negative"),
        ({"dissipation": rislab.L1([1.0, 2.0])}, "shape"),
        ({"bounds": (0, 1)}, "outside the bounds"),
        ({"bounds": (1, -3)}, "above the upper"),
        ({"metric": -1.0}, "positive"),
        ({"z0": [0, 0], "metric": [[1, 2], [2, 1]]}, "positive definite"),
        ({"z0": [0, 0], "metric": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"gradient": lambda t, z: [1, 2]}, "gradient returned shape"),
        ({"energy": lambda t, z: None}, "result of energy"),
        ({"energy": lambda t, z: math.inf}, "initial state .* not finite"),
        *(({"probes": {name: max}}, "cannot head") for name in ("t", "=1+1", " @x", "a\nb", "")),
    ],
)
def test_bad_problems(changes, named):
    with pytest.raises(rislab.InputError, match=named):
        rislab.solve(scalar_with(**changes), 5.0, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "gradient",
    [
        lambda t, z: -scalar.gradient(t, z),
        lambda t, z: 1.01 * scalar.gradient(t, z),
        lambda t, z: scalar.gradient(0.0, z),
        lambda t, z: scalar.gradient(t, z) - 0.1 * t,
        lambda t, z: scalar.gradient(t, z) + 0.3 * (z > 7),
    ],
    ids=["sign", "factor", "no load", "wrong rate", "wrong far away"],
)
def test_a_wrong_gradient_is_found(gradient, scheme):
    with pytest.raises(rislab.InputError, match="gradient is not the derivative"):
        rislab.solve(scalar_with(gradient=gradient), 5.0, 1e-3, scheme=scheme)


@pytest.mark.parametrize("offset", [0.0, 1e9])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_right_gradient_passes_in_any_unit(unit, offset):
    problem = rislab.ArrayProblem(
        lambda t, z: offset - np.cos(z / unit) - t * z / unit,
        lambda t, z: (np.sin(z / unit) - t) / unit,
        lambda t, z: np.cos(z / unit) / unit**2,
        [0.0],
        rislab.L1(0.1 / unit),
        metric=unit**-2,
    )
    assert rislab.solve(problem, 0.6, 1e-6).z[-1, 0] == pytest.approx(unit * np.pi / 6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_failure_carries_the_steps_so_far(scheme):
    problem = spring(lambda t: 4 * t if t <= 0.6 else math.nan)
    with pytest.raises(rislab.SolveError, match="not finite") as caught:
        rislab.solve(problem, 1.0, 1e-3, scheme=scheme)
    assert caught.value.solution.t[-1] == pytest.approx(0.6)
    assert caught.value.solution.z[-1, 0] == pytest.approx(1.4, abs=0.01)


def test_a_failed_solve_halves_a_uniform_step():
    """The energy ends at z = 1, which the first guess of a long step overshoots."""
    problem = rislab.ArrayProblem(
        lambda t, z: -np.log(1 - z) - 3 * t * z,
        lambda t, z: 1 / (1 - z) - 3 * t,
        lambda t, z: (1 - z) ** -2.0,
        [0.0],
        rislab.L1(1.0),
    )
    assert rislab.solve(problem, 4.0, tau=2.0).z[-1, 0] == pytest.approx(10 / 11)


@pytest.mark.parametrize(
    ("problem", "settings", "named"),
    [
        (spring(lambda t: t, stiffness=-1.0), {"tol": 1e-3}, "unbounded below"),
        (spring(lambda t: t, stiffness=0.0), {"tol": 1e-3}, "unbounded below"),
        (scalar.problem(), {"tol": 1e-30}, "Raise tol"),
        (scalar.problem(), {"tol": 1e-19, "scheme": "lagged"}, "Raise tol"),
        (scalar.problem(), {"tol": 1e-3, "max_steps": 5}, "max_steps"),
    ],
)
def test_a_run_that_cannot_end_stops_soon(problem, settings, named):
    with pytest.raises(rislab.SolveError, match=named) as caught:
        rislab.solve(problem, 5.0, **settings)
    assert caught.value.solution.steps < 5000


def test_an_old_stiff_hessian_hides_no_force():
    """Beside the stiffness at the start, the load is no more than rounding."""

    def stiffness(t):
        return 1 + 1e20 * np.exp(-100 * t)

    problem = rislab.ArrayProblem(
        lambda t, z: stiffness(t) * (z - 1) ** 2 / 2 - 3 * z,
        lambda t, z: stiffness(t) * (z - 1) - 3,
        lambda t, z: stiffness(t),
        [1.0],
        rislab.L1(1.0),
    )
    assert rislab.solve(problem, 1.0, tau=0.01).z[-1, 0] == pytest.approx(3)
