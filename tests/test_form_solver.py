"""The solver on meshes: ranks, units, PETSc options and errors."""

import gc
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import (
    MPI,
    WORLD,
    double_well,
    free_communicators,
    greatest,
    held_at,
    petsc_options,
    spring_field,
    state_and_time,
    unit_mesh,
)
from support import RISLAB, SCHEMES, assert_same_curve, execute
from ufl import dx, grad, inner

import rislab
from rislab.examples import notched_tension
from rislab.fem import FormProblem
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.solvers.choice import for_whole

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("scheme", "tol"), [("lagged", 1e-2), ("implicit", 1e-4)])
@pytest.mark.parametrize("n", [2, 12], ids=["one_free_unknown", "many"])
def test_all_ranks_together_find_the_curve_of_one(n, scheme, tol):
    runs = [
        rislab.solve(double_well(n, comm)[0], 1.0, tol, scheme=scheme)
        for comm in (MPI.COMM_SELF, WORLD)
    ]
    assert runs[0].dissipated[-1] > 0.1
    assert_same_curve(*runs, atol=1e-6)


def test_more_ranks_than_cells(shared_path):
    problem, z = spring_field(unit_mesh("interval", 1), lambda t: 3 * t)
    rislab.solve(problem, 1.0, 1e-4, out=shared_path, plots=False)
    assert greatest(abs(z.x.array - 2)) < 1e-7


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_unit_of_energy_does_not_matter(scheme):
    runs = {
        unit: rislab.solve(double_well(unit=unit)[0], 1.0, 1e-2 * unit, scheme=scheme)
        for unit in (1.0, 1e9, 1e-9)
    }
    for unit in (1e9, 1e-9):
        assert_same_curve(runs[1.0], runs[unit], energy_scale=unit)


def test_nested_grids_on_a_mesh():
    coarse, fine = rislab.solve_nested(double_well(4)[0], 1.0, [1e-1, 3e-2])
    assert set(coarse.s[coarse.s <= fine.s[-1]]) <= set(fine.s)
    assert coarse.energy[0] == fine.energy[0] == pytest.approx(48)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"ksp_type": "minres", "pc_type": "none"},
        {"pc_type": "gamg"},
    ],
    ids=lambda options: options["pc_type"],
)
def test_other_linear_solvers_find_the_same_curve(options):
    problem = double_well(12)[0]
    default = rislab.solve(problem, 1.0, 1e-2)
    with petsc_options(**options):
        other = rislab.solve(problem, 1.0, 1e-2)
    assert_same_curve(default, other, atol=1e-6)
    assert other.counters["linear_iterations"] != default.counters["linear_iterations"]


@pytest.mark.parametrize(
    ("cell", "n", "expected"),
    [("triangle", 60, "python"), ("triangle", 230, "gamg"), ("hexahedron", 22, "gamg")],
)
def test_the_solver_is_chosen_by_size(cell, n, expected):
    z, _ = state_and_time(unit_mesh(cell, n))
    assert for_whole(Unknowns([z]), "ris_")["pc_type"] == expected


def test_snes_decides_convergence_and_a_failure_halves_the_step():
    problem = double_well()[0]
    with petsc_options(snes_max_it=2):
        hurried = rislab.solve(problem, 1.0, tau=0.1)
    assert hurried.counters["rejected_steps"] > 0
    assert hurried.energy[-1] == pytest.approx(rislab.solve(problem, 1.0, tau=0.1).energy[-1])
    with petsc_options(snes_max_it=0), pytest.raises(rislab.SolveError, match="MAX_IT") as caught:
        rislab.solve(problem, 1.0, tau=0.1, tau_min=1e-4)
    assert caught.value.solution.t[-1] == pytest.approx(0.171, abs=1e-3)


@pytest.mark.parametrize("options", [{"pc_type": "no_such"}, {"snes_type": "ngmres"}])
def test_bad_options_are_refused(options):
    with petsc_options(**options), pytest.raises(rislab.InputError, match="-ris_"):
        rislab.solve(double_well()[0], 1.0, 1e-2)


def test_a_bad_option_for_a_block_is_named_as_it_was_given():
    with petsc_options(further_pc_type="no_such"):
        with pytest.raises(rislab.InputError, match="-ris_further_pc_type"):
            rislab.solve(notched_tension.problem(cells=40), 0.1)


def test_an_error_on_one_rank_reaches_all():
    def load(t):
        return 4 * t / (t < 0.5 or WORLD.rank < WORLD.size - 1)

    problem, _ = spring_field(unit_mesh(n=3), load)
    with pytest.raises(rislab.InputError, match="load failed .*ZeroDivisionError"):
        rislab.solve(problem, 1.0, 1e-3)


def test_a_non_finite_energy_leaves_the_last_good_state():
    problem, z = spring_field(unit_mesh(n=3), lambda t: 4 * t if t <= 0.6 else math.nan)
    with pytest.raises(rislab.SolveError, match="not finite") as caught:
        rislab.solve(problem, 1.0, 1e-3)
    assert caught.value.solution.t[-1] == pytest.approx(0.6)
    assert greatest(abs(z.x.array - 1.4)) < 1e-6


def test_a_table_that_ends_too_early_is_refused_at_once():
    problem, _ = spring_field(unit_mesh(n=3), rislab.LoadHistory([0, 1], [0, 3]))
    with pytest.raises(rislab.InputError, match="covers t = 0 to 1") as caught:
        rislab.solve(problem, 2.0, 1e-3)
    assert caught.value.solution is None


@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 1), ("CR", 1), ("RT", 1)])
def test_unsupported_elements(element):
    domain = unit_mesh(n=3)
    z = fem.Function(fem.functionspace(domain, element))
    with pytest.raises(rislab.InputError, match="unsupported element.*P1"):
        FormProblem(inner(z, z) * dx, z, fem.Constant(domain, 0.0), rislab.L1(1.0))


def test_bad_statements():
    z, t = state_and_time(unit_mesh(n=3))
    space, twin = z.function_space, fem.Function(z.function_space)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    good = {"energy": z**2 * dx, "state": z, "time": t, "dissipation": rislab.L1(1.0)}
    two_fields = {"energy": (z**2 + twin**2) * dx, "equilibrium": [twin]}
    for named, changes in [
        ("not a scalar UFL form", {"energy": z**2}),
        ("not a scalar UFL form", {"energy": z * v * dx}),
        ("does not depend", {"energy": twin**2 * dx}),
        ("no mesh tags", {"energy": z**2 * dx + z * ufl.ds(1)}),
        ("initial state .* not finite", {"energy": ufl.ln(z) * dx}),
        ("time is not", {"time": 0.0}),
        ("loads is not", {"loads": {t: abs}}),
        ("depends on time", {"bcs": [held_at(z, 0, t)]}),
        ("negative", {"dissipation": rislab.L1(lambda x: x[0] - 0.1)}),
        ("space of its own", {**two_fields, "bcs": [held_at(z, 0, 0.0)]}),
        ("outside the bounds", {"bounds": (lambda x: x[0] - 0.9, None)}),
        ("not symmetric", {"metric": (u + u.dx(0)) * v * dx}),
        ("not positive definite", {"metric": inner(grad(u), grad(v)) * dx}),
        ("not positive definite", {"metric": (inner(grad(u), grad(v)) - u * v) * dx}),
        ("metric is not usable", {"metric": "H1"}),
        ("probe 'a' is not usable", {"probes": {"a": z}}),
    ]:
        with pytest.raises(rislab.InputError, match=named):
            rislab.solve(FormProblem(**good | changes), 1.0, 1e-3)


def test_many_runs_leak_no_communicator():
    problem, _ = spring_field(unit_mesh(n=3), lambda t: 3 * t)

    def left():
        gc.collect()
        return free_communicators()

    rislab.solve(problem, 1.0, tau=1.0)
    before = left()
    energies = [rislab.solve(problem, 1.0, tau=1.0).energy[-1] for _ in range(10)]
    np.testing.assert_allclose(energies, -4)
    assert left() == before


@pytest.mark.skipif(WORLD.size > 1, reason="it starts a process of its own")
def test_petsc_reports_no_divergence_in_a_sound_run(tmp_path):
    """The estimate of a step's error ends SNES after one iteration."""
    words = "run", "double-well", "--cells", 6, "--rtol", 1e-2, "--no-plots"
    log = execute(*RISLAB, *words, "-ris_snes_converged_reason", cwd=tmp_path).stdout
    assert "CONVERGED_ITS" in log
    assert "DIVERGED" not in log
