"""The demos at their quick settings. tests/test_results.py runs the README's."""

import re

import numpy as np
import pytest
import pyvista
from support import ROOT, execute

import rislab

pytestmark = pytest.mark.long


def demo(name, folder):
    execute("python", ROOT / "demos" / f"{name}.py", "--quick", "--out", folder)
    return folder


@pytest.mark.parametrize(
    ("name", "t"), [("scalar", 2), ("damage_bar", 0.194), ("notched_tension", 6)]
)
def test_demos_with_one_jump(name, t, tmp_path):
    (jump,) = rislab.load(demo(name, tmp_path)).jumps
    assert jump.t == pytest.approx(t, rel=0.06)


def test_nested_grids(tmp_path):
    demo("nested_grids", tmp_path)
    coarse, fine = (rislab.load(tmp_path / f"level-{number}") for number in (1, 2))
    assert set(coarse.s[:-1]) < set(fine.s)
    assert (tmp_path / "grids.png").exists()


@pytest.mark.slow
def test_paper_figures(tmp_path):
    assert len(list(demo("paper_figures", tmp_path).glob("figure_*.png"))) == 5


def test_the_area_of_the_hysteresis_loop_is_the_energy_lost(tmp_path):
    run = rislab.load(demo("hysteresis", tmp_path))
    cycle = run.t >= 1
    field, response = run.probes["field"][cycle], run.probes["response"][cycle]
    lost = (run.dissipated + run.viscous - np.cumsum(run.I2))[cycle]
    assert response[-1] == pytest.approx(response[0])
    assert np.trapezoid(field, response) == pytest.approx(lost[-1] - lost[0], rel=1e-3)


@pytest.mark.slow
def test_the_inclusion_changes_phase_first(tmp_path):
    run = rislab.load(demo("inclusion_3d", tmp_path))
    # A delay δ costs I1 = 2δ² √volume, so the tolerance 1e-3 allows 0.04.
    assert 0 <= run.jumps[0].t - (1 + 0.5) / 4 < 0.04
    after = run.at(t=0.45).probes
    assert after["in the inclusion"] > 0.05 > after["in the matrix"]
    assert run.probes["in the matrix"][-1] > 0.8


@pytest.mark.slow
def test_the_quenched_slab_has_a_row_of_cracks(tmp_path):
    run = rislab.load(demo("quenched_slab", tmp_path))
    reader = pyvista.get_reader(tmp_path / "fields.pvd")

    def face(s):
        reader.set_active_time_value(s)
        grid = reader.read()[0]
        on_face = np.flatnonzero(abs(grid.points[:, 1]) < 1e-12)
        return grid["z"][on_face[grid.points[on_face, 0].argsort()]]

    before = max(s for s in reader.time_values if s <= run.bifurcations[0].s)
    assert np.ptp(face(before)) < 1e-6 < face(before).min()
    cracked = np.pad(face(run.s[-1]) > 0.95, 1)
    assert np.count_nonzero(np.diff(cracked)) // 2 >= 3


def test_the_cylinder_flows_at_its_limit_pressure(tmp_path):
    run = rislab.load(demo("thick_cylinder", tmp_path))
    assert run.t[-1] == pytest.approx(2 / np.sqrt(3) * 250 * np.log(1.3), rel=0.01)


def test_the_plate_yields_and_never_jumps(tmp_path):
    run = rislab.load(demo("perforated_plate", tmp_path))
    assert not run.jumps
    assert run.dissipated[-1] > 0
    assert run.energy[-1] - run.energy[0] + run.dissipated[-1] == pytest.approx(
        run.work[-1], abs=1e-3 * run.dissipated[-1]
    )


def newton_iterations(run):
    return run.counters["newton_iterations"] / run.counters["increments"]


def test_the_vertical_cut_fails_at_its_stability_number(tmp_path):
    run = rislab.load(demo("slope", tmp_path))
    assert 6.69 < run.t[-1] < 6.69 * 1.05  # on a ninth of the demo's cells
    assert newton_iterations(run) < 6


@pytest.mark.slow
def test_on_the_full_mesh_the_cut_is_within_three_percent(tmp_path):
    execute("python", ROOT / "demos" / "slope.py", "--out", tmp_path)
    assert rislab.load(tmp_path).t[-1] == pytest.approx(6.69, rel=0.03)


def test_a_perfect_bar_necks_soon_after_its_peak(tmp_path):
    run = rislab.load(demo("necking", tmp_path))
    force, strain = run.probes["force"], run.fields()["equivalent_plastic_strain"]
    assert force.max() == pytest.approx(79.5e3, rel=0.01)
    # What lies outside the neck stops flowing as that forms.
    assert 0.122 < strain.min() < 1.2 * 0.122 < strain.max() / 2
    assert newton_iterations(run) < 6


@pytest.mark.slow
def test_on_the_full_mesh_the_neck_is_marked_as_a_bifurcation(tmp_path):
    execute("python", ROOT / "demos" / "necking.py", "--out", tmp_path)
    run = rislab.load(tmp_path)
    assert 1 < run.bifurcations[0].t / run.t[run.probes["force"].argmax()] < 1.2


def test_each_cycle_lengthens_the_bar_by_less(tmp_path):
    run = rislab.load(demo("ratcheting", tmp_path))
    first, second = np.diff(run.at(t=np.arange(0.5, 3)).probes["displacement"])
    assert first > second > 0
    assert abs(run.balance_gap[-1]) < 0.01 * run.dissipated[-1]
    assert newton_iterations(run) < 6


@pytest.mark.slow
def test_the_fit_comes_down_to_the_noise(tmp_path):
    said = execute("python", ROOT / "demos" / "chaboche_fit.py", "--quick", "--out", tmp_path)
    errors = [float(each) for each in re.findall(r"Mean error: (\S+)", said.stdout)]
    assert min(errors) < 3.5 < errors[0] / 3


def test_half_of_the_pull_out_stays(tmp_path):
    moved = rislab.load(demo("pull_out", tmp_path)).probes["displacement"]
    assert moved.max() == pytest.approx(3e5**2 / (2 * 210e9 * 2e-3 * 4e5), rel=0.01)
    assert moved[-1] == pytest.approx(moved.max() / 2, rel=0.01)


def test_equal_cycles_break_the_specimen(tmp_path):
    run = rislab.load(demo("fatigue_crack", tmp_path))
    assert 3 < run.t[-1] < 40
    peaks = [run.at(t=t).probes["force"] for t in np.arange(0.5, run.t[-1])]
    assert np.all(np.diff(peaks) <= 1e-6 * peaks[0])
    assert peaks[-1] < peaks[0] / 2


@pytest.mark.slow
def test_a_crack_speeds_up_through_a_million_cycles(tmp_path):
    table = rislab.load(demo("fatigue_life", tmp_path)).cycles()
    assert table["cycle"][-1] > 1e5 > 1000 * len(table["cycle"])
    reached = np.interp([0.2, 0.3, 0.4, 0.5], table["growth max"], table["cycle"])
    assert np.all(np.diff(reached, 2) < 0)
    assert (tmp_path / "paris.png").exists()


def broken_nodes(folder):
    reader = pyvista.get_reader(folder / "fields.pvd")
    reader.set_active_time_value(reader.time_values[-1])
    grid = reader.read()[0]
    return grid.points[grid["z"] > 0.9].T


@pytest.mark.slow
def test_the_shear_crack_curves_to_the_lower_right(tmp_path):
    run = rislab.load(demo("notched_shear", tmp_path))
    # Cells of 0.7 ℓ make the specimen a little too strong.
    assert 0.4947 < run.probes["force"].max() < 0.4947 * 1.12
    x, y, _ = broken_nodes(tmp_path)
    assert y.max() < 0.55
    assert y.min() < 0.15
    assert x[y < 0.3].min() > 0.55


@pytest.mark.slow
def test_the_panel_cracks_from_its_corner_near_the_measured_load(tmp_path):
    run = rislab.load(demo("l_panel", tmp_path))
    assert run.probes["force"].max() == pytest.approx(7200, rel=0.15)
    x, y, _ = broken_nodes(tmp_path)
    assert x.min() < 200 < x.max() < 280
    assert abs(y - 250).max() < 60  # ℓ is 44


@pytest.mark.slow
def test_the_slanted_crack_twists(tmp_path):
    run = rislab.load(demo("twisting_crack", tmp_path))
    assert run.probes["force"][-1] < 0.01 * run.probes["force"].max()
    assert all(jump.t > 1 for jump in run.jumps)
    x, y, z = broken_nodes(tmp_path)
    near, far = (np.polyfit(z[part], y[part], 1)[0] for part in (x < 0.3, x > 0.8))
    assert abs(far) < near / 2


def test_the_fault_jumps_at_the_length_of_uenishi_and_rice(tmp_path):
    run = rislab.load(demo("earthquake", tmp_path))
    (quake,) = run.jumps
    before, after = (run.at(s=s).probes for s in (quake.s_start, quake.s_end))
    assert before["slipping length"] == pytest.approx(1.158, rel=0.03)  # a cell is 3.3% of it
    assert after["slip"] > 50 * before["slip"]


@pytest.mark.slow
def test_the_ball_leaves_a_dent_at_about_thrice_the_yield_stress(tmp_path):
    run = rislab.load(demo("indentation", tmp_path))
    force, depth = run.probes["force"], run.probes["displacement"]
    assert 2.3 < force.max() / (2 * np.pi * 5 * 0.02) / 400 < 3.2
    assert 0.7 < depth[force > 0][-1] / 0.02 < 0.9


@pytest.mark.slow
def test_the_crack_of_the_fibre_cell_crosses_its_faces(tmp_path):
    run = rislab.load(demo("fibre_cell", tmp_path))
    frame, stress = run.fields(), run.probes["mean stress"]
    assert stress[-1] < 0.05 * stress.max()
    assert min(frame["damage"][abs(frame.points[:, 1] - y) < 1e-9].max() for y in (0, 20)) > 0.99
