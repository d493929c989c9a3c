"""The results folder, and the programs that open it."""

import csv
import os
import shutil
import subprocess

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from fem_support import WORLD, double_well, state_and_time, unit_mesh
from PIL import Image, ImageSequence
from support import RISLAB, ROOT, execute, frame_lengths, spring, summary

import rislab
from rislab.examples import scalar
from rislab.fem import FormProblem


@pytest.fixture(scope="module")
def readme_run(tmp_path_factory):
    """The README's demo, with the paper's scheme, which takes many steps."""
    folder = tmp_path_factory.mktemp("readme") / "a <b> & c"
    demo = ROOT / "demos" / "double_well.py"
    result = execute(
        "python", demo, "--quick", "--paper", "--out", folder, "-ris_snes_monitor", ranks=2
    )
    return folder, result


@pytest.mark.exclusive
def test_the_table_and_the_summary(readme_run):
    folder, _ = readme_run
    header = (folder / "steps.csv").read_text().splitlines()[0]
    assert header.startswith("k,s,t,tau,I1,I2,multiplier,energy,dissipated,regime")
    run, recorded = rislab.load(folder), summary(folder)
    assert (recorded["status"], recorded["format_version"], recorded["ranks"]) == ("finished", 8, 2)
    assert (recorded["steps"], recorded["residual_sum"]) == (run.steps, run.residual_sum)
    assert recorded["jumps"] == [run.jumps[0]._asdict()]
    for name in ("time", "step_sizes", "residuals", "energy"):
        assert np.asarray(Image.open(folder / f"{name}.png")).std() > 5


@pytest.mark.exclusive
def test_a_log_gets_plain_lines_and_snes_monitors_each_iteration(readme_run):
    folder, result = readme_run
    assert "\r" not in result.stderr
    assert 5 < result.stderr.count("%  step") < 15
    norms = [line.split() for line in result.stdout.splitlines() if "SNES Function norm" in line]
    iterations = sum(words[0] != "0" for words in norms)
    assert iterations == summary(folder)["counters"]["newton_iterations"] > 0


@pytest.mark.exclusive
def test_pyvista_reads_the_right_values(readme_run):
    folder, _ = readme_run
    run, reader = rislab.load(folder), pyvista.get_reader(folder / "fields.pvd")
    (jump,) = run.jumps
    assert {0.0, jump.s_start, jump.s_end, run.s[-1]} <= set(reader.time_values)
    assert sum(jump.s_start < s < jump.s_end for s in reader.time_values) >= 8
    assert len(reader.time_values) < run.steps / 2
    for s in (0.0, jump.s_end, run.s[-1]):
        reader.set_active_time_value(s)
        grid, point = reader.read()[0], run.at(s=s)
        assert (grid.n_cells, grid.field_data["t"][0]) == (3200, point.t)
        # The state only falls, so its integral is what it has dissipated.
        assert grid.integrate_data()["z"][0] == pytest.approx(-point.dissipated, abs=1e-3)
        np.testing.assert_array_equal(grid["active"], grid["z"] < 0)


PARAVIEW_SCRIPT = """
import sys
from paraview import servermanager, simple
reader = simple.OpenDataFile(sys.argv[1])
total = simple.IntegrateVariables(Input=reader)
total.UpdatePipeline(reader.TimestepValues[-1])
integral = servermanager.Fetch(total).GetPointData().GetArray("z").GetValue(0)
t = reader.FieldData["t"].GetRange()[0]
print(len(reader.TimestepValues), t, integral, *reader.PointData["z"].GetRange())
"""


def in_paraview(script, folder, home):
    """The words that it prints."""
    environment = {"PATH": "/usr/bin:/bin", "HOME": str(home)}  # with Debian's own Python
    if not shutil.which("pvpython", path=environment["PATH"]) and "CI" not in os.environ:
        pytest.skip("ParaView is not installed")
    (path := home / "read.py").write_text(script)
    return execute("pvpython", path, folder / "fields.pvd", env=environment).stdout.split()


@pytest.mark.exclusive
def test_paraview_reads_the_right_values(readme_run, tmp_path):
    folder, _ = readme_run
    count, t, integral, least, most = map(
        float, in_paraview(PARAVIEW_SCRIPT, folder, tmp_path)[-5:]
    )
    assert (count, t, most) == (len(frame_lengths(folder)), 1.0, 0.0)
    assert integral == pytest.approx(-rislab.load(folder).dissipated[-1], abs=1e-3)
    assert least == pytest.approx(-1.3332, abs=0.01)


STRESS_SCRIPT = """
import sys
from paraview import servermanager, simple
reader = simple.OpenDataFile(sys.argv[1])
reader.UpdatePipeline(reader.TimestepValues[-1])
values = servermanager.Fetch(reader).GetCellData().GetArray("von_mises")
print(*(values.GetValue(k) for k in range(values.GetNumberOfValues())))
"""


@pytest.mark.exclusive
def test_paraview_reads_the_plates_von_mises_stress(tmp_path):
    """tests/test_plasticity.py compares the same array with return mapping."""
    folder, words = tmp_path / "plate", ("perforated-plate", "--cells", 3, "--rtol", 0.03)
    execute(*RISLAB, "run", *words, "--no-plots", "--out", folder, ranks=2)
    stored = rislab.load(folder).fields()["von_mises"]
    shown = in_paraview(STRESS_SCRIPT, folder, tmp_path)[-len(stored) :]
    assert stored.min() > 100
    np.testing.assert_array_equal(np.array(shown, dtype=float), stored)


def middle_of_picture(degree, folder, *flags):
    """Of a state that is uniform but for rounding, beside a field of that degree."""
    z, t = state_and_time(grid := unit_mesh(n=3))
    u = fem.Function(fem.functionspace(grid, ("Lagrange", degree)))
    energy = ((z - 3 * t) ** 2 + (u - z) ** 2 + ufl.grad(z) ** 2) * ufl.dx
    rislab.solve(FormProblem(energy, z, t, rislab.L1(1.0), equilibrium=[u]), 1.0, out=folder)
    result = execute(*RISLAB, "plot", folder, *flags, check=False)
    if "install OSMesa" in result.stderr and "CI" not in os.environ:
        pytest.skip("there is no OSMesa")
    with Image.open(folder / "field.png") as picture:
        return np.array(picture.convert("L"), dtype=float)[100:500, 150:550]


@pytest.mark.exclusive
def test_plot_shows_no_rounding_and_only_the_cells_that_there_are(tmp_path):
    plain = middle_of_picture(1, tmp_path / "plain")
    assert np.ptp(plain) <= 2
    linear, quadratic = (
        np.mean(abs(middle_of_picture(k, tmp_path / str(k), "--show-mesh") - plain) > 5)
        for k in (1, 2)
    )
    assert linear > 0.005
    assert quadratic == pytest.approx(linear, rel=0.2)


@pytest.mark.exclusive
def test_plot_draws_the_field_and_an_animation_without_a_display(tmp_path):
    rislab.solve(double_well()[0], 1.0, 1e-1, out=tmp_path, plots=False)
    environment = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    result = execute(*RISLAB, "plot", tmp_path, "--animate", env=environment, check=False)
    assert (tmp_path / "energy.png").exists()
    if "install OSMesa" in result.stderr and "CI" not in os.environ:
        pytest.skip("there is no OpenGL")
    assert result.returncode == 0, result.stderr
    # Frames that look alike are merged, and shown for as much longer.
    frames = ImageSequence.Iterator(Image.open(tmp_path / "field.gif"))
    assert sum(frame.info["duration"] for frame in frames) == 100 * len(frame_lengths(tmp_path))
    last = np.asarray(Image.open(tmp_path / "field.png"))
    assert np.mean(last.min(axis=2) < 250) > 0.5  # the body fills its axes, also in a later frame


@pytest.mark.exclusive
@pytest.mark.parametrize("sides", [[1e-6], [1e-6, 2e-8], [1e-6, 1e-6, 1e-6]], ids=len)
def test_a_hidden_spot_shows_in_any_body_and_unit(sides, tmp_path):
    axes, corners = len(sides), [[0] * len(sides), sides]
    make = mesh.create_rectangle if axes == 2 else mesh.create_box
    body = (
        mesh.create_interval(WORLD, 8, [0, 1e-6]) if axes == 1 else make(WORLD, corners, [8] * axes)
    )
    z, t = state_and_time(body)
    z.name = "$a <name>"
    z.interpolate(lambda x: np.all(abs(x[:axes].T / sides - 0.5) < 0.3, axis=1))
    rislab.solve(FormProblem(z**2 * ufl.dx, z, t, rislab.L1(9.0)), 1.0, out=tmp_path, plots=False)
    assert summary(tmp_path)["state"] == z.name
    result = execute(*RISLAB, "plot", tmp_path, "--show-mesh", check=False)
    if "install OSMesa" in result.stderr and "CI" not in os.environ:
        pytest.skip("there is no OpenGL")
    assert result.returncode == 0, result.stderr
    colourful = np.ptp(np.asarray(Image.open(tmp_path / "field.png")), axis=2) > 60
    assert colourful.mean() > [0.003, 0.25, 0.06][axes - 1]


def test_a_terminal_gets_a_bar(tmp_path):
    reader, writer = os.openpty()
    subprocess.run([*RISLAB, "run", "scalar", "--out", tmp_path], stderr=writer, check=True)
    assert "100% |" in os.read(reader, 100_000).decode()


def test_frame_spacing(tmp_path):
    problem = double_well()[0]
    for spacing in (0, np.inf):
        folder = tmp_path / str(spacing)
        run = rislab.solve(problem, 1.0, 1e-2, out=folder, frame_spacing=spacing, plots=False)
        kept = run.s.tolist() if spacing == 0 else [0, *run.jumps[0][1:], run.s[-1]]
        assert frame_lengths(folder) == kept


def test_the_table_keeps_full_precision(tmp_path):
    run = rislab.solve(scalar.problem(), 5.0, 1e-4, out=tmp_path, plots=False)
    loaded = rislab.load(tmp_path)
    for name, value in vars(run).items():
        np.testing.assert_equal(getattr(loaded, name), value)


def test_names_stay_text(tmp_path):
    name = 'a, "b" <c> & $\\frac$ é'
    z, t = state_and_time(unit_mesh(n=2))
    u = fem.Function(z.function_space, name=name)
    energy = (z**2 + (u - t) ** 2) * ufl.dx
    problem = FormProblem(energy, z, t, rislab.L1(1.0), equilibrium=[u], probes={name: u * ufl.dx})
    rislab.solve(problem, 1.0, tau=0.5, out=tmp_path, load_spacing=1.0)
    with (tmp_path / "steps.csv").open(newline="", encoding="utf-8") as file:
        assert [float(row[name]) for row in csv.DictReader(file)] == pytest.approx([0, 0.5, 1])
    assert pyvista.read(tmp_path / "fields" / "00000002-0.vtu")[name] == pytest.approx(1)


def test_results_are_overwritten_only_on_request(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    rislab.solve_nested(scalar.problem(), 5.0, [1e-1, 1e-2], out=tmp_path, plots=False)
    before = (tmp_path / "level-2" / "steps.csv").read_bytes()
    with pytest.raises(rislab.OutputError, match="holds results already"):
        rislab.solve(scalar.problem(), 5.0, 1e-2, out=tmp_path)
    assert (tmp_path / "level-2" / "steps.csv").read_bytes() == before
    rislab.solve(scalar.problem(), 5.0, 1e-2, out=tmp_path, overwrite=True, plots=False)
    assert not (tmp_path / "level-2").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_two_runs_cannot_share_a_folder(tmp_path):
    def second_run(t, z):
        return rislab.solve(scalar.problem(), 5.0, 1e-2, out=tmp_path, overwrite=True).steps

    with pytest.raises(rislab.OutputError, match="Another process"):
        rislab.solve(spring(abs, probes={"p": second_run}), 1.0, 1e-2, out=tmp_path)


def test_a_failed_run_keeps_its_steps_on_disk(tmp_path):
    with pytest.raises(rislab.SolveError) as caught:
        rislab.solve(spring(lambda t: t if t < 0.5 else np.nan), 1.0, 1e-3, out=tmp_path)
    assert (summary(tmp_path)["status"], summary(tmp_path)["message"]) == (
        "failed",
        str(caught.value),
    )
    np.testing.assert_array_equal(rislab.load(tmp_path).s, caught.value.solution.s)
