"""Recognising a form problem again, on any partition and under any version of UFL.

UFL's signature is neither stable nor aware of values, so the problem is known by its behaviour at
fixed pseudo-random states. Checkpoints store these numbers: a change here is a new format version.
"""

import math
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from rislab.crack_scales import cracks_in
from rislab.fem.assembly import forms
from rislab.fem.assembly.derivatives import Derivatives
from rislab.fem.fields import Fields
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.accumulated import History
from rislab.fem.statement.statement import Statement
from rislab.fem.statement.states import State
from rislab.system.model import Fingerprint, Model
from rislab.system.noise import scrambled
from rislab.system.ranks import Indices, Vector, Work


@np.errstate(all="ignore")
def take(
    model: Model,
    statement: Statement,
    fields: Fields,
    numbers: Indices,
    t_end: float,
    version: int,
) -> Fingerprint:
    """`numbers` are those that this format gives the nodes of the mesh."""
    ranks, dissipation = model.ranks, model.dissipation.stated
    noise = scrambled(statement.unknowns.keys(numbers)) / 2.0**64

    def digest(*vectors: Vector) -> list[float]:
        """Weighted sums without cancellation, so that they agree to rounding on any partition."""
        shares = []
        for vector in vectors:
            finite = np.isfinite(vector)
            values, weights = np.where(finite, vector, 0.0), 1 + noise
            shares += [weights @ np.abs(values), weights @ (2 * np.abs(values) + values)]
            shares.append(weights @ ~finite)
        return ranks.sum(*shares)

    near, far = (dissipation.box.clip(model.initial + size * noise) for size in (1e-3, 0.7))
    times = np.linspace(0, t_end, 9).tolist()
    derivatives = _of_format_1(statement) if version == 1 else statement.derivatives
    behaviour = []
    for t, x in [*((t, near) for t in times), (t_end, far)]:
        fields.set_time(t)
        behaviour.append(digest(derivatives.evaluate(t, x)[1]))
    # An initial crack had other cells before format 6, so what was sampled beside it cannot count.
    is_known = version >= 6 or not any(cracks_in(s.function) for s in statement.states)

    def from_initial(values: list[float]) -> list[float | None]:
        return [value if is_known else None for value in values]

    unknowns, positions = statement.unknowns, np.zeros((3, len(noise)))
    first = statement.states[0].function if statement.states else statement.contacts[0].u
    positions[:, unknowns.indices(first)[:, 0]] = unknowns.place(first)[0].points.T
    norms = np.zeros_like(noise)
    for nodes, stable in dissipation.surfaces:
        norms[nodes] = stable.threshold[:, None]
    written = [each for state in statement.states for each in state.written if _counts(state, each)]
    rules = [value for each in _rules(model, statement, fields, times) for value in digest(each)]
    rates = [each.signature() for each in statement.bearing if type(each) is History]
    held = [value for t in times for value in digest(fields.with_conditions(t, model.initial))]
    result: Fingerprint = {
        "mesh": [*_connectivity(statement, numbers), *digest(*positions)],
        "energy": from_initial([value for values in behaviour for value in values])
        + _numbers(statement, statement.source),
        "loads": [*_loads(model, statement, fields, t_end), *from_initial(held)],
        "initial state": from_initial(digest(model.initial)),
        "dissipation or the Dirichlet nodes": digest(dissipation.box.up, dissipation.box.down),
        "thresholds": digest(norms)
        + [value for each in written for value in _numbers(statement, each)]
        + rules
        + (ranks.sum(*rates) if rates else []),
        "bounds": digest(dissipation.box.lower, dissipation.box.upper),
        "metric": digest(model.metric.apply(noise)),
        "probes": repr(list(statement.probes)),
    }
    if ties := fields.coordinates.ties:
        result["periodic conditions"] = digest(ties.spread(noise) - noise)
    if statement.contacts:
        result["contact"] = [
            v for each in _of_contacts(model, statement, fields, times) for v in digest(each)
        ]
        result["friction"] = [v for e in statement.contacts for v in _numbers(statement, e.written)]
    fields.show(0.0, model.initial)
    return result


def _counts(state: State, form: ufl.Form) -> bool:
    return any(each.varies and each.written is form for each in state.thresholds) or bool(
        state.surface
    )


def _rules(
    model: Model, statement: Statement, fields: Fields, times: list[float]
) -> Iterator[Vector]:
    """The shape of each projected set, and what time and the loads do to each dissipation."""

    def spread(nodes: Indices, values: Vector) -> Vector:
        whole = np.zeros_like(model.initial)
        whole[nodes[:, 0]] = values
        return whole

    for nodes, stable in model.dissipation.initial.projected:
        yield spread(nodes, stable.signature())
    for state in statement.states:
        is_timed = any(forms.uses(f, [statement.time, *statement.loads]) for f in state.written)
        ones = np.ones(len(state.indices))
        for t in times if is_timed else ():
            fields.set_time(t)
            statement.unknowns.write(model.initial)
            columns = [each.assemble(ones) for each in state.thresholds]
            columns += [*state.surface.parameters(len(ones)).T] if state.surface else []
            yield from (spread(state.indices, each) for each in columns)


def _of_contacts(
    model: Model, statement: Statement, fields: Fields, times: list[float]
) -> Iterator[Vector]:
    """Where each obstacle is and how it moves, seen from the nodes, and their friction."""
    for surface in statement.contacts:
        obstacle, unknowns = surface.obstacle, statement.unknowns
        indices = unknowns.indices(surface.u)[surface.covers]
        points = unknowns.place(surface.u)[0].points[surface.covers, : indices.shape[1]]
        for t in times:
            fields.set_time(t)
            unknowns.write(model.initial)
            # The gap of a node that touches is all rounding, so it is taken from further inside.
            places = points + (surface.cell_sizes[:, None] * surface.inward)[surface.covers]
            columns = [obstacle.gaps(places, obstacle.pose()).values]
            columns += [surface.friction()[surface.covers]]
            columns += [*obstacle.motion(places).T] if obstacle.has_own_motion else []
            for column in columns:
                whole = np.zeros_like(model.initial)
                whole[indices[:, 0]] = column
                yield whole


def _of_format_1(statement: Statement) -> Derivatives:
    """Format 1 gave each term of a sum the quadrature rule that it would get alone."""
    energy = ufl.Form([term for each in statement.source.integrals() for term in forms.terms(each)])
    loads = dict.fromkeys([statement.time, *statement.loads], math.inf)
    derivatives = Derivatives(energy, statement.unknowns, loads, MpiRanks(statement.unknowns.comm))
    derivatives.begin(Work())
    return derivatives


def _connectivity(statement: Statement, numbers: Indices) -> list[float]:
    mesh = statement.unknowns.mesh
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = numbers[mesh.geometry.dofmaps[0][:owned]]
    cells = scrambled(scrambled(nodes).sum(axis=1))
    total = sum(mesh.comm.allgather(int(cells.sum()))) % 2**64
    return [
        statement.unknowns.global_size,
        *(total >> shift & 0xFFFF for shift in range(0, 64, 16)),
    ]


def _numbers(statement: Statement, form: ufl.Form) -> list[float]:
    """Those written in a form: they show a changed pulse that falls between the samples."""
    values = {float(each) for each in extract_type(form, ufl.classes.RealValue)}
    for constant in form.constants():
        if not any(constant is varying for varying in (statement.time, *statement.loads)):
            values.update(np.ravel(constant.value).tolist())
    return sorted(values)


def _loads(model: Model, statement: Statement, fields: Fields, t_end: float) -> list[float]:
    """The loads at even times and at their corners."""
    corners = model.corners[(model.corners > 0) & (model.corners < t_end)]
    constants = [target for target in statement.loads if isinstance(target, fem.Constant)]
    samples = []
    for t in np.union1d(np.linspace(0, t_end, 501), corners).tolist() if constants else []:
        fields.set_time(t)
        samples.append([value for target in constants for value in np.ravel(target.value)])
    values = np.array(samples).reshape(len(samples), -1 if samples else 0)
    weights = 1 + scrambled(np.arange(len(values))) / 2.0**64
    sums = [*weights @ np.abs(values), *weights @ (2 * np.abs(values) + values)]
    return [len(corners), float(corners.sum()), *sums]
