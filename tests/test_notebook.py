"""What a user sees in a notebook."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import double_well, positions, state_and_time, unit_mesh
from matplotlib.figure import Figure
from support import ROOT, spring

import rislab
from rislab.examples import notched_shear, scalar
from rislab.fem import FormProblem
from rislab.fracture import at1, initial_crack
from rislab.output import charts


@pytest.mark.long
def test_the_notebook_runs_in_a_real_kernel(tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(ROOT / "demos" / "notebook.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    shown = [each["data"] for each in outputs if "data" in each]
    assert "<AdaptiveProblem: down to" in shown[0]["text/plain"]
    assert "<th>jumps</th>" in shown[1]["text/html"]
    assert "data:image/png" in shown[1]["text/html"]
    assert sum("image/png" in each for each in shown) == 2
    assert not [each for each in outputs if "Warning" in each.get("text", "")]


def test_the_summary_the_table_and_arrays_of_places():
    name = "<b>load</b> & $x^$"
    run = rislab.solve(
        spring(lambda t: 2 * t, probes={name: lambda t, z: 2 * t, "nodes": lambda t, z: 7}), 2.0
    )
    assert "&lt;b&gt;load" in run._repr_html_()
    table = run.table()
    assert {len(each) for each in table.values()} == {run.steps + 1}
    assert (table["nodes"][0], table["nodes_"][0], table["regime"][-1]) == (7, 0, "slip")

    times = np.array([[0, 0.25], [1.25, 2]])
    sample = run.at(t=times)
    np.testing.assert_allclose(sample.z[..., 0], np.maximum(2 * times - 1, 0), atol=1e-6)
    np.testing.assert_allclose(sample.probes[name], 2 * times)
    assert type(run.at(s=1).t) is float
    with pytest.raises(rislab.InputError, match="t = 3.0 is off the curve"):
        run.at(t=[1, 3])
    with pytest.raises(rislab.InputError, match="no chart 'heat'. Choose from .'time'"):
        run.plot("heat", Figure().add_subplot())


@pytest.mark.parametrize("metric", [1e-16, 1.0, 1e16])
def test_charts_show_a_jump_in_any_units_and_legends_cover_nothing(metric):
    parts = scalar.energy, scalar.gradient, scalar.hessian, [-2.0], rislab.L1(1.0)
    run = rislab.solve(rislab.ArrayProblem(*parts, metric=metric), 5.0)
    for chart in ("energy", "residuals", "step_sizes", "time"):
        axes = run.plot(chart, Figure().add_subplot())
        charts.image_of(axes.figure)
        assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
    (jump,) = (line.get_xdata() for line in axes.lines if line.get_label() == "jump")
    assert 0.2 < (np.nanmax(jump) - np.nanmin(jump)) / np.ptp(axes.get_xlim()) < 0.8


def test_a_stored_result_gives_its_fields(tmp_path):
    pytest.importorskip("pyvista")
    rislab.solve(double_well()[0], 1.0, 1e-1, out=tmp_path, plots=False)
    run = rislab.load(tmp_path)
    for k in run.frames:
        grid = run.fields(s=run.s[k])
        assert grid.integrate_data()["z"][0] == pytest.approx(-run.dissipated[k], abs=1e-3)
    (jump,) = run.jumps
    np.testing.assert_array_equal(run.fields(t=jump.t)["z"], run.fields(s=jump.s_end)["z"])
    assert run.fields().field_data["t"][0] == 1
    with pytest.raises(rislab.InputError, match="No frame .* nearest is at t = 1.0"):
        run.fields(t=0.999)
    with pytest.raises(rislab.InputError, match="stored no fields"):
        rislab.solve(scalar.problem(), 1.0).fields()


@pytest.mark.parallel
def test_problems_describe_themselves():
    assert repr(scalar.problem()) == "<ArrayProblem: z in R^1, with L1; probes []>"
    assert repr(notched_shear.problem(cells=2)) == (
        "<FormProblem: 30 unknowns on 8 triangle cells; states ['damage']; in equilibrium ['u']; "
        "probes ['displacement', 'force']>"
    )


@pytest.mark.parallel
def test_a_cell_that_is_run_twice_warns():
    z, t = state_and_time(unit_mesh(n=3))
    x = positions(z)[0]

    def problem():
        push = 3 * t * ufl.SpatialCoordinate(z.function_space.mesh)[0]
        return FormProblem((z**2 / 2 - push * z) * ufl.dx, z, t, rislab.L1(1.0))

    with warnings.catch_warnings(action="error"):
        first, second = problem(), problem()
        rislab.solve(first, 0.1)  # which moves nothing
        problem()
        for _ in range(2):
            rislab.solve(first, 1.0)
    with pytest.warns(UserWarning, match="end of an earlier run") as caught:
        rislab.solve(second, 2.0)
        rislab.solve(problem(), 3.0)
    assert [each.filename for each in caught] == [__file__] * 2
    z.x.array[:] = 0 * x
    with warnings.catch_warnings(action="error"):
        rislab.solve(problem(), 1.0)


@pytest.mark.parallel
@pytest.mark.filterwarnings("error::UserWarning")
def test_an_initial_crack_is_no_earlier_run():
    alpha, t = state_and_time(unit_mesh(n=6))
    u = fem.Function(fem.functionspace(alpha.function_space.mesh, ("P", 1, (2,))))
    density, dissipation = at1(u, alpha, E=1.0, nu=0.3, Gc=1.0, ell=0.3)
    for height in (0.2, 0.8):
        initial_crack(alpha, [(0, height), (0.5, height)], density * ufl.dx, dissipation)
    assert "states" in repr(FormProblem(density * ufl.dx, alpha, t, dissipation, equilibrium=[u]))
