"""Recognising a form problem again, on any partition and under any version of UFL.

UFL's signature is neither stable nor aware of values, so the problem is known by its behaviour at
fixed pseudo-random states. Checkpoints store these numbers: a change here is a new format version.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from rislab.fem.assembly import forms
from rislab.fem.assembly.derivatives import Derivatives
from rislab.fem.assembly.unknowns import geometry_nodes
from rislab.system.model import Fingerprint, Point
from rislab.system.noise import scrambled
from rislab.system.team import Vector, Work

if TYPE_CHECKING:
    from rislab.fem.model import FormModel


@np.errstate(all="ignore")
def take(model: FormModel, t_end: float, version: int) -> Fingerprint:
    team, friction, statement = model.team, model.friction, model.statement
    noise = scrambled(model.keys) / 2.0**64

    def digest(*vectors: Vector) -> list[float]:
        """Weighted sums without cancellation, so that they agree to rounding on any partition."""
        shares = []
        for vector in vectors:
            finite = np.isfinite(vector)
            values, weights = np.where(finite, vector, 0.0), 1 + noise
            shares += [weights @ np.abs(values), weights @ (2 * np.abs(values) + values)]
            shares.append(weights @ ~finite)
        return team.sum(*shares)

    near, far = (
        np.clip(model.initial + size * noise, friction.lower, friction.upper)
        for size in (1e-3, 0.7)
    )
    times = np.linspace(0, t_end, 9).tolist()
    derivatives = _of_format_1(model) if version == 1 else statement.derivatives
    behaviour = []
    for t, x in [*((t, near) for t in times), (t_end, far)]:
        model.set_time(t)
        behaviour.append(digest(derivatives.evaluate(t, x)[1]))
    space = statement.fields[0].function_space
    positions = space.mesh.geometry.x[geometry_nodes(space)[: model.unknowns.nodes]]
    result: Fingerprint = {
        "mesh": [*_connectivity(model), *digest(*map(model.unknowns.of_first_field, positions.T))],
        "energy": [value for values in behaviour for value in values] + _numbers(model),
        "loads": _loads(model, t_end, digest),
        "initial state": digest(model.initial),
        "dissipation or the Dirichlet nodes": digest(friction.up, friction.down),
        "bounds": digest(friction.lower, friction.upper),
        "metric": digest(model.metric.apply(noise)),
        "probes": repr(list(statement.probes)),
    }
    model.expose(Point(0.0, model.initial, 0.0, model.initial))
    return result


def _of_format_1(model: FormModel) -> Derivatives:
    """Format 1 gave each term of a sum the quadrature rule that it would get alone."""
    statement = model.statement
    energy = ufl.Form([term for each in statement.source.integrals() for term in forms.terms(each)])
    loads = dict.fromkeys([statement.time, *statement.loads], math.inf)
    derivatives = Derivatives(energy, statement.fields, loads, model.team)
    derivatives.begin(Work())
    return derivatives


def _connectivity(model: FormModel) -> list[float]:
    mesh = model.statement.fields[0].function_space.mesh
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:owned]]
    cells = scrambled(scrambled(nodes).sum(axis=1))
    total = sum(model.team.gather(int(cells.sum()))) % 2**64
    return [model.unknowns.global_size, *(total >> shift & 0xFFFF for shift in range(0, 64, 16))]


def _numbers(model: FormModel) -> list[float]:
    """Those written in the energy: they show a changed pulse that falls between the samples."""
    statement = model.statement
    values = {float(each) for each in extract_type(statement.source, ufl.classes.RealValue)}
    for constant in statement.source.constants():
        if not any(constant is varying for varying in (statement.time, *statement.loads)):
            values.update(np.ravel(constant.value).tolist())
    return sorted(values)


def _loads(model: FormModel, t_end: float, digest: Callable[[Vector], list[float]]) -> list[float]:
    """The loads at even times and at their corners, and the Dirichlet values."""
    corners = model.corners[(model.corners > 0) & (model.corners < t_end)]
    constants = [target for target in model.statement.loads if isinstance(target, fem.Constant)]
    samples = []
    for t in np.union1d(np.linspace(0, t_end, 501), corners).tolist() if constants else []:
        model.set_time(t)
        samples.append([value for target in constants for value in np.ravel(target.value)])
    values = np.array(samples).reshape(len(samples), -1 if samples else 0)
    weights = 1 + scrambled(np.arange(len(values))) / 2.0**64
    sums = [*weights @ np.abs(values), *weights @ (2 * np.abs(values) + values)]
    held = [digest(model.with_conditions(t, model.initial)) for t in np.linspace(0, t_end, 9)]
    return [len(corners), float(corners.sum()), *sums, *np.ravel(held)]
