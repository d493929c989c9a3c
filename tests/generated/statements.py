"""Drawn problems for rislab, in their units and through its public names alone.

Every number goes into a constant or a function, so that draws share their compiled forms.
"""

import math
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import rislab
from rislab import plasticity
from rislab.fem import Contact, FormProblem, PathLength, Periodic, Yield, reaction, value_at
from rislab.plasticity import plastic_strain, tensor, von_mises

from .draws import Polyline, gain
from .materials import PROBED


@dataclass(frozen=True)
class Statement:
    problem: object
    energy_unit: float
    probe_units: dict


def _history(load, unit, duration):
    if isinstance(load, Polyline):
        return rislab.LoadHistory(np.array(load.times) * duration, np.array(load.values) * unit)
    return lambda t: unit * load(t / duration)


def onto_balls(forces, radii):
    """What `Norm` does, as a user's own projection."""
    lengths = np.maximum(np.linalg.norm(forces, axis=1), 1e-300)
    shares, normals = np.minimum(radii / lengths, 1), forces / lengths[:, None]
    along = (shares < 1)[:, None, None] * normals[:, :, None] * normals[:, None, :]
    return shares[:, None] * forces, shares[:, None, None] * (np.eye(forces.shape[1]) - along)


def norm_by_projection(threshold, **block):
    return rislab.Projection(onto_balls, threshold, **block)


def norm_by_yield(threshold):
    return Yield(lambda force: ufl.sqrt(ufl.inner(force, force)) - threshold)


def array(draw, norm=rislab.Norm):
    length, force = draw.units.length, draw.units.stress * draw.units.length**2
    histories = [_history(load, 1.0, draw.units.time) for load in draw.loads]

    def parts(t, z):
        loads = np.array([history(t) for history in histories])
        return z / length, z / length - draw.anchors @ loads, draw.forces @ loads

    def energy(t, z):
        x, stretch, pull = parts(t, z)
        springs = stretch @ draw.springs @ stretch / 2 + x @ draw.stiffness @ x / 2
        lattice = draw.corrugation @ np.sin(math.pi * x) ** 2 / (2 * math.pi**2)
        return force * length * (springs + draw.quartic @ x**4 / 4 + lattice - pull @ x)

    def gradient(t, z):
        x, stretch, pull = parts(t, z)
        on_site = draw.quartic * x**3 + draw.corrugation * np.sin(math.tau * x) / math.tau
        return force * (draw.springs @ stretch + draw.stiffness @ x + on_site - pull)

    def hessian(t, z):
        x = z / length
        on_site = 3 * draw.quartic * x**2 + draw.corrugation * np.cos(math.tau * x)
        return force / length * (draw.springs + draw.stiffness + np.diag(on_site))

    if draw.block == 1:
        dissipation = rislab.L1(up=force * draw.up, down=force * draw.down)
    elif len(draw.up) == 1:
        dissipation = norm(force * draw.up[0])
    else:
        dissipation = norm(force * draw.up, block=draw.block)
    n = len(draw.start)
    probes = {f"z{i}": (lambda t, z, i=i: z[i], length) for i in range(n)}
    probes |= {f"force{i}": (lambda t, z, i=i: -gradient(t, z)[i], force) for i in {0, n - 1}}
    bounds = (length * b if np.isfinite(b).all() else None for b in (draw.lower, draw.upper))
    problem = rislab.ArrayProblem(
        energy,
        gradient,
        hessian,
        length * draw.start,
        dissipation,
        metric=draw.metric,
        bounds=tuple(bounds),
        probes={name: probe for name, (probe, _) in probes.items()},
        corners=sorted({t for history in histories for t in getattr(history, "corners", ())}),
    )
    return Statement(problem, force * length, {name: unit for name, (_, unit) in probes.items()})


class _Body:
    """A mesh whose regions follow each other along an axis, up to `ends`."""

    def __init__(self, draw, domain, ends, axis=0):
        self.axis = axis
        self.draw, self.mesh, self.ends = draw, domain, np.asarray(ends) * draw.units.length
        self.length, self.stress = draw.units.length, draw.units.stress
        self.volume = self.length**domain.topology.dim  # the unit, not this body's
        self.loads, self.bcs, self.fields, self.probes = {}, [], [], {}

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def cellwise(self, name, shape=()):
        return fem.Function(fem.functionspace(self.mesh, ("DG", 0, shape)), name=name)

    def by_region(self, values):
        field = self.cellwise("material")
        x = field.function_space.tabulate_dof_coordinates()
        field.x.array[:] = np.asarray(values)[self.region_of(x)]
        return field

    def region_of(self, x):
        return np.searchsorted(self.ends, x[:, self.axis])

    def load(self, index, unit):
        constant = self.constant(0.0)
        self.loads[constant] = _history(self.draw.loads[index], unit, self.draw.units.time)
        return constant

    def displacement(self, shape=()):
        """Held at x = 0."""
        u = fem.Function(fem.functionspace(self.mesh, ("Lagrange", 1, shape)), name="u")
        self.fields.append(u)
        self.hold(u.function_space, 0.0, self.constant(np.zeros(shape)))
        return u

    def hold(self, space, x, value):
        facet = self.mesh.topology.dim - 1
        self.mesh.topology.create_connectivity(facet, facet + 1)
        facets = mesh.locate_entities_boundary(
            self.mesh, facet, lambda points: abs(points[0] - x) < 1e-9 * self.length
        )
        dofs = fem.locate_dofs_topological(space, facet, facets)
        self.bcs.append(fem.dirichletbc(value, dofs, space))
        return self.bcs[-1]

    def probe(self, name, density, unit, measure=1.0):
        """The integral of a density, which the reference divides by `measure`."""
        self.probes[name] = density * ufl.dx, unit * self.volume * measure

    def probe_regions(self, name, field):
        for i, inside in enumerate(np.eye(len(self.ends))):
            self.probe(f"{name}{i}", self.by_region(inside) * field, 1.0, self.draw.lengths[i])

    def isotropic(self):
        """The stress gained, as a function of the equivalent plastic strain."""
        modulus = self.by_region(self.stress * self.draw.modulus)
        rate = self.by_region(self.draw.rate)
        return lambda q: gain(self.draw.law, modulus, rate, q, ufl.exp)

    def material(self):
        """The arguments of `von_mises`."""
        draw = self.draw
        material = {
            "E": self.by_region(self.stress * draw.young),
            "nu": self.constant(getattr(draw, "poisson", 0.3)),
            "yield_stress": self.by_region(self.stress * draw.strength),
            "kinematic": self.by_region(self.stress * draw.kinematic),
        }
        if draw.law == "linear":
            material["isotropic"] = self.by_region(self.stress * draw.modulus)
        elif draw.law:
            material["isotropic"] = self.isotropic()
        return material

    def stated(self, energy, state, dissipation, **options):
        problem = FormProblem(
            energy,
            state,
            self.constant(0.0),
            dissipation,
            self.bcs,
            equilibrium=self.fields,
            loads=self.loads,
            probes={name: probe for name, (probe, _) in self.probes.items()},
            **options,
        )
        units = {name: unit for name, (_, unit) in self.probes.items()}
        return Statement(problem, self.stress * self.volume, units)


def _rod(draw, lengths, cells_a_region=1):
    cells = np.repeat(lengths, cells_a_region) / cells_a_region
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, len(cells))
    x = domain.geometry.x[:, 0]
    x[:] = draw.units.length * np.r_[0, cells.cumsum()][np.rint(x * len(cells)).astype(int)]
    return _Body(draw, domain, np.cumsum(lengths))


def _stretch(body, energy, u):
    pull = body.hold(u.function_space, body.ends[-1], body.load(0, body.length))
    body.probes["stress"] = reaction(energy, u, pull), body.stress


def bar(draw):
    body = _rod(draw, draw.lengths, draw.cells_a_region)
    u, material = body.displacement(), body.material()
    state = p = plastic_strain(body.mesh) if draw.von_mises else body.cellwise("p")
    path, bounds, elastic = PathLength(p, name="travelled"), draw.bounds, u.dx(0) - p
    if draw.von_mises:
        density, dissipation = von_mises(u, p, **material)
    else:
        up = material["yield_stress"]
        down = body.by_region(body.stress * draw.strength * draw.compression)
        if draw.law:
            gained = body.isotropic()(path)
            up, down = up + gained, down + gained
        dissipation = rislab.L1(up=up, down=math.inf if draw.compression == math.inf else down)
        density = material["kinematic"] * p**2 / 2
        if draw.second:
            second = body.cellwise("second_strain")
            strength, kinematic = (
                body.by_region(body.stress * draw.second[key]) for key in ("strength", "kinematic")
            )
            elastic, density = elastic - second, density + kinematic * second**2 / 2
            state, dissipation = [p, second], [dissipation, rislab.L1(strength)]
            bounds = [bounds, None]
            body.probe("second", second, 1.0)
        density += material["E"] * elastic**2 / 2
    if draw.control == "force":
        energy = (density - body.load(0, body.stress) * u.dx(0)) * ufl.dx
        body.probes["stress"] = value_at(material["E"] * elastic, body.ends[0]), body.stress
    else:
        energy = density * ufl.dx
        _stretch(body, energy, u)
    body.probes["tip"] = value_at(u, body.ends[-1]), body.length
    body.probe("path", path, 1.0)
    body.probe_regions("p", p)
    return body.stated(energy, state, dissipation, bounds=bounds, metric=draw.metric)


def damage(draw):
    body = _rod(draw, draw.lengths)
    u, alpha = body.displacement(), body.cellwise("alpha")
    young, hardening = (body.constant(body.stress * x) for x in (draw.young, draw.hardening))
    degradation = (1 - alpha) ** 2 + body.constant(draw.residual)
    energy = (degradation * young * u.dx(0) ** 2 + hardening * alpha**2) / 2 * ufl.dx
    _stretch(body, energy, u)
    body.probe_regions("alpha", alpha)
    dissipation = rislab.L1(up=body.by_region(body.stress * draw.toughness), down=math.inf)
    return body.stated(energy, alpha, dissipation, bounds=(0, draw.most), metric=draw.metric)


def ductile(draw):
    body = _rod(draw, [1.0])
    u, p = body.load(0, 1.0) * ufl.SpatialCoordinate(body.mesh)[0], plastic_strain(body.mesh)
    alpha = fem.Function(fem.functionspace(body.mesh, ("Lagrange", 1)), name="damage")
    young, ell = body.constant(body.stress / draw.yield_strain), draw.ell * body.length
    modulus, rate = body.constant(body.stress * draw.modulus), body.constant(draw.rate)
    isotropic = {"linear": modulus, "Voce": plasticity.voce(modulus, rate)}.get(draw.law, 0)
    density, dissipation = plasticity.ductile(
        u,
        p,
        alpha,
        E=young,
        nu=0.3,
        yield_stress=body.constant(body.stress),
        Gc=body.constant(8 / 3 * ell * body.stress * draw.toughness),
        ell=body.constant(ell),
        isotropic=isotropic,
        kinematic=body.constant(body.stress * draw.kinematic) if draw.law else 0,
    )
    body.probe("stress", ((1 - alpha) ** 2 + 1e-6) * young * (u.dx(0) - p), body.stress)
    body.probe("p", p, 1.0)
    body.probe("alpha", alpha, 1.0)
    body.probe("path", PathLength(p, name="travelled"), 1.0)
    return body.stated(density * ufl.dx, [p, alpha], dissipation, bounds=[None, (0, 1)])


def truss(draw):
    body = _rod(draw, [1.0])
    u, p = body.displacement(), body.cellwise("plastic")
    young, kinematic, strength = (
        body.constant(body.stress * x) for x in (1, draw.kinematic, draw.strength)
    )
    elastic = u.dx(0) ** 2 / 2 - body.constant(draw.slope) * u.dx(0) - p
    density = (young * elastic**2 + kinematic * p**2) / 2 - body.load(0, body.stress) * u.dx(0)
    body.probe("tip", u.dx(0), 1.0)
    body.probe("stress", young * elastic, body.stress)
    body.probe("p", p, 1.0)
    body.probe("path", PathLength(p), 1.0)
    return body.stated(density * ufl.dx, p, rislab.L1(strength))


def point(draw, norm=rislab.Norm):
    body, n = _rod(draw, [1.0]), len(draw.loads)
    p, material = body.cellwise("p", (n,)), body.material()
    elastic, path = ufl.as_vector([body.load(i, 1.0) for i in range(n)]) - p, PathLength(p)
    density = material["E"] * ufl.dot(elastic, elastic) + material["kinematic"] * ufl.dot(p, p)
    threshold = material["yield_stress"] + (body.isotropic()(path) if draw.law else 0)
    for i in range(n):
        body.probe(f"stress{i}", material["E"] * elastic[i], body.stress)
        body.probe(f"p{i}", p[i], 1.0)
    body.probe("path", path, 1.0)
    return body.stated(density / 2 * ufl.dx, p, norm(threshold))


def _rectangle(draw):
    corners = [np.zeros(2), draw.units.length * np.array([draw.width, 1])]
    cells, diagonal = [draw.columns, int(draw.rows)], mesh.DiagonalType.right
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, diagonal=diagonal)
    return _Body(draw, domain, [draw.width / 2, draw.width]), corners[1]


def cell(draw):
    body, corner = _rectangle(draw)
    body.region_of = lambda x: (x[:, :2] > corner / [draw.columns, 2]).all(axis=1).astype(int)
    u = fem.Function(fem.functionspace(body.mesh, ("Lagrange", 1, (2,))), name="u")
    body.bcs.append(Periodic(u, np.diag(corner)))
    reals = fem.functionspace(body.mesh, basix.ufl.real_element("triangle", value_shape=(3,)))
    unit = body.stress if draw.control == "mean stress" else 1.0
    mean = loads = ufl.as_vector([body.load(i, unit) for i in range(3)])
    body.fields, work = [u], 0
    if draw.control != "mean strain":
        body.fields.append(mean := fem.Function(reals, name="mean"))
        work = ufl.dot(loads, mean)
    if draw.control == "multiplier":
        body.fields.append(force := fem.Function(reals.clone(), name="force"))
        work = ufl.dot(force, mean - loads)
    strain = ufl.as_matrix([[mean[0], mean[2] / 2, 0], [mean[2] / 2, mean[1], 0], [0, 0, 0]])
    p = body.cellwise("p", (3,))
    density, dissipation = model = von_mises(u, p, **body.material(), imposed_strain=-strain)
    body.probe("tip", mean[2], 1.0, draw.width)
    _probe_plane_strain(body, p, model.outputs)
    return body.stated((density - work) * ufl.dx, p, dissipation)


def on_a_floor(draw):
    body, corner = _rectangle(draw)
    u = fem.Function(fem.functionspace(body.mesh, ("Lagrange", 1, (2,))), name="u")
    body.fields.append(u)
    strain, nu = ufl.sym(ufl.grad(u)), body.constant(draw.poisson)
    density = ufl.inner(strain, strain) + nu / (1 - 2 * nu) * ufl.tr(strain) ** 2
    energy = body.by_region(body.stress * draw.young) / (2 + 2 * nu) * density * ufl.dx
    facets = [
        mesh.locate_entities_boundary(body.mesh, 1, lambda x, y=y: abs(x[1] / corner[1] - y) < 1e-9)
        for y in (0, 1)
    ]
    bottom, top = (
        ufl.ds(1, domain=body.mesh, subdomain_data=mesh.meshtags(body.mesh, 1, e, 1))
        for e in facets
    )

    def hold(axis, value):
        part = u.function_space.sub(axis)
        body.bcs.append(
            fem.dirichletbc(value, fem.locate_dofs_topological(part, 1, facets[1]), part)
        )

    moves, rest = "floor moves" in draw.features, body.constant(0.0)
    sideways = body.load(0, -body.length if moves else body.length)
    hold(0, rest if moves else sideways)
    rise = rest
    if draw.control == "force":
        energy += body.load(1, body.stress) * u[1] * top
    elif moves:
        hold(1, rest)
        rise = body.load(1, body.length)
    else:
        hold(1, body.load(1, -body.length))
    along, wedge = sideways if moves else rest, body.constant(draw.wedge)
    floor = Contact(
        u,
        bottom,
        lambda x: x[1] - rise + wedge * (x[0] - along),
        body.by_region(draw.friction),
        motion=ufl.as_vector([along, rise]) if moves else None,
    )
    force, x = body.stress * body.length, ufl.SpatialCoordinate(body.mesh)
    body.probes = {
        "normal": (floor.pressure * bottom, force),
        "moment": (floor.pressure * x[0] * bottom, force * body.length),
        "friction": (floor.shear[0] * bottom, force),
        "pull": (reaction(energy, u, body.bcs[0]), force),
        "lift": (value_at(u[1] - rise, (corner[0], 0)), body.length),
    }
    return body.stated(energy, None, None, contact=[floor])


def plate(draw, norm=rislab.Norm):
    body, corner = _rectangle(draw)
    domain = body.mesh
    p, material = body.cellwise("p", (3,)), body.material()
    if draw.control == "strain":
        x, (xx, yy, shear) = ufl.SpatialCoordinate(domain), (body.load(i, 1.0) for i in range(3))
        u = ufl.as_vector([xx * x[0] + shear * x[1], yy * x[1]])
    else:
        u = body.displacement((2,))
        # The left edge is held, so this integral is that of u over the right edge.
        body.probe("tip", u[1].dx(0), 1.0)
    density, dissipation = model = von_mises(u, p, **material)
    if draw.control == "force":
        density -= sum(body.load(i, body.stress) * u[i].dx(0) for i in range(2))
    if draw.control == "displacement":
        for i in range(2):
            body.hold(u.function_space.sub(i), corner[0], body.load(i, body.length))
    _probe_plane_strain(body, p, model.outputs)
    return body.stated(density * ufl.dx, p, norm(dissipation.threshold))


def _apart(draw):
    """Two unit simplices that share no node, one above the other, and the corner of each node."""
    axes = 3 if draw.plane == "space" else 2
    corners, cell = np.eye(axes + 1)[:, 1:], ("triangle", "tetrahedron")[axes - 2]
    points = draw.units.length * np.vstack([corners, corners + 2 * corners[2]])
    cells = np.arange(len(points)).reshape(2, -1)
    if MPI.COMM_WORLD.rank:
        points, cells = points[:0], cells[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(axes,)))
    body = _Body(draw, mesh.create_mesh(MPI.COMM_WORLD, cells, element, points), [1.5, 3.5], 1)
    u = fem.Function(fem.functionspace(body.mesh, ("Lagrange", 1, (axes,))), name="u")
    body.fields.append(u)
    return (
        body,
        u,
        np.rint(u.function_space.tabulate_dof_coordinates() / body.length) % 2 @ [1, 2, 3],
    )


def _engineering_material(body, heat):
    draw, stress = body.draw, body.stress
    strength = body.by_region(stress * draw.strength) * (1 - body.constant(draw.weakening) * heat)
    shared = {
        "E": body.by_region(stress * draw.young),
        "nu": body.constant(draw.poisson),
        "plane": "strain" if draw.plane == "space" else draw.plane,
        "imposed_strain": body.by_region(draw.expansion) * heat,
    }
    if not draw.law:
        shared |= {"cohesion": strength, "friction_angle": body.by_region(draw.friction)}
        if "non-associated" in draw.features:
            shared["dilatancy_angle"] = body.by_region(draw.dilatancy)
        return getattr(plasticity, draw.model), shared
    shared["yield_stress"] = strength
    shared["isotropic"] = plasticity.voce(*map(body.by_region, (stress * draw.modulus, draw.rate)))
    moduli = [body.by_region(stress * each) for each in draw.back_moduli.T]
    if draw.model == "hill":
        shared |= {"coefficients": [*map(body.constant, draw.hill)], "kinematic": moduli[0]}
        return plasticity.hill, shared | {"axes": body.by_region(draw.axes)}
    if draw.model == "finite":
        return von_mises, shared | {"finite": True}
    pairs = zip(moduli, map(body.constant, draw.fading), strict=True)
    return von_mises, shared | {"backstresses": list(pairs)}


def element_test(draw):
    body, u, corner_of = _apart(draw)
    p, is_round = plastic_strain(body.mesh, dilatant=not draw.law), draw.plane == "axisymmetric"
    function, material = _engineering_material(body, body.load(3, 1.0))
    density, dissipation = model = function(u, p, **material)
    weight = 2 * math.pi * ufl.SpatialCoordinate(body.mesh)[0] if is_round else 1

    # A corner moves by a column of the displacement's gradient.
    held = {(i, corner): 0.0 for i in range(len(u)) for corner in range(len(u) + 1)}
    for index, (i, j) in enumerate([(0, 0), (1, 1), (0, 1)]):
        held[i, j + 1] = None if draw.forced[index] else body.load(index, body.length)
        if draw.forced[index]:
            density -= weight * body.load(index, body.stress) * u[i].dx(j)
    for (i, corner), value in held.items():
        if value is not None:
            dofs = (len(u) * np.flatnonzero(corner_of == corner) + i).astype(np.int32)
            body.bcs.append(fem.dirichletbc(value, dofs, u.function_space.sub(i)))

    size, outputs = 1 / math.factorial(len(u)), model.outputs
    for k, inside in enumerate(map(body.by_region, np.eye(2))):
        for name, index in PROBED.items():
            body.probe(f"{name}{k}", inside * outputs["stress"][index], body.stress, size)
        strains = {"ex": u[0].dx(0), "ey": u[1].dx(1), "q": outputs["equivalent_plastic_strain"]}
        for name, strain in strains.items():
            body.probe(f"{name}{k}", inside * strain, 1.0, size)
    body.volume *= body.length if is_round else 1
    return body.stated(density * ufl.dx, p, dissipation)


def solid(draw):
    """In 3D with P2, and with a function for the values on its boundary."""
    corner = draw.units.length * np.array([draw.width, 1, 1])
    domain = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), corner], [2, 2, 2])
    body, space = _Body(draw, domain, [1, 2]), fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, given, p = fem.Function(space), fem.Function(space), plastic_strain(domain)
    histories, material = [_history(e, 1.0, draw.units.time) for e in draw.loads], body.material()

    def affine(t, x):
        xx, yy, shear = (history(t) for history in histories)
        return np.array([xx * x[0] + shear * x[1], yy * x[1], 0 * x[2]])

    domain.topology.create_connectivity(2, 3)
    dofs = fem.locate_dofs_topological(space, 2, mesh.exterior_facet_indices(domain.topology))
    body.fields, body.bcs, body.loads = [u], [fem.dirichletbc(given, dofs)], {given: affine}
    density, dissipation = model = von_mises(u, p, **material)
    _probe_plane_strain(body, p, model.outputs)
    corners = [t for each in histories for t in getattr(each, "corners", ())]
    return body.stated(density * ufl.dx, p, dissipation, corners=corners)


def _probe_plane_strain(body, p, outputs):
    draw, sigma = body.draw, outputs["stress"]
    for name, index in {"xx": (0, 0), "zz": (2, 2), "xy": (0, 1)}.items():
        body.probe(f"stress_{name}", sigma[index], body.stress, draw.width)
    body.probe("p_xx", tensor(p)[0, 0], 1.0, draw.width)
    body.probe("p_xy", tensor(p)[0, 1], 1.0, draw.width)
    body.probe("path", outputs["equivalent_plastic_strain"], 1.0, draw.width)
