"""For each cell, its error over that allowed. Above 1 the cell is too coarse."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rislab.errors import InputError
from rislab.fem.adaptive.roughness import Roughness
from rislab.fem.assembly.unknowns import width_of
from rislab.fem.meshes.pieces import owned_cells
from rislab.fem.model import FormModel
from rislab.fem.statement.accumulated import PathLength
from rislab.fem.statement.states import State
from rislab.system.energy import Point
from rislab.system.ranks import Vector

_STATE_SHARE = 0.06  # of its range
_LEAST_HEADROOM = 0.5  # of the threshold: near it, a force need not be known exactly


class Smoothness:
    """The default. States and histories must be smooth, and no force may hide a peak."""

    soon_too_coarse = 0.6  # such a cell is split with the others, which saves a change of mesh

    def __init__(self, model: FormModel, coarseness: Vector) -> None:
        """`coarseness` is the size of each cell over the least."""
        self._model, self._coarseness = model, coarseness
        self._states = [(each, Roughness(each.function)) for each in model.statement.states]
        # What a coarse cell has failed to accumulate, no later refinement brings back.
        histories = (each for each in model.statement.bearing if not isinstance(each, PathLength))
        self._histories = [(each, Roughness(each)) for each in histories]
        # Where a threshold holds only some nodes, as on a boundary, their slip may be slight.
        dissipation = model.dissipation.initial
        is_free = ~dissipation.resists
        self._slips = ~is_free & ~dissipation.is_held
        for state, _ in self._states:
            self._slips[state.indices] &= model.ranks.sum(is_free[state.indices].sum())[0] > 0

    def ranges(self, point: Point) -> Vector:
        """Of each state, over the body or since the start; then of each one's slip and history."""
        ranks, moves = self._model.ranks, np.abs(point.x - self._model.initial)
        whole, slips = [], []
        for state, _ in self._states:
            now, move = point.x[state.indices], moves[state.indices]
            ends = [now.max(axis=0, initial=-np.inf), -now.min(axis=0, initial=np.inf)]
            spread = np.max(ranks.gather(ends), axis=0).sum(axis=0).max()
            whole.append(max(spread, ranks.max(move.max(initial=0.0))))
            slips.append(ranks.max(move[self._slips[state.indices]].max(initial=0.0)))
        if self._histories:
            self._model.expose(point)
        histories = [
            ranks.max(np.abs(each.x.array).max(initial=0.0)) for each, _ in self._histories
        ]
        return np.array([*whole, *slips, *histories])

    def __call__(self, point: Point, ranges: Vector) -> Vector:
        """After `ranges`, of the same point."""
        count, usage = len(self._states), self._usage(point)
        whole, slips, histories = np.split(ranges, [count, 2 * count])
        found: list[Vector] = []
        for (state, roughness), scale, slip in zip(self._states, whole, slips, strict=True):
            found += self._of_state(state, roughness, point.x, usage, scale)
            found += self._of_slip(state, roughness, point.x, slip) if slip else ()
        for (history, roughness), scale in zip(self._histories, histories, strict=True):
            for component in history.x.array.reshape(-1, width_of(history)).T:
                rough = roughness(roughness.at_vertices(component))
                found.append(rough / (_STATE_SHARE * scale or np.inf))
        return np.max(found, axis=0)

    def _of_state(
        self, state: State, roughness: Roughness, x: Vector, usage: Vector, scale: float
    ) -> Iterator[Vector]:
        # A state that is even but for rounding has no range to speak of.
        scale = max(scale, 1e-9 * self._model.ranks.max(np.abs(x[state.indices]).max(initial=0)))
        for k, component in enumerate(state.indices.T):
            rough = roughness(roughness.at_vertices(x[component])) / (scale or np.inf)
            used = roughness.at_vertices(usage[component])
            yield rough / _STATE_SHARE
            # With no threshold, the state itself shows the force, and may hide its peak.
            yield np.isnan(used).all(axis=1) * rough * self._coarseness / _LEAST_HEADROOM
            if not (k and state.has_surface) and self._model.ranks.sum(np.isfinite(used).sum())[0]:
                yield self._hidden_peaks(roughness, used)

    def _of_slip(
        self, state: State, roughness: Roughness, x: Vector, scale: float
    ) -> Iterator[Vector]:
        for component in state.indices.T:
            move = x[component] - self._model.initial[component]
            slips = roughness.at_vertices(1.0 * (self._slips[component] & (move != 0))).any(axis=1)
            yield slips * roughness(roughness.at_vertices(move)) / (_STATE_SHARE * scale)

    def _hidden_peaks(self, roughness: Roughness, used: Vector) -> Vector:
        """Over the way left to the threshold. On a boundary's facet, any change counts as rough."""
        high, low = np.fmax.reduce(used, axis=1), np.fmin.reduce(used, axis=1)
        rough = np.where(np.isnan(used).any(axis=1), np.nan_to_num(high - low), roughness(used))
        # At a notch a force grows as one over the distance, and nowhere faster.
        return rough * self._coarseness / np.fmax(1 - high, _LEAST_HEADROOM)

    def _usage(self, point: Point) -> Vector:
        """The share of its threshold that each force takes. NaN where there is none."""
        dissipation = self._model.dissipation.at(point.t, point.x).between(point.x, point.x)
        thresholds = np.where(dissipation.threshold > 0, dissipation.threshold, np.nan)
        return np.clip(1 + dissipation.margins(point.gradient) / thresholds, 0.0, 1.0)


class Written:
    """The user's own: a UFL expression, at its greatest over the vertices of a cell."""

    soon_too_coarse = 1.0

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
