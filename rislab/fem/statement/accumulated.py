"""Quantities that add up along the curve. Each is a function, for use in UFL."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rislab.errors import InputError
from rislab.fem.assembly.unknowns import lives_on_cells, scalar_element, width_of
from rislab.system.ranks import Vector


class Accumulated(fem.Function):
    """Its values before a run are those from which it starts."""

    source: Any

    def read_source(self) -> Vector:
        """A row for each local node."""
        raise NotImplementedError

    def gain(self, change: Vector) -> Vector:
        """For that change of the rows of the source, along a straight line."""
        raise NotImplementedError


class PathLength(Accumulated):
    """`∫ |state'| ds` at each node of a state, such as the accumulated plastic strain."""

    def __init__(self, state: fem.Function, name: str = "path_length") -> None:
        if not isinstance(state, fem.Function):
            raise InputError("PathLength needs a state. Give the very function that is one.")
        space = fem.functionspace(state.function_space.mesh, scalar_element(state))
        super().__init__(space, name=name)
        self.source = state

    def read_source(self) -> Vector:
        return np.array(self.source.x.array).reshape(-1, width_of(self.source))

    def gain(self, change: Vector) -> Vector:
        return np.sqrt(np.einsum("ni,ni->n", change, change))


class Rises(Accumulated):
    """The sum of the rises of a scalar expression, in each cell or at the points of `space`."""

    def __init__(
        self, expression: Any, space: fem.FunctionSpace | None = None, name: str = "rises"
    ) -> None:
        is_scalar = isinstance(expression, ufl.core.expr.Expr) and not expression.ufl_shape
        domains = ufl.domain.extract_domains(expression) if is_scalar else ()
        if len(domains) != 1:
            raise InputError("Rises needs a scalar UFL expression in the fields of one mesh.")
        if space is None:
            space = fem.functionspace(_mesh_of(expression), ("DG", 0))
        if space.value_shape or not lives_on_cells(space.ufl_element()):
            raise InputError("Rises lives on cells. Give it a scalar DG or quadrature space.")
        super().__init__(space, name=name)
        self.source = expression
        self._compiled = fem.Expression(expression, space.element.interpolation_points)

    def read_source(self) -> Vector:
        cells = self.function_space.dofmap.list
        values = np.empty((len(self.x.array), 1))
        everywhere = np.arange(len(cells), dtype=np.int32)
        values[cells, 0] = self._compiled.eval(self.function_space.mesh, everywhere).reshape(
            cells.shape
        )
        return values

    def gain(self, change: Vector) -> Vector:
        return np.maximum(change[:, 0], 0.0)


def _mesh_of(expression: Any) -> Any:
    functions = ufl.algorithms.extract_coefficients(expression)
    if not functions:
        raise InputError("The expression of Rises has no function in it. Give it a space.")
    return functions[0].function_space.mesh


def identity(quantity: Accumulated, varying: Sequence[Any]) -> str:
    """The same text for the same sum in another run. `varying` are the fields, time and loads."""

    def described(term: Any) -> str:
        if places := [k for k, each in enumerate(varying) if each is term]:
            return str(places[0])
        if isinstance(term, Accumulated):
            return identity(term, varying)
        return repr(term.value.tolist()) if isinstance(term, fem.Constant) else _moments(term)

    if isinstance(quantity, PathLength):
        return f"path-{described(quantity.source)}"
    # A signature has the shape of a form, and nothing of what stands in it.
    form = quantity.source * ufl.TestFunction(quantity.function_space) * ufl.dx
    parts = [form.signature(), *map(described, (*form.coefficients(), *form.constants()))]
    return f"rises-{hashlib.sha1(' '.join(parts).encode()).hexdigest()[:16]}"


def _moments(data: fem.Function) -> str:
    """Sums without cancellation, and rounded, so that they are alike on any ranks."""
    mesh = data.function_space.mesh
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    table = data.x.array.reshape(-1, data.function_space.dofmap.bs)
    values = table[data.function_space.dofmap.list[:owned]]
    middles = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]].mean(axis=1)
    weights = np.column_stack([np.ones(owned), np.maximum(middles, 0), np.maximum(-middles, 0)])
    shares = [weights.T @ np.maximum(sign * values, 0).sum(axis=1) for sign in (1, -1)]
    return " ".join(f"{each:.8e}" for each in mesh.comm.allreduce(np.array(shares)).ravel())


def used_in(written: Iterable[Any]) -> list[Accumulated]:
    """In forms and expressions. Each comes after those that its source is written in."""
    found: list[Accumulated] = []

    def visit(each: Any) -> None:
        for function in ufl.algorithms.extract_coefficients(each):
            if isinstance(function, Accumulated) and not any(function is f for f in found):
                visit(function.source)
                found.append(function)

    for each in written:
        if isinstance(each, ufl.Form | ufl.core.expr.Expr):
            visit(each)
    return found


class Accumulation:
    """The accumulated quantities during one run."""

    def __init__(self, quantities: list[Accumulated]) -> None:
        self.quantities = quantities
        self.committed = [np.array(each.x.array) for each in quantities]
        self._sources: list[Vector] | None = None  # at the committed point

    def assume(self) -> None:
        """Go on from the committed point in a straight line, to what the fields hold."""
        if self._sources is not None:
            for each, value, source in zip(
                self.quantities, self.committed, self._sources, strict=True
            ):
                each.x.array[:] = value + each.gain(each.read_source() - source)

    def commit(self) -> None:
        """What the fields and the quantities hold."""
        self.committed = [np.array(each.x.array) for each in self.quantities]
        self._sources = [each.read_source() for each in self.quantities]
