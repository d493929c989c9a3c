"""The controller, the estimate and the events, each by itself."""

import math
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, spring, summary

import rislab
from rislab.examples import scalar
from rislab.increment.solver import Increment, Solver
from rislab.output.checkpoint import FORMAT_VERSION
from rislab.stepping import control, error, events
from rislab.stepping.course import Course, Cycling, Lap
from rislab.system.constants import MAX_GROWTH, MAX_SHRINKAGE, SAFETY
from rislab.system.curve import QUARTERS
from rislab.system.stable_sets import Ball

RUNG = 2 ** (1 / 16)  # by which a factor may be rounded


@given(st.floats(0.05, 1))
def test_the_next_step_would_have_a_safe_error(ratio):
    factor = control.after_acceptance(3.0, ratio, passed_before=0.0, was_retried=False)
    assert SAFETY / RUNG <= factor * math.sqrt(ratio) <= SAFETY * RUNG


def test_growth_is_capped_and_waits_after_a_failure():
    assert control.after_acceptance(1.0, 0.0, 0.0, was_retried=False) == MAX_GROWTH
    assert control.after_acceptance(1.0, 0.0, 0.0, was_retried=True) == 1


def test_sizes_that_have_fallen_are_expected_to_fall_again():
    steady, falling, rising = (
        control.after_acceptance(1.0, 0.25, before, False) for before in (2.0, 3.0, 1.0)
    )
    assert falling == pytest.approx(steady * 2 / 3, rel=0.1)
    assert rising == steady


@given(st.floats(1, math.inf))
def test_a_rejection_shortens_within_limits(ratio):
    assert 1 / MAX_SHRINKAGE <= control.after_rejection(ratio) <= 1 / 2


def test_rounding_does_not_steer_the_size():
    ratios = np.linspace(0.1, 1, 50)
    plain, shaken = (
        [control.after_acceptance(1, r * k, 0, False) for r in ratios] for k in (1, 1 + 1e-7)
    )
    assert plain == shaken


SHARES = np.array([0, 1 / 8, *QUARTERS, 7 / 8, 1])


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_a_polynomial_has_no_misfit_and_its_own_bulges(degree):
    misfit, bulges, _ = error.interpolate(SHARES, (3 + SHARES**degree)[:, None])
    assert misfit == pytest.approx(0, abs=1e-13)
    assert bulges[0] == pytest.approx(np.array(QUARTERS) ** degree - QUARTERS, abs=1e-14)


@given(st.floats(0.01, 0.99))
def test_a_kink_cannot_pass_for_smooth(place):
    _, misfit = error.interpolate(SHARES, np.column_stack([SHARES, abs(SHARES - place)])).misfits
    height = 2 * place * (1 - place)
    assert height / 4 <= misfit <= height * (1 + 1e-12)


def test_a_peak_is_found_where_it_matters():
    values = -((SHARES - 0.3) ** 2)[:, None]
    ends, bulges = values[[0, -1]], error.interpolate(SHARES, values).bulges
    assert error.peak_of(ends, bulges, np.array([0.08])) == pytest.approx(0.3, abs=0.01)
    assert error.peak_of(ends, bulges, np.array([0.1])) is None


@pytest.mark.parametrize(
    ("excess", "most"),
    [(lambda t: t - 0.3, 5), (lambda t: t**2 - 0.09, 13), (lambda t: np.sign(t - 0.3), 44)],
    ids=["ramp", "parabola", "step"],
)
def test_an_event_is_bracketed_in_few_tries(excess, most):
    tries = []

    def sign(t):
        tries.append(t)
        return excess(t) > 0, excess(t)

    assert 0.3 - 1e-6 <= events.last_before(sign, 0.0, 1.0, 1e-6) <= 0.3
    assert len(tries) <= most


@pytest.mark.parametrize(
    ("stiffness", "jumps"), [(1.0, False), (1e-5, False), (0.0, True), (-1e-3, True)]
)
def test_a_soft_spring_slips_and_one_without_stiffness_jumps(stiffness, jumps):
    with spring(lambda t: 1.01, stiffness)._open() as model:
        solver = Solver(model)
        increment = Increment(solver, solver.point(0.0, model.initial))
        found = events.slip(increment, 1e-3, (None, False)).found
    assert (found.multiplier > 0) == jumps
    assert found.v == pytest.approx(1e-3 if jumps else 0.01 / stiffness)


@given(st.integers(0, 1000))
def test_a_stable_set_has_the_derivatives_and_the_projection_of_its_dissipation(seed):
    random = np.random.default_rng(seed)
    ball, (moves, forces, change) = Ball(random.uniform(0.5, 2, 4)), random.normal(size=(3, 4, 3))
    slope = (ball.resistance(moves + 1e-6 * change) - ball.resistance(moves - 1e-6 * change)) / 2e-6
    assert slope == pytest.approx(np.einsum("nij,nj->ni", ball.curvature(moves), change), abs=1e-5)
    assert ball.margin(ball.resistance(moves)) == pytest.approx(0, abs=1e-12)
    excess, outside = ball.excess(forces), ball.margin(forces) > 0
    assert not excess[~outside].any()
    assert (forces - excess)[outside] == pytest.approx(ball.resistance(excess)[outside])


def test_the_checkpoints_record_is_that_of_its_format():
    """A change to these names needs a new version, and a migration."""
    names = (
        "size phase radius early late failures duration speed is_smooth passing_size on_saddle "
        "extent on_sphere longest state_range lows highs size_before_jump jumping frozen_length "
        "last_length gap turnover dissipated released rejections cycle_range cycling"
    )
    of_cycles = (
        "done time lap last rated baseline alike ranges swings awake size passing_size damping "
        "disturbance event failures pause path dissipated released in_jumps jumps"
    )
    stored = [each.name for record in (Course, Cycling, Lap) for each in fields(record)]
    assert (FORMAT_VERSION, sorted(stored)) == (8, sorted(f"{names} {of_cycles}".split()))
    manual = (ROOT / "docs" / "formats.md").read_text()
    assert [name for name in names.split() if f"`{name}`" not in manual] == []


def test_each_attempt_is_logged_and_each_rejection_counted(caplog, tmp_path):
    with caplog.at_level("DEBUG", logger="rislab"):
        run = rislab.solve(scalar.problem(), 5.0, out=tmp_path, plots=False)
    rejected = [line for line in caplog.messages if "rejected" in line]
    assert len(caplog.messages) == run.steps + len(rejected)
    causes = summary(tmp_path)["rejections"]
    assert causes == {cause: sum(f"({cause})" in line for line in rejected) for cause in causes}
    assert sum(causes.values()) == len(rejected) == run.counters["rejected_steps"] > 0
