"""Outputs, values at points, and the frames that an engineer looks for, against closed forms."""

import inspect
import pydoc
from dataclasses import fields

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import WORLD, on_side, spring_field, state_and_time, unit_mesh

import rislab
from rislab import fracture, plasticity
from rislab.api import Options
from rislab.fem import AdaptiveProblem, FormProblem, Rises, reaction, value_at
from rislab.fem.assembly import forms
from rislab.output import frames
from rislab.stepping.settings import Settings

PULL = rislab.LoadHistory([0, 1, 2], [0, 3, 0.5])
E, YIELD, SLOPE = 2e11, 2e8, 5e10  # in SI units


def stored(problem, t_end, folder, **options):
    return rislab.solve(problem, t_end, out=folder, plots=False, **options)


def rod(grid, outputs=lambda model, u: model.outputs, probes=lambda model, u: {}, **hardening):
    """A box on rollers, stretched along x to three times its yield strain and back to half."""
    axes, length = grid.geometry.dim, WORLD.allreduce(grid.geometry.x[:, 0].max(initial=0), max)
    space = fem.functionspace(grid, ("P", 2, (axes,) if axes > 1 else ()))
    u, p, pull = fem.Function(space), plasticity.plastic_strain(grid), fem.Constant(grid, 0.0)
    parts = [space.sub(i) for i in range(axes)] if axes > 1 else [space]
    bcs = [fem.dirichletbc(0.0, on_side(part, i, 0), part) for i, part in enumerate(parts)]
    bcs.append(fem.dirichletbc(pull, on_side(parts[0], 0, length), parts[0]))
    density, dissipation = model = plasticity.von_mises(
        u, p, E=E, nu=0.3, yield_stress=YIELD, **hardening
    )
    return FormProblem(
        density * ufl.dx,
        p,
        fem.Constant(grid, 0.0),
        dissipation,
        bcs,
        equilibrium=[u],
        loads={pull: rislab.LoadHistory([0, 1, 2], PULL.values * length * YIELD / E)},
        probes={"force": reaction(density * ufl.dx, u, bcs[-1]), **probes(model, u)},
        outputs=outputs(model, u),
    )


def small_box():
    return mesh.create_box(WORLD, [[0] * 3, [1e-3] * 3], [2, 1, 1])


@pytest.mark.long
@pytest.mark.parallel
def test_a_tensile_test_stores_its_stress_at_the_corner_and_reads_it_at_a_point(shared_path):
    def probes(model, u):
        return {
            "inside": value_at(model.outputs["von_mises"], (3e-4, 2e-4, 7e-4)),
            "corner": value_at(u[0], (1e-3, 1e-3, 1e-3)),
        }

    run = stored(
        rod(small_box(), probes=probes, kinematic=SLOPE), 2.0, shared_path, frame_spacing=np.inf
    )
    plastic = 2 * YIELD / (E + SLOPE)
    peak, top = YIELD + SLOPE * plastic, run.fields(t=1.0)
    assert top["stress"] == pytest.approx(np.tile(np.eye(9)[0], (12, 1)) * peak, abs=1e-5 * peak)
    assert top["von_mises"] == pytest.approx(peak, rel=1e-5)
    assert top["equivalent_plastic_strain"] == pytest.approx(plastic, rel=1e-5)
    assert run.fields()["equivalent_plastic_strain"] == pytest.approx(1.25 * plastic, rel=1e-4)
    assert run.probes["inside"] == pytest.approx(abs(run.probes["force"]) / 1e-6, abs=1e-5 * peak)
    assert run.probes["corner"] == pytest.approx(np.interp(run.t, PULL.corners, PULL.values) * 1e-6)


@pytest.mark.long
@pytest.mark.parallel
def test_outputs_follow_the_mesh_as_it_is_refined(shared_path):
    def stated(grid):
        return rod(grid, probes=lambda m, u: {"at": value_at(m.outputs["von_mises"], (0.3, 0.4))})

    def in_the_last_leg(p, u):
        return 2 * ufl.conditional(u[0] > 2e-3, 1, 0)

    coarse = AdaptiveProblem(stated, unit_mesh(n=2), 0.2, indicator=in_the_last_leg)
    run, plain = (
        stored(each, 1.0, shared_path / name, rtol=1e-2)
        for name, each in (("refined", coarse), ("plain", stated(unit_mesh(n=2))))
    )
    assert run.nodes[-1] > run.nodes[1]
    assert run.probes["at"][-1] == pytest.approx(YIELD, rel=1e-6)
    strain = plain.fields()["equivalent_plastic_strain"][0]
    assert run.fields()["equivalent_plastic_strain"] == pytest.approx(strain, rel=2e-2)


@pytest.mark.parallel
def test_names_stay_text_and_each_kind_lands_in_its_place(shared_path):
    z, t = state_and_time(unit_mesh(n=3))
    x, odd = ufl.SpatialCoordinate(z.function_space.mesh), ['<a & "b">', "σ'", "</FieldData>"]
    outputs = {odd[0]: t * z * x, odd[1]: ufl.outer(ufl.grad(z * x[0]), x), odd[2]: t * z * ufl.dx}
    problem = FormProblem(
        (z**2 / 2 - t * z) * ufl.dx, z, t, rislab.L1(1.0), outputs={**outputs, "two": 2}
    )
    frame = stored(problem, 3.0, shared_path).fields()
    assert frame.point_data[odd[0]] == pytest.approx(6 * frame.points)
    assert frame.cell_data[odd[1]][:, :3] == pytest.approx(2 * frame.cell_centers().points)
    assert (frame.field_data[odd[2]][0], frame["two"].min()) == pytest.approx((6, 2))


def test_an_earlier_frame_has_the_loads_and_the_sums_of_its_own_time(tmp_path):
    """The peak is only known a step later."""
    z, t = state_and_time(unit_mesh(n=2))
    load = 3 * ufl.sin(t)
    outputs = {"load": load, "risen": Rises(-z)}
    energy, probes = (
        (z**2 / 2 - load * z) * ufl.dx,
        {"pullingForce2": load * ufl.dx(z.function_space.mesh)},
    )
    problem = FormProblem(energy, z, t, rislab.L1(0.0), probes=probes, outputs=outputs)
    run = stored(problem, 6.0, tmp_path, frame_spacing=np.inf)
    force = run.probes["pullingForce2"]
    assert run.frames.tolist() == [0, force.argmax(), force.argmin(), run.steps]
    for k, fallen in ((force.argmax(), 0), (force.argmin(), force.max() - force.min())):
        frame = run.fields(t=run.t[k])
        assert (frame["load"][0], frame["risen"][0]) == pytest.approx((force[k], fallen), abs=1e-7)
    assert force.max() == pytest.approx(3, rel=2e-3)


def test_beyond_the_budgets_the_corners_are_thinned_and_the_highest_peak_stays(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(frames, "_MOST_PEAKS", 2)
    load = rislab.LoadHistory(range(13), [0, 1, 0, 2, 0, 3, 0, 4, 0, 6, 0, 5, 0])
    problem = spring_field(
        unit_mesh(n=2), load, probes={"force": load}, dissipation=rislab.L1(9.0)
    )[0]
    monkeypatch.setattr(frames, "_MOST_CORNERS", 2)
    run = stored(problem, 12.0, tmp_path, frame_spacing=np.inf, frame_times=[0.25])
    assert run.t[run.frames].tolist() == [0, 0.25, 1, 3, 5, 7, 9, 12]


@pytest.mark.parametrize("steps", [{}, {"tau": 0.3}, {"tol": 1e-3, "scheme": "lagged"}])
def test_steps_land_on_the_times_that_are_listed(tmp_path, steps):
    problem = spring_field(unit_mesh(n=2), lambda t: t)[0]
    run = stored(problem, 3.0, tmp_path, frame_times=np.array([2.2, 0.123]), **steps)
    assert run.fields(t=0.123)["z"] == pytest.approx(0)
    assert run.fields(t=2.2)["z"] == pytest.approx(1.2, abs=0.1 if "scheme" in steps else 1e-8)


@pytest.mark.parametrize("times", [[4.0], [-1], ["a"], [np.nan], "12"])
def test_times_outside_the_run_are_refused(times):
    with pytest.raises(rislab.InputError, match="frame_times"):
        rislab.solve(spring_field(unit_mesh(n=2), lambda t: t)[0], 3.0, frame_times=times)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("isotropic", [0, SLOPE])
def test_changed_outputs_do_not_stop_a_resume(shared_path, isotropic):
    def run(name, t_end, *names):
        def outputs(model, u):
            return {each: model.outputs[each] for each in names}

        problem = rod(unit_mesh("interval", 4), outputs, isotropic=isotropic)
        return stored(problem, t_end, shared_path / name, resume=True)

    summed = "equivalent_plastic_strain"
    forth = 2 * YIELD / (E + isotropic)
    back = max(2.5 * YIELD - 2 * (YIELD + isotropic * forth), 0) / (E + isotropic)
    whole = pytest.approx(forth + back, rel=1e-6)  # only its mean is unique without hardening
    run("kept", 1.0, "stress", summed)
    assert run("kept", 2.0, summed, "von_mises").fields()[summed].mean() == whole
    run("dropped", 1.0, summed)
    assert summed not in run("dropped", 2.0, "stress").fields().array_names
    run("added", 1.0)
    if isotropic:  # the hardening has summed it all along
        assert run("added", 2.0, summed).fields()[summed].mean() == whole
    else:
        with pytest.warns(UserWarning, match="lacks its past"):
            assert np.isnan(run("added", 2.0, summed).fields()[summed]).all()


@pytest.mark.parallel
@pytest.mark.parametrize("changed", [None, "constant", "function", "field"])
@pytest.mark.long
def test_a_resumed_sum_is_nan_once_anything_in_it_has_changed(shared_path, changed):
    def run(t_end, changed=None):
        def outputs(model, u):
            grid = u.function_space.mesh
            factor, weight = fem.Constant(grid, 1.0 + (changed == "constant")), u.copy()
            weight.interpolate(lambda x: 2 - x[0] if changed == "function" else 1 + x[0])
            first, second = (weight, u) if changed == "field" else (u, weight)
            return {"sum": Rises(factor * first.dx(0) * second)}

        problem = rod(unit_mesh("interval", 4), outputs, kinematic=SLOPE)
        return stored(problem, t_end, shared_path, resume=True).fields()

    run(0.5)
    if changed:
        with pytest.warns(UserWarning, match="lacks its past"):
            assert np.isnan(run(1.0, changed)["sum"]).all()
    else:
        frame = run(1.0)
        assert frame["sum"] == pytest.approx(
            3 * YIELD / E * (1 + frame.cell_centers().points[:, 0])
        )


@pytest.mark.parallel
def test_a_frame_holds_values_at_points_and_numbers_that_are_not_finite(shared_path):
    def outputs(model, u):
        stress, summed = model.outputs["stress"], model.outputs["equivalent_plastic_strain"]
        return {
            "nan": u.dx(0) / stress * ufl.dx,
            "inf": 1 / abs(stress) * ufl.dx,
            "at": value_at(summed, 0.3),
        }

    run = stored(rod(unit_mesh("interval", 4), outputs, kinematic=SLOPE), 1.0, shared_path)
    first, last = run.fields(t=0), run.fields()
    assert np.isnan(first["nan"][0])
    assert first["inf"][0] == np.inf
    assert last["at"][0] == pytest.approx(2 * YIELD / (E + SLOPE))


def read_at_start(z, t, **probes):
    problem = FormProblem(z**2 * ufl.dx, z, t, rislab.L1(1e9), probes=probes)
    return next(rislab.iterate(problem, 1.0)).probes


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_a_value_at_a_point_is_exact_within_cells_and_the_mean_between_them(cell):
    grid = unit_mesh(cell, 2)
    grid.geometry.x[:] *= 1e-6
    z, t = state_and_time(grid)
    x, axes = ufl.SpatialCoordinate(grid)[0] / 1e-6, grid.geometry.dim
    z.interpolate(lambda x: abs(x[0] / 1e-6 - 0.5) + x[0] / 1e-6)
    found = read_at_start(
        z,
        t,
        inside=value_at(ufl.exp(z) * x, [0.7e-6] * axes),
        between=value_at(z.dx(0) * 1e-6, [0.5e-6] * axes),
    )
    assert found == pytest.approx({"inside": np.exp(0.9) * 0.7, "between": 1.0}, rel=1e-10)


@pytest.mark.parallel
def test_a_field_on_quadrature_points_is_extended_to_the_edge():
    z, t = state_and_time(grid := unit_mesh(n=2))
    p = plasticity.plastic_strain(grid)
    p.interpolate(lambda x: [1 + x[0] - 2 * x[1], 0 * x[0], 0 * x[0]])
    assert read_at_start(z, t, edge=value_at(p[0], (1, 0.2))) == pytest.approx({"edge": 1.6})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("point", "words"),
    [
        ((1.001, 0.5), r"outside the mesh.*\(1, 0.5\)"),
        ((0.5, 0.5, 1), "in 2D"),
        (0.5, "in 2D"),
        ("tip", "coordinates"),
        ((np.nan, 0), "coordinates"),
    ],
)
def test_a_point_that_is_not_in_the_mesh_is_refused(point, words):
    z, t = state_and_time(unit_mesh(n=2))
    with pytest.raises(rislab.InputError, match=words):
        read_at_start(z, t, tip=value_at(z, point))


def test_what_has_no_value_at_a_point_is_refused():
    z, t = state_and_time(grid := unit_mesh(n=2))
    foreign = state_and_time(unit_mesh(n=2))[0]
    points = [plasticity.plastic_strain(grid, degree)[0] for degree in (1, 2)]
    for outputs, words in [
        ([z], "mapping"),
        ({"z": z}, "cannot name"),
        ({"a\n": z}, "cannot name"),
        ({"a": lambda t: t}, "not a UFL"),
        ({"a": ufl.TestFunction(z.function_space)}, "not a UFL"),
        ({"a": ufl.FacetNormal(grid)}, "facets only"),
        ({"a": foreign}, "another mesh"),
        ({"a": sum(points)}, "different quadrature"),
    ]:
        with pytest.raises(rislab.InputError, match=words):
            FormProblem(z**2 * ufl.dx, z, t, rislab.L1(1.0), outputs=outputs)
    with pytest.raises(rislab.InputError, match="component"):
        value_at(ufl.grad(z), (0, 0))


@pytest.mark.long
@pytest.mark.parametrize(
    ("axes", "split", "plane"),
    [(2, "spectral", "strain"), (2, True, "stress"), (2, False, "strain"), (3, True, "strain")],
)
def test_the_degraded_stress_is_hookes_in_tension_and_whole_in_compression(axes, split, plane):
    alpha, t = state_and_time(grid := unit_mesh("triangle" if axes == 2 else "tetrahedron", 1))
    alpha.x.array[:], strain = 0.5, fem.Constant(grid, np.zeros((axes, axes)))
    u = strain * ufl.SpatialCoordinate(grid)
    options = {"split": split, "plane": plane, "residual": 0.0}
    stress = fracture.at2(u, alpha, E=2.5, nu=0.25, Gc=1.0, ell=1.0, **options).outputs["stress"]
    problem = FormProblem(
        alpha**2 * ufl.dx,
        alpha,
        t,
        rislab.L1(9.0),
        probes={
            name: stress[i, j] * ufl.dx
            for name, i, j in (("xx", 0, 0), ("xy", 0, 1), ("yx", 1, 0), ("zz", 2, 2))
            if not (name == "zz" and plane == "stress")
        },
    )
    lame = 2 / 3 if plane == "stress" else 1.0
    strain.value = np.eye(axes) + 0.2 * np.eye(axes, k=1)
    hooke = {"xx": axes * lame + 2, "xy": 0.2, "yx": 0.2, "zz": axes * lame + 2 * (axes == 3)}
    found = next(rislab.iterate(problem, 1.0)).probes
    assert found == pytest.approx({name: hooke[name] / 4 for name in found})
    if split == "spectral":
        strain.value *= -1
        assert next(rislab.iterate(problem, 1.0)).probes == pytest.approx(
            {k: -v for k, v in hooke.items()}
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "profile"),
    [
        (fracture.at1, lambda x: np.maximum(1 - x / 2, 0) ** 2),
        (fracture.at2, lambda x: np.exp(-x)),
        (fracture.cohesive, lambda x: 1 - np.sin(np.minimum(x, np.pi / 2))),
    ],
)
def test_the_best_profile_of_each_model_is_one_crack(model, profile):
    alpha, t = state_and_time(unit_mesh("interval", 1000))
    alpha.interpolate(lambda x: profile(abs(x[0] - 0.5) / 0.05))
    own = {"strength": 1.0} if model is fracture.cohesive else {}
    size = model(alpha.copy(), alpha, E=1.0, nu=0.0, Gc=3.0, ell=0.05, **own).outputs["crack_size"]
    assert read_at_start(alpha, t, size=size)["size"] == pytest.approx(1, rel=1e-3)


def test_a_sweep_over_constants_compiles_nothing_and_starts_afresh(monkeypatch):
    grid = unit_mesh("interval", 2)
    u, t = state_and_time(grid)
    p, space = plasticity.plastic_strain(grid), u.function_space
    data = {
        name: fem.Constant(grid, 1.0) for name in ("E", "yield_stress", "kinematic", "isotropic")
    }
    density, dissipation = plasticity.von_mises(u, p, nu=0.0, **data)
    bcs = [fem.dirichletbc(v, on_side(space, 0, x), space) for x, v in ((0, 0.0), (1, t))]
    probes = {"force": reaction(density * ufl.dx, u, bcs[1])}
    problem = FormProblem(density * ufl.dx, p, t, dissipation, bcs, equilibrium=[u], probes=probes)
    rislab.solve(problem, 3.0)
    monkeypatch.delattr(forms, "compiler")
    for values in ((2.0, 0.5, 0.0, 0.25), (5.0, 3.0, 1.0, 0.0)):
        for constant, value in zip(data.values(), values, strict=True):
            constant.value = value
        modulus, strength, slope = values[0], values[1], sum(values[2:])
        exact = strength + slope * (3 * modulus - strength) / (modulus + slope)
        assert rislab.solve(problem, 3.0).probes["force"][-1] == pytest.approx(exact, rel=1e-6)


def test_help_shows_each_option():
    names = {each.name for each in fields(Settings)}
    assert names <= inspect.signature(rislab.solve).parameters.keys()
    assert names - Options.__optional_keys__ == {"t_end", "tol", "tau", "scheme"}
    assert all(f" {name}: " in pydoc.getdoc(rislab.solve) for name in names)
