"""Carrying functions to a refined mesh through the cells they came from, and never by position."""

import itertools
import math
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from rislab.fem.assembly.unknowns import scalar_element, width_of
from rislab.fem.meshes.exchange import fetch
from rislab.fem.meshes.pieces import owned_cells
from rislab.fem.meshes.refinement import Ancestry
from rislab.fem.model import FormModel
from rislab.system.model import Successor
from rislab.system.ranks import Vector

_DYADIC = 2.0**30


def fitted_degree(function: fem.Function) -> int:
    """The highest of which the function's nodes in a simplex fix a polynomial."""
    count, axes = function.function_space.element.interpolation_points.shape
    return next(k for k in itertools.count() if math.comb(k + 1 + axes, axes) > count)


def extension(function: fem.Function, points: Vector) -> Vector:
    """For each point of the reference cell, the weights of the function's nodes in its value.

    Values on quadrature points stand for the polynomial that fits them, which keeps their mean.
    """
    space, element = function.function_space, scalar_element(function)
    cell, nodes = space.mesh.basix_cell(), space.element.interpolation_points
    kind, degree = basix.PolynomialType.legendre, fitted_degree(function)

    def basis(x: Vector) -> Any:
        return basix.tabulate_polynomials(kind, cell, degree, np.ascontiguousarray(x)).T

    roots = np.abs(element.custom_quadrature()[1]) ** 0.5 if element.is_quadrature else 1.0
    roots = np.broadcast_to(roots, len(nodes))
    fit = np.linalg.pinv(roots[:, None] * basis(nodes), rcond=1e-10) * roots
    weights = basis(points) @ fit
    # Exact halves and ones keep an old node's value, and a state on its bound.
    exact = np.round(weights * _DYADIC) / _DYADIC
    return np.where(np.abs(weights - exact) < 1e-13, exact, weights)


class Transfer:
    """From one function to its like on the refined mesh."""

    def __init__(self, old: fem.Function, new: fem.Function, ancestry: Ancestry) -> None:
        self._old, self._new, self._ancestors = old, new, ancestry.cells
        nodes, corners = new.function_space.element.interpolation_points, ancestry.corners
        places = np.column_stack([1 - nodes.sum(axis=1), nodes]) @ corners
        weights = extension(old, places[:, :, 1:].reshape(-1, nodes.shape[1]))
        self._weights = weights.reshape(len(corners), len(nodes), len(nodes))
        self._weights[(corners == np.eye(corners.shape[1])).all(axis=(1, 2))] = np.eye(len(nodes))

    def apply(self) -> None:
        old, new = self._old.function_space, self._new.function_space
        table = self._old.x.array.reshape(-1, width_of(self._old))
        rows = fetch(
            old.mesh.comm, table[old.dofmap.list[: owned_cells(old.mesh)]], self._ancestors
        )
        self._new.x.array.reshape(-1, table.shape[1])[new.dofmap.list] = self._weights @ rows
        self._new.x.scatter_forward()


def successor(old: FormModel, new: FormModel, ancestry: Ancestry) -> Successor:
    before, after = ([*each.unknowns.fields, *each.statement.accumulated] for each in (old, new))
    transfers = [Transfer(*pair, ancestry) for pair in zip(before, after, strict=True)]
    count = len(old.unknowns.fields)

    def carry(x: Vector) -> Vector:
        old.unknowns.write(x)
        for transfer in transfers[:count]:
            transfer.apply()
        return new.unknowns.read()

    accumulated = {}
    for k, (name, values) in enumerate(old.history.values().items(), start=count):
        before[k].x.array[: len(values)] = values
        before[k].x.scatter_forward()
        transfers[k].apply()
        # A polynomial through quadrature points may dip below them all, and a sum below zero.
        least = -np.inf if before[k].ufl_shape else -old.ranks.max(-values.min(initial=0.0))
        accumulated[name] = np.maximum(after[k].x.array[: len(new.history.values()[name])], least)
    return Successor(new, carry, accumulated)
