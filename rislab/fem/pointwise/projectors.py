"""The projection onto `f ≤ 0`, derived from a yield function."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from rislab.errors import InputError
from rislab.fem.pointwise import formulas
from rislab.fem.pointwise.kernels import NodeKernel
from rislab.fem.pointwise.smoothing import smoothed
from rislab.fem.ranks import MpiRanks
from rislab.system.projected import Projector
from rislab.system.ranks import Vector

_ROUNDING = 1e-6  # of a yield function's values, whose terms may cancel
_EQUAL = 1e-7  # of the force: between two principal values, half the digits


class YieldProjector:
    def __init__(self, function: Any, force: Any, ranks: MpiRanks) -> None:
        """`function` is a scalar in the placeholder `force`."""
        formula = formulas.Formula(function, [force], spare=2)
        self.parameters, self._ranks = formula.parameters, ranks
        inputs, (scalar,), count = formula.inputs, formula.scalars, formula.width
        forces, last = [inputs[k] for k in range(count)], inputs.ufl_shape[0] - 1
        variables = [ufl.variable(each) for each in forces]
        rounded = smoothed(scalar, forces, inputs[last - 1], inputs[last])
        rounded = ufl.replace(rounded, dict(zip(forces, variables, strict=True)))
        gradient = [expand_derivatives(ufl.diff(rounded, each)) for each in variables]
        hessian = [ufl.diff(gradient[i], variables[j]) for i in range(count) for j in range(i + 1)]
        self._value = formulas.address([scalar], inputs, ranks)
        self._rounded = formulas.address([rounded, *gradient, *hessian], inputs, ranks)
        self._kernel = NodeKernel("projection", ranks)

    def points(self, forces: Vector, parameters: Vector) -> Vector:
        return self._project(forces, parameters, np.empty(0))

    def with_derivatives(self, forces: Vector, parameters: Vector) -> tuple[Vector, Vector]:
        derivatives = np.empty((*forces.shape, forces.shape[1]))
        return self._project(forces, parameters, derivatives), derivatives

    def _project(self, forces: Vector, parameters: Vector, derivatives: Vector) -> Vector:
        forces, parameters = np.ascontiguousarray(forces), np.ascontiguousarray(parameters)
        points = np.empty_like(forces)
        if self._kernel.call(
            "project",
            *(self._value, self._rounded, *forces.shape, forces, parameters.shape[1], parameters),
            *(points, derivatives.size > 0, derivatives),
        ):
            self._ranks.defer(_not_convex())
        return points

    def check(self, samples: Vector, parameters: Vector) -> None:
        def value(forces: Vector) -> Vector:
            return self._kernel.evaluate(self._value, np.hstack([forces, parameters]), 1)[:, 0]

        # Neighbours are of one size, so these chords are both long and short beside the set.
        for others in (np.roll(samples, 1, axis=0), -samples, samples / 2):
            first, middle, last = map(value, (samples, (samples + others) / 2, others))
            with np.errstate(invalid="ignore"):
                if np.any(middle - (first + last) / 2 > _ROUNDING * (abs(first) + abs(last))):
                    raise _not_convex()
        if not np.isfinite(self.points(samples, parameters)).all():
            raise InputError(
                "No projection onto the yield surface is found. Check that some force has f < 0, "
                "and that f is finite. Write its kinks with abs, sqrt, max_value and min_value, "
                "and a function of principal values with principal=True."
            )


def _not_convex() -> InputError:
    return InputError(
        "The yield function is not convex in the force. Give a convex one: for a cone, write "
        "sqrt(J2) - a * p, and not J2 - (a * p)**2."
    )


class Spectral:
    """An isotropic set of symmetric tensors, by the projection of their principal values."""

    def __init__(self, principal: Projector, basis: Vector) -> None:
        """A force holds the coordinates of a tensor in the orthonormal `basis`."""
        self._principal, self._basis = principal, basis

    def _axes(self, forces: Vector) -> tuple[Vector, Vector]:
        is_finite = np.isfinite(forces).all(axis=1, keepdims=True)
        values, axes = np.linalg.eigh(
            np.tensordot(np.where(is_finite, forces, 0.0), self._basis, 1)
        )
        return np.where(is_finite, values, np.nan), axes

    def _dyads(self, axes: Vector, i: Any, j: Any) -> Vector:
        """The coordinates of the products of the axes `i` with the axes `j`."""
        products = axes[:, :, None, i] * axes[:, None, :, j]
        return self._basis.reshape(-1, 9) @ products.reshape(len(axes), 9, 3)

    def _less(self, forces: Vector, excess: Vector, axes: Vector) -> Vector:
        points, out = forces.copy(), excess.any(axis=1)
        points[out] -= (self._dyads(axes[out], _OWN, _OWN) @ excess[out, :, None])[:, :, 0]
        return points

    def points(self, forces: Vector, parameters: Vector) -> Vector:
        values, axes = self._axes(forces)
        return self._less(forces, values - self._principal.points(values, parameters), axes)

    def with_derivatives(self, forces: Vector, parameters: Vector) -> tuple[Vector, Vector]:
        values, axes = self._axes(forces)
        points, inner = self._principal.with_derivatives(values, parameters)
        derivatives = np.tile(np.eye(forces.shape[1]), (len(forces), 1, 1))
        out, i, j = (points != values).any(axis=1), _FIRST, _SECOND
        # A turn of the axes changes the projection by the ratio of the gaps.
        gaps, inner = (values[:, i] - values[:, j])[out], inner[out]
        is_apart = np.abs(gaps) > _EQUAL * np.abs(values[out]).max(axis=1, keepdims=True)
        ratios = (points[:, i] - points[:, j])[out] / np.where(is_apart, gaps, 1.0)
        limits = (inner[:, i, i] + inner[:, j, j]) / 2 - inner[:, i, j]
        ratios = np.clip(np.where(is_apart, ratios, limits), 0.0, 1.0)
        own, shears = self._dyads(axes[out], _OWN, _OWN), self._dyads(axes[out], i, j)
        derivatives[out] = own @ inner @ own.transpose(0, 2, 1)
        derivatives[out] += 2 * shears * ratios[:, None] @ shears.transpose(0, 2, 1)
        return self._less(forces, values - points, axes), derivatives

    def check(self, samples: Vector, parameters: Vector) -> None:
        self._principal.check(samples[:, :3], parameters)


_OWN, _FIRST, _SECOND = [0, 1, 2], [0, 0, 1], [1, 2, 2]
