"""Algorithms 1 and 2: the grids in s."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import spring

import rislab
from rislab.examples import scalar


def assert_nested(levels):
    for coarse, fine in itertools.combinations(levels, 2):
        assert set(coarse.s[coarse.s <= fine.s[-1]]) <= set(fine.s)
    for level in levels:
        assert np.diff(level.s).min() > 1e-7
        np.testing.assert_allclose(np.diff(level.s), level.tau[1:], rtol=1e-8)


@pytest.mark.long
def test_levels_contain_all_earlier_points():
    tols = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
    levels = rislab.solve_nested(scalar.problem(), 5.0, tols)
    assert_nested(levels)
    for tol, level in zip(tols, levels, strict=True):
        assert max(level.I1.max(), level.I2.max()) < tol
        # Landing on old points must not keep the steps short.
        alone = rislab.solve(scalar.problem(), 5.0, tol, scheme="lagged")
        assert level.steps < 1.7 * alone.steps


@pytest.mark.slow
@settings(max_examples=10)
@given(t_end=st.floats(2.5, 6), tau0=st.sampled_from([0.1, 0.3, 0.07, 1 / 3]))
def test_no_slivers_whatever_the_first_step(t_end, tau0):
    levels = rislab.solve_nested(scalar.problem(), t_end, [1e-1, 2e-2, 3e-3], tau0=tau0)
    for coarse, fine in itertools.combinations(levels, 2):
        assert set(coarse.s[coarse.s <= fine.s[-1]]) <= set(fine.s)
    assert all(np.diff(level.s).min() > 1e-13 for level in levels)


def test_levels_land_on_corners_too():
    load = rislab.LoadHistory([0, 0.3, 1.1, 2], [0, 2, -2, 0])
    levels = rislab.solve_nested(spring(load, corners=load.corners), 2.0, [1e-1, 1e-2, 1e-3])
    assert_nested(levels)
    assert all(set(load.corners) <= set(level.t) for level in levels)


def test_algorithm_1_doubles_exactly_when_both_residuals_are_below_half():
    run = rislab.solve(scalar.problem(), 5.0, 1e-3, scheme="lagged", tau_max=100.0)
    exponents = np.log2(run.tau[1:-1] / 0.1)
    assert np.all(exponents == exponents.round())
    doubled = np.maximum(run.I1, run.I2)[1:-2] < 0.5e-3
    halvings = doubled - np.diff(exponents)
    assert halvings.min() == 0
    assert halvings.sum() == pytest.approx(run.counters["rejected_steps"], abs=2)


@pytest.mark.parametrize("tols", [[], [1e-3, 1e-2], [1e-2, 1e-2], 1e-2, [1e-2, -1]])
def test_tolerances_must_fall(tols):
    with pytest.raises(rislab.InputError, match="tol"):
        rislab.solve_nested(scalar.problem(), 5.0, tols)
