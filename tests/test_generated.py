"""Generated problems against their references, and the references against closed forms.

`benchmarks/generated.py --family NAME --seeds SEED` repeats a case that fails here.
"""

import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from generated import draws, models
from generated.comparison import DENSE, Reading, balance_faults, compare
from generated.conditioning import OWN_ERROR, robust_curve
from generated.draws import Draw, Polyline, Wave
from generated.families import FAMILIES, check, family_of, generate
from generated.materials import LAWS
from generated.reference import Unresolved, trace
from scipy.optimize import brentq

from rislab.fem.solvers import choice

RTOL = 1e-3
FINE = OWN_ERROR * RTOL


def case(name, seed, *marks):
    on_ranks = [pytest.mark.parallel] * (FAMILIES[name].on_mesh and seed % 2 == 0)
    return pytest.param(name, seed, marks=[*marks, *on_ranks], id=f"{name}-{seed}")


ROUND = sum(family.share for family in FAMILIES.values())
QUICK, ONCE_WRONG = range(0, 20, 2), [("ductile", 299), ("truss", 473), ("plate", 670)]
IN_CI = [(family_of(seed), seed) for seed in range(25) if seed not in QUICK] + ONCE_WRONG
IN_CI += [(name, 0) for name in FAMILIES if name not in {"solid", *map(family_of, range(25))}]


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        *(case(family_of(seed), seed) for seed in QUICK),
        *(case(name, seed, pytest.mark.long) for name, seed in IN_CI),
        *(case(family_of(seed), seed, pytest.mark.slow) for seed in range(25, 3 * ROUND)),
    ],
)
def test_a_generated_problem_agrees_with_its_reference(name, seed):
    outcome = check(seed, name)
    assert not outcome.faults, str(outcome)


def test_the_first_round_of_seeds_has_every_family():
    assert {family_of(seed) for seed in range(ROUND)} == set(FAMILIES) - {"solid"}


@pytest.mark.long
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), 1])
def test_a_generated_solid_agrees_with_its_reference_under_multigrid(seed, monkeypatch):
    monkeypatch.setattr(choice, "_BY_DEGREES_LIMIT", 0)
    outcome = check(seed, "solid")
    assert not outcome.faults, str(outcome)


def test_a_seed_gives_the_same_problem_with_and_without_the_cache(tmp_path):
    (first, one), *others = (generate("bar", 1, cache) for cache in (None, tmp_path, tmp_path))
    for draw, curve in others:
        assert (draw.loads, draw.units) == (first.loads, first.units)
        assert np.array_equal(curve.z, one.z)


def test_the_references_import_nothing_of_rislab():
    code = (
        "import sys\n"
        "from generated import comparison, conditioning, draws, materials, models, reference\n"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
    assert b"scipy" in loaded.split()
    assert not {b"rislab", b"dolfinx", b"ufl", b"basix", b"petsc4py"} & set(loaded.split())


# The references against closed forms


def ramp(peak):
    return Polyline((0, 1), (0, peak))


def array(n, loads, threshold, convex=True, **data):
    data = {key: value if key == "block" else np.array(value, float) for key, value in data.items()}
    data = draws.array_data(n, loads, up=np.array(threshold), down=np.array(threshold), **data)
    return Draw(convex=convex, rtol=RTOL, **data)


def steel(control="displacement", law=None, modulus=0.0, rate=0.0, kinematic=0.0, lengths=(1.0,)):
    ones = np.ones(len(lengths))
    return Draw(
        **draws.bar_data(np.array(lengths), control),
        yield_strain=1e-3,
        young=1e3 * ones,
        strength=np.arange(1.0, len(lengths) + 1),
        law=law,
        modulus=modulus * ones,
        rate=rate * ones,
        kinematic=kinematic * ones,
    )


def double_well(peak=1.0):
    return array(
        1, [ramp(peak)], [0.1], False, quartic=[1], stiffness=[[-1]], forces=[[1]], start=[-1]
    )


def test_reference_of_a_play_operator():
    draw = array(1, [Wave(3, 0.75)], [1.0], stiffness=[[1]], forces=[[1]])
    curve = trace(models.Array(draw), draw.loads, True, FINE)
    force = 3 * np.sin(1.5 * math.pi * DENSE)
    exact = np.where(DENSE < 1 / 3, np.maximum(force - 1, 0), np.minimum(force + 1, 2))
    assert abs(np.interp(DENSE, curve.t, curve.probes["z0"]) - exact).max() < 4 * FINE
    assert curve.dissipated[-1] == pytest.approx(6)
    assert curve.work[-1] == pytest.approx(2, rel=RTOL)


def test_reference_after_a_corner_in_the_strain_path():
    loads = [Polyline((0, 0.5, 1), values) for values in [(0, 16, 16), (0, 0, 16)]]
    draw = array(2, loads, [1.0], springs=np.eye(2), anchors=np.eye(2), block=2)
    curve = trace(models.Array(draw), loads, True, FINE)
    late = DENSE[DENSE >= 0.5]
    exact = 1 / np.cosh(32 * (late - 0.5))
    assert abs(np.interp(late, curve.t, curve.probes["force0"]) - exact).max() < FINE


@pytest.mark.parametrize(
    ("law", "modulus", "gained"),
    [
        ("linear", 50, lambda q: 50 * q),
        ("Voce", 0.5, lambda q: 0.5 - 0.5 * math.exp(-100 * q)),
        ("Ludwik", 2, lambda q: 2 * q**0.4),
    ],
)
@pytest.mark.parametrize("control", ["force", "displacement"])
def test_reference_of_a_tensile_test(law, modulus, gained, control):
    stress = 1 + gained(0.01) + 20 * 0.01
    tip = stress / 1e3 + 0.01
    model = models.bar(steel(control, law, modulus, rate=100, kinematic=20))
    curve = trace(model, [ramp(stress if control == "force" else tip)], True, FINE)
    end = [curve.probes[name][-1] for name in ("stress", "tip", "path")]
    assert end == pytest.approx([stress, tip, 0.01], rel=1e-6)


def test_reference_of_simple_shear_in_plane_strain():
    draw = steel(law="linear", modulus=50, lengths=(1, 1))
    vars(draw).update(control="strain", columns=2, rows=1, width=2.0, poisson=0.25)
    draw.strength, draw.loads = np.array([1, math.inf]), [ramp(0), ramp(0), ramp(0.02)]
    curve = trace(models.plate(draw), draw.loads, True, FINE)
    shear_modulus = 400
    q = (3**0.5 * shear_modulus * 0.02 - 1) / (3 * shear_modulus + 50)
    mean = ((1 + 50 * q) / 3**0.5 + shear_modulus * 0.02) / 2
    assert [curve.probes[name][-1] for name in ("stress_xy", "path")] == pytest.approx(
        [mean, q / 2]
    )


def test_reference_of_a_double_well():
    draw = double_well()
    (jump,) = robust_curve(models.Array(draw), draw).jumps
    assert jump.t == pytest.approx(0.1 + 2 / 27**0.5, abs=FINE / 5)
    assert jump.end[0] == pytest.approx(2 / 3**0.5, abs=FINE / 5)


def test_reference_of_a_jump_whose_end_depends_on_the_metric():
    """A stretched spring between two sliders, which close the gap in the ratio of their speeds."""
    spring = [[1, -1], [-1, 1]]
    draw = array(2, [ramp(0)], [1.0, 1.0], stiffness=spring, start=[0, 5], metric=[1, 3])
    (jump,) = trace(models.Array(draw), draw.loads, True, FINE).jumps
    assert [jump.t, *jump.end] == pytest.approx([0, 3, 4], abs=1e-5)


def test_reference_of_a_softening_bar_that_snaps_back():
    model = models.bar(steel(law="Voce", modulus=-0.5, rate=1000, lengths=(1, 3)))
    curve = trace(model, [ramp(2e-3)], False, FINE)
    q = brentq(lambda q: (1 + math.exp(-1000 * q)) / 2e3 + q / 4 - 1e-3, 1e-4, 1)
    (jump,) = curve.jumps
    assert [jump.t, jump.end[0]] == pytest.approx([0.5, q], rel=FINE)


def test_reference_of_a_damage_bar_that_snaps_back():
    """The weak half breaks at a stress of 1, and comes to rest where x³ + 1/x = 2, x² = 1 − α."""
    draw = Draw(lengths=np.array([0.5, 0.5]), young=1.0, toughness=np.array([1.0, 2.0]))
    vars(draw).update(hardening=0.0, residual=0.0, most=0.99)
    (jump,) = trace(models.Damage(draw), [ramp(1.25)], False, FINE).jumps
    x = brentq(lambda x: x**3 + 1 / x - 2, 0.1, 0.9)
    assert [jump.t, *jump.end] == pytest.approx([0.8, 1 - x**2, 0], abs=FINE)


@pytest.mark.parametrize("strength", [10, 0.4])
def test_reference_of_a_truss(strength):
    """At this strength it snaps while still elastic, and yields on its way through the flat."""
    slope = 0.1
    model = models.Truss(Draw(slope=slope, strength=strength * slope**2, kinematic=1.0))
    curve = trace(model, [ramp(1.3 * slope**3 / 27**0.5)], False, FINE)
    (jump,) = curve.jumps
    p = min(strength - 0.5, 0) / 2
    tilt = brentq(lambda x: ((x**2 - 1) / 2 - p) * x - 27**-0.5, 0.7, 2)
    assert [jump.t, *jump.end] == pytest.approx([1 / 1.3, slope * (1 + tilt), p * slope**2], FINE)


def test_reference_of_a_ductile_point():
    """In tension past yield, damage goes as 1 − α = w / (2ε − ε_y)."""
    draw = Draw(yield_strain=1.0, toughness=3.0, kinematic=0.0, law=None, modulus=0.0, rate=0.0)
    curve = trace(models.Ductile(draw), [ramp(5)], False, FINE)
    assert [curve.probes[name][-1] for name in ("p", "alpha")] == pytest.approx([4, 2 / 3])
    assert curve.work[-1] == pytest.approx(1.5 + 4.5 * (1 / 3 - 1 / 9), rel=FINE)


@pytest.mark.parametrize("overload", [0.995, 1.005])
def test_a_load_that_grazes_a_fold_is_drawn_again(overload):
    draw = double_well()
    draw.loads = [Wave(overload * (0.1 + 2 / 27**0.5), 0.5)]
    with pytest.raises(Unresolved):
        robust_curve(models.Array(draw), draw)


def reading_of(curve):
    dense = {name: np.interp(DENSE, curve.t, values) for name, values in curve.probes.items()}
    times = [jump.t for jump in curve.jumps]
    return Reading(curve.t, curve.probes, dense, times, curve.dissipated[-1], curve.work[-1])


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LAWS)) for name in FAMILIES]
)
def test_a_reference_keeps_its_curve_under_halved_steps_and_balances_its_energy(name):
    draw, curve = generate(name, 0)
    finer = trace(FAMILIES[name].model(draw), draw.loads, draw.convex, OWN_ERROR * draw.rtol / 4)
    faults, worst = compare(reading_of(curve), finer, draw.rtol)
    assert not faults
    assert worst < 0.5
    gaps = np.diff(curve.energy + curve.dissipated - curve.work)
    in_jumps = np.diff(curve.t) == 0
    assert abs(gaps[~in_jumps].sum()) < draw.rtol * curve.turnover
    assert (gaps[in_jumps] < 0).all()


# The comparison against spoiled solutions


@pytest.fixture(scope="module")
def exact():
    draw = double_well()
    return trace(models.Array(draw), draw.loads, False, FINE)


def faults_of(exact, **spoiled):
    return " ".join(compare(replace(reading_of(exact), **spoiled), exact, RTOL)[0])


def test_the_exact_curve_has_no_faults(exact):
    assert faults_of(exact) == ""


@pytest.mark.parametrize(("place", "words"), [("rows", "at the rows"), ("dense", "under at()")])
@pytest.mark.parametrize(
    ("when", "error", "is_fault"),
    [(0.2, 4, False), (0.2, 6, True), (0.2, math.nan, True), (0.8, 30, False), (0.8, 33, True)],
)
def test_a_wrong_probe_is_a_fault(exact, place, words, when, error, is_fault):
    values = getattr(reading_of(exact), place)["z0"].copy()
    row = np.searchsorted(exact.t if place == "rows" else DENSE, when)
    values[row] += error * RTOL * np.ptp(values)
    assert (f"{words}: z0" in faults_of(exact, **{place: {"z0": values}})) == is_fault


def test_a_false_a_missed_and_a_late_jump_are_faults(exact):
    t = exact.jumps[0].t
    assert "False jumps" in faults_of(exact, jump_times=[0.1, t])
    assert "Missed jumps" in faults_of(exact, jump_times=[])
    assert "off in time" in faults_of(exact, jump_times=[t + 3 * RTOL])


@pytest.mark.parametrize("name", ["dissipated", "work"])
def test_a_wrong_energy_is_a_fault(exact, name):
    spoiled = getattr(exact, name)[-1] + 0.04 * exact.turnover
    assert f"The final {name}" in faults_of(exact, **{name: spoiled})


def test_a_fall_of_the_dissipated_energy_is_a_fault(exact):
    assert "falls" in faults_of(exact, setback=1e-4 * exact.turnover)


def test_a_row_beyond_the_fold_is_a_fault(exact):
    draw, (jump,) = double_well(), exact.jumps
    model = models.Array(draw)
    assert not balance_faults(model, draw.loads, exact.t, exact.z, exact, RTOL)
    assert balance_faults(model, draw.loads, [jump.t + 1.5 * RTOL], [jump.start], exact, RTOL)
