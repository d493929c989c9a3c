"""For each cell, its error over that allowed. Above 1 the cell is too coarse."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rislab.errors import InputError
from rislab.fem.adaptive.roughness import Roughness
from rislab.fem.meshes.pieces import owned_cells
from rislab.fem.model import FormModel
from rislab.system.energy import Point
from rislab.system.ranks import Vector

_STATE_SHARE = 0.06  # of its range
_LEAST_HEADROOM = 0.5  # of the threshold: near it, a force need not be known exactly


class Smoothness:
    """The default. Each state must be smooth, and no force may hide a peak beyond its threshold."""

    def __init__(self, model: FormModel, coarseness: Vector) -> None:
        """`coarseness` is the size of each cell over the least."""
        self._model, self._coarseness = model, coarseness
        self._states = [(each, Roughness(each.function)) for each in model.statement.states]

    def ranges(self, point: Point) -> Vector:
        """Of each state: over the body, or since the start."""
        ranks, ranges = self._model.ranks, []
        for state, _ in self._states:
            now, before = point.x[state.indices], self._model.initial[state.indices]
            ends = [now.max(axis=0, initial=-np.inf), -now.min(axis=0, initial=np.inf)]
            spread = np.max(ranks.gather(ends), axis=0).sum(axis=0).max()
            ranges.append(max(spread, ranks.max(np.abs(now - before).max(initial=0.0))))
        return np.array(ranges)

    def __call__(self, point: Point, ranges: Vector) -> Vector:
        excess, usage = np.zeros(len(self._coarseness)), self._usage(point)
        for (state, roughness), scale in zip(self._states, ranges, strict=True):
            # A state that is even but for rounding has no range to speak of.
            scale = max(
                scale, 1e-9 * self._model.ranks.max(np.abs(point.x[state.indices]).max(initial=0))
            )
            for component in state.indices.T if scale else ():
                rough = roughness(roughness.at_vertices(point.x[component]))
                excess = np.maximum(excess, rough / (_STATE_SHARE * scale))
            for component in state.indices.T[: 1 if state.has_norm else None]:
                used = roughness.at_vertices(usage[component])
                # At a notch a force grows as one over the distance, and nowhere faster.
                hidden = roughness(used) * self._coarseness
                excess = np.maximum(excess, hidden / np.fmax(1 - used.max(axis=1), _LEAST_HEADROOM))
        return excess

    def _usage(self, point: Point) -> Vector:
        """The share of its threshold that each force takes. NaN where there is none."""
        dissipation = self._model.dissipation.at(point.t, point.x).between(point.x, point.x)
        thresholds = np.where(dissipation.threshold > 0, dissipation.threshold, np.nan)
        return np.clip(1 + dissipation.margins(point.gradient) / thresholds, 0.0, 1.0)


class Written:
    """The user's own: a UFL expression, at its greatest over the vertices of a cell."""

    def __init__(self, model: FormModel, write: Callable[..., Any]) -> None:
        self._model, mesh = model, model.unknowns.mesh
        expression = write(*model.unknowns.fields)
        if not isinstance(expression, ufl.core.expr.Expr) or expression.ufl_shape:
            raise InputError(
                "The indicator does not return a scalar UFL expression. Give one such as "
                "lambda alpha, u: alpha / 0.1."
            )
        used = ufl.algorithms.extract_coefficients(expression)
        on_points = [each.function_space for each in used if each.ufl_element().is_quadrature]
        points = np.eye(mesh.topology.dim + 1)[:, 1:].copy()
        if on_points:  # which are the only places where such a function has values
            points = on_points[0].element.interpolation_points
        self._compiled = fem.Expression(expression, points, comm=mesh.comm)
        self._cells, self._width = np.arange(owned_cells(mesh), dtype=np.int32), len(points)

    def ranges(self, point: Point) -> Vector:
        return np.zeros(1)

    def __call__(self, point: Point, ranges: Vector) -> Vector:
        model = self._model
        model.expose(point)
        values = self._compiled.eval(model.unknowns.mesh, self._cells).reshape(-1, self._width)
        if model.ranks.sum(np.isnan(values).sum())[0]:
            raise InputError(
                f"The indicator is NaN at t = {point.t:.6g}. Check its roots and its divisions."
            )
        return values.max(axis=1)
