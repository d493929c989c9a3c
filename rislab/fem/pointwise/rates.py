"""The rule of a history, compiled and integrated along straight increments."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from rislab.errors import InputError
from rislab.fem.pointwise import formulas
from rislab.fem.pointwise.kernels import NodeKernel
from rislab.fem.pointwise.values import AtNodes
from rislab.fem.ranks import MpiRanks
from rislab.system.constants import TOLERANCE
from rislab.system.noise import noise
from rislab.system.ranks import Vector

type Shape = tuple[int, ...]

_SAMPLES = 8


class Rate:
    def __init__(
        self, rate: Callable[..., Any], own: Shape, of_source: Shape, scalars: fem.FunctionSpace
    ) -> None:
        arguments = [formulas.placeholder(shape) for shape in (own, of_source, ())]
        expression = formulas.called(rate, arguments, "The rate", "(history, change, length)")
        if expression.ufl_shape != own:
            raise InputError(
                f"The rate has the shape {expression.ufl_shape}, and the history {own}. Give "
                "initial in the shape of the rate."
            )
        formula, self._ranks = formulas.Formula(expression, arguments), MpiRanks(scalars.mesh.comm)
        self.parameters = AtNodes(formula.parameters, scalars, "The rate")
        self._address = formulas.address(formula.scalars, formula.inputs, self._ranks)
        self._kernel = NodeKernel("integration", self._ranks)
        self._widths = len(formula.scalars), formula.width - len(formula.scalars) - 1

    def integrate(
        self, values: Vector, slopes: Vector, change: Vector, before: Vector, after: Vector
    ) -> None:
        """In place, as the parameters go from `before` to `after`."""
        change, before, after = map(np.ascontiguousarray, (change, before, after))
        self._kernel.call(
            "integrate",
            *(self._address, len(change), self._widths[0], values, change.shape[1], change),
            *(before.shape[1], before, after, slopes),
        )

    def at_a_slant(self, values: Vector) -> Vector:
        """At each node, for one arbitrary change, and beside these `values`."""
        width, sources = self._widths
        rows = np.pad(values.reshape(-1, width), ((0, 0), (0, sources + 1)))
        inputs = np.hstack([rows + noise(np.arange(rows.shape[1])), self.parameters.read()])
        return self._kernel.evaluate(self._address, inputs, width)

    def properties(self, values: Vector) -> tuple[bool, bool, bool]:
        """Whether it is independent of speed, is linear, and uses more of a change than its length.

        All as far as samples near these `values` show.
        """
        random, (width, sources) = np.random.default_rng(0), self._widths
        parameters = self.parameters.read()
        if self.parameters.written:  # one that is nil now, as the time is, may hide its term
            parameters = np.where(
                parameters == 0, random.uniform(size=parameters.shape), parameters
            )
        nodes = np.linspace(0, len(parameters) - 1, _SAMPLES**2 * bool(len(values))).astype(int)
        near = values.reshape(-1, width)[nodes] + random.uniform(0, 1, (len(nodes), width))
        first, second = random.normal(size=(2, len(nodes), sources + 1))
        first[:, -1], second[:, -1] = abs(first[:, -1]), abs(second[:, -1])

        def rate(move: Vector) -> Vector:
            inputs = np.hstack([near, move, parameters[nodes]])
            return self._kernel.evaluate(self._address, inputs, width)

        def differ(whole: Vector, *parts: Vector) -> bool:
            gap = np.abs(whole - sum(parts)) > TOLERANCE * sum(map(np.abs, parts))
            return bool(self._ranks.sum(np.count_nonzero(gap))[0])

        turned = np.column_stack([second[:, :-1], first[:, -1]])
        with np.errstate(all="ignore"):
            return (
                not differ(rate(2 * first), rate(first), rate(first)),
                not differ(rate(first + second), rate(first), rate(second)),
                differ(rate(turned), rate(first)),
            )
