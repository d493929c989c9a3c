"""Dirichlet conditions. A node is held if any rank lists it, as its owner or as a ghost."""

import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives, extract_coefficients

from rislab.errors import InputError
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.periodic.ties import Ties
from rislab.fem.private import holds, on_cells, takes_values_from, varies_in_space
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement import drafts
from rislab.system.ranks import Mask, Vector


def _listings(space: fem.FunctionSpace, bc: fem.DirichletBC) -> Vector:
    """For each local unknown, the number of ranks that list it."""
    counts = fem.create_vector(space)
    counts.array[bc.dof_indices()[0]] = 1.0
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return np.array(counts.array)


class Condition:
    def __init__(self, field: fem.Function, bc: fem.DirichletBC) -> None:
        self.field, self._bc, self.varies = field, bc, varies_in_space(bc)
        space = field.function_space
        owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        counts = _listings(space, bc)[:owned]
        self.dofs = np.flatnonzero(counts)
        self._strays = np.setdiff1d(self.dofs, bc.dof_indices()[0])  # only others list these
        self._stray_counts = counts[self._strays]
        self._has_strays = space.mesh.comm.allreduce(len(self._strays)) > 0
        if not (space.mesh.comm.allreduce(len(self.dofs)) or drafts.is_coarse.get()):
            warnings.warn(
                f"A Dirichlet condition on {field.name!r} holds no unknown, so it does nothing. "
                "Check the coordinates or the group that locate it.",
                stacklevel=1,
            )

    def takes_values_from(self, source: fem.Function) -> bool:
        return takes_values_from(self._bc, source)

    def values(self) -> Vector:
        """At the unknowns that this rank lists."""
        values = np.empty_like(self.field.x.array)
        self._bc.set(values)
        return values[self._bc.dof_indices()[0]]

    def apply(self) -> None:
        """Put the present values into the field's owned unknowns."""
        values = self.field.x.array
        self._bc.set(values)
        if self._has_strays:
            sums = fem.create_vector(self.field.function_space)
            self._bc.set(sums.array)
            sums.scatter_reverse(la.InsertMode.add)
            values[self._strays] = sums.array[self._strays] / self._stray_counts


def held_unknowns(unknowns: Unknowns, conditions: Sequence[Condition]) -> Mask:
    held = np.zeros(unknowns.size, dtype=bool)
    for condition in conditions:
        held[unknowns.indices(condition.field).ravel()[condition.dofs]] = True
    return held


class _Shift(fem.Function):
    """Of the held unknowns. It never changes, and the integrals that hold it are linear in it."""


def extended_reactions(probes: Iterable[Any], ties: Ties, unknowns: Unknowns) -> Mask:
    """The unknowns whose forces these probes read. A support bears those of their images too."""
    used = [f for each in probes if isinstance(each, ufl.Form) for f in each.coefficients()]
    reacting = np.zeros(unknowns.size, dtype=bool)
    for field, shift in itertools.product(unknowns.fields, used):
        if isinstance(shift, _Shift) and shift.function_space is field.function_space:
            places = unknowns.indices(field).ravel()
            own = shift.x.array[: len(places)]
            own[:] = ties.on(places).spread(own)
            reacting[places] |= own != 0
            shift.x.scatter_forward()
    return reacting


def compiled_probe(form: ufl.Form, ranks: MpiRanks) -> list[fem.Form]:
    """A reaction's integrals are taken only over the cells at its condition."""
    by_shift: dict[_Shift | None, list[ufl.Integral]] = {}
    for integral in forms.with_fixed_rules(form).integrals():
        shifts = (each for each in extract_coefficients(integral) if isinstance(each, _Shift))
        by_shift.setdefault(next(shifts, None), []).append(integral)
    parts = []
    for shift, integrals in by_shift.items():
        for part in forms.compiled(ufl.Form(integrals), ranks):
            if shift is not None:
                dofmap = shift.function_space.dofmap
                is_held = shift.x.array.reshape(-1, dofmap.bs).any(axis=1)
                part = on_cells(part, is_held[dofmap.list].any(axis=1)) or part
            parts.append(part)
    return parts


def reaction(energy: ufl.Form, field: fem.Function, bc: fem.DirichletBC) -> ufl.Form:
    """A probe for the force that holds `bc`: the energy's derivative in a shift of its values.

    For one component of the force, give a condition on that component alone.
    """
    if not holds(field, bc):
        raise InputError("The condition is not on the field's space. Give one of its own.")
    shift = _Shift(field.function_space)
    shift.x.array[:] = _listings(field.function_space, bc) > 0
    return expand_derivatives(ufl.derivative(forms.with_fixed_rules(energy), field, shift))
