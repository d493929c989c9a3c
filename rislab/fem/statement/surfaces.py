"""A dissipation that is given by its stable set, made ready for one state."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rislab import tensors
from rislab.errors import InputError
from rislab.fem.assembly import expressions, forms
from rislab.fem.assembly.unknowns import width_of
from rislab.fem.pointwise import formulas
from rislab.fem.pointwise.projectors import Spectral, YieldProjector
from rislab.fem.pointwise.values import AtNodes
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.accumulated import History, of_state
from rislab.system import constants as c
from rislab.system.dissipation import OnMesh, Projection
from rislab.system.own_projection import OwnProjector
from rislab.system.projected import Projected, Projector
from rislab.system.ranks import Mask, Vector


class Yield(OnMesh):
    """A dissipation by its stable set `f(force) ≤ 0`. Edges and apexes are exact.

    Args:
        f: A convex function from a node's force per volume, `−D_z I`, to a UFL scalar. The force
            has the shape of the state. All else in it may vary as a threshold may.
        principal: For a state from `plastic_strain`: `f` then takes the three principal values of
            the force, the greatest first.
    """

    def __init__(self, f: Callable[[Any], Any], *, principal: bool = False) -> None:
        if not callable(f) or isinstance(f, ufl.core.expr.Expr):
            raise InputError(
                "The yield function is not a function. Give one such as "
                "lambda force: sqrt(inner(force, force)) - 1."
            )
        self.f, self.principal = f, principal

    def __repr__(self) -> str:
        return f"Yield({getattr(self.f, '__name__', self.f)})"


class StatedSurface:
    def __init__(
        self,
        given: Yield | Projection,
        state: fem.Function,
        scalars: fem.FunctionSpace,
        changing: Collection[Any],
        ranks: MpiRanks,
    ) -> None:
        """`changing` are the time, the loads and the fields."""
        self._width, what = width_of(state), "The yield function"
        self._mean = fem.Constant(scalars.mesh, 0.0)
        if isinstance(given, Yield):
            self._projector, parameters = _derived(given, state, self._mean, ranks)
        else:
            self._projector, what = OwnProjector(given.project, ranks), "A parameter"
            parameters = [expressions.checked(each, what) for each in given.parameters]
            if any(each.ufl_shape for each in parameters):
                raise InputError("A parameter is not a scalar. Give its components one by one.")
        self._parameters = AtNodes(parameters, scalars, what)
        measure = ufl.dx(scalars.mesh)
        self.written = [each * measure for each in self._parameters.written]
        used = [f for each in self.written for f in each.coefficients()]
        self.varies = any(forms.uses(each, changing) for each in self.written)
        self.varies |= any(isinstance(each, History) for each in used)
        self.hardens = any(each is state or of_state(each, state) for each in used)

    def first(self, mass: Vector, parameters: Vector) -> Projected:
        stable = Projected.of(self._projector, parameters, mass, self._width).measured()
        stable.check()
        return stable

    def check_pressure(self, stable: Projected, nodes: Mask, ranks: MpiRanks) -> None:
        """The force on a state without a trace has no pressure, so a set must not count on one."""
        if not any(forms.uses(each, [self._mean]) for each in self.written):
            return
        sizes = stable.threshold / stable.volume
        least = min(ranks.gather(float(sizes[sizes > 0].min(initial=np.inf))))
        trial, signatures = least / c.PUSH if least < np.inf else 1.0, []
        for mean in (trial, -trial, 0.0):
            self._mean.value = mean
            parameters = self.parameters(len(nodes))[nodes]
            signatures += [replace(stable, parameters=parameters).signature()] if mean else []
        is_felt = np.abs(np.subtract(*signatures)) > c.NEGLIGIBLE * trial * stable.volume
        if ranks.sum(np.count_nonzero(is_felt & (sizes * c.TOLERANCE < trial)))[0]:
            raise InputError(
                "The yield function depends on the pressure, but the state has no trace, so its "
                "force has none. Make it with plastic_strain(mesh, dilatant=True)."
            )

    def parameters(self, count: int) -> Vector:
        """Of the owned nodes, for what the fields hold."""
        return self._parameters.read()[:count]


def _derived(
    given: Yield, state: fem.Function, trial_mean: Any, ranks: MpiRanks
) -> tuple[Projector, list[Any]]:
    shape, is_deviator = (3,) if given.principal else state.ufl_shape, not tensors.has_trace(state)
    kind = tensors.Deviator if is_deviator else ufl.Constant
    force = argument = formulas.placeholder(shape, kind)
    force.mean = trial_mean
    if given.principal:
        basis = tensors.basis(state.ufl_shape)
        mean = sum(force) / 3 - trial_mean if is_deviator else 0
        greatest = ufl.max_value(ufl.max_value(force[0], force[1]), force[2])
        least = ufl.min_value(ufl.min_value(force[0], force[1]), force[2])
        values = greatest, sum(force) - greatest - least, least
        argument = ufl.as_vector([each - mean for each in values])
    function = formulas.called(given.f, [argument], "The yield function", "the force")
    if function.ufl_shape or force not in ufl.algorithms.analysis.extract_constants(function):
        raise InputError(
            "The yield function does not give a scalar in the force. Write it as in "
            "lambda force: sqrt(inner(force, force)) - 1."
        )
    projector = YieldProjector(function, force, ranks)
    return Spectral(projector, basis) if given.principal else projector, projector.parameters
