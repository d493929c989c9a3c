"""Histories: quantities that follow the increments along the curve. Each is a function, for UFL."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from rislab.errors import InputError
from rislab.fem.assembly import expressions
from rislab.fem.assembly.unknowns import is_p1, lives_on_cells, scalar_element, width_of
from rislab.fem.pointwise.formulas import components
from rislab.fem.pointwise.rates import Rate
from rislab.fem.pointwise.values import AtNodes
from rislab.system.ranks import Vector
from rislab.system.stable_sets import lengths


class History(fem.Function):
    """A quantity `h` that follows a `source` by the rule `dh = rate(h, change, length)`.

    Its values before a run are those from which it starts.

    Args:
        source: A state, or a UFL expression in the fields.
        rate: A function to UFL, of `h`, of the source's change, and of that change's Euclidean
            length. Twice the change must give twice the rate.
        initial: A number or an array, which gives `h` its shape. Default: zeros like the source.
        space: A scalar space at whose nodes it lives. Default: that of the source, or DG0.
        name: In the frames.
    """

    _rate: Rate | None = None

    def __init__(
        self,
        source: Any,
        rate: Callable[[Any, Any, Any], Any],
        initial: ArrayLike | None = None,
        *,
        space: fem.FunctionSpace | None = None,
        name: str = "history",
    ) -> None:
        expressions.checked(source, "The source of a history")
        try:
            start = np.asarray(np.zeros(source.ufl_shape) if initial is None else initial, float)
        except (AttributeError, TypeError, ValueError):
            start = np.array(np.nan)
        if not np.isfinite(start).all():
            raise InputError(
                "A history needs a source in UFL, and finite numbers as its initial value. For "
                "values that vary in space, interpolate them into it afterwards."
            )
        scalars = _nodes_of(source) if space is None else space
        element = getattr(scalars, "ufl_element", lambda: None)()
        if element is None or scalars.value_shape or not _is_nodal(element):
            raise InputError("A history needs a scalar space that is P1, DG or a quadrature one.")
        if not lives_on_cells(element):  # a collapsed space may number its nodes otherwise
            scalars = fem.functionspace(scalars.mesh, element)
        shaped = basix.ufl.blocked_element(element, start.shape) if start.shape else None
        super().__init__(fem.functionspace(scalars.mesh, shaped) if shaped else scalars, name=name)
        self.x.array.reshape(-1, start.size)[:] = start.ravel()
        self.source, self.rate, self._scalars = source, rate, scalars
        self.is_on_source = isinstance(source, fem.Function) and scalar_element(source) == element
        """Whether its nodes are those of the source."""
        if not self.is_on_source:
            self._source = AtNodes(components(source), scalars, "The source of a history")
        self._compile()

    def _compile(self) -> None:
        self._rate = Rate(self.rate, self.ufl_shape, self.source.ufl_shape, self._scalars)
        self._slope = fem.Function(self.function_space)
        has_no_speed, self.is_linear, self.has_direction = self._rate.properties(self.x.array)
        if not has_no_speed:
            raise InputError(
                "The rate of a history depends on speed. Twice the change and twice its length "
                "must give twice the rate: put one of the two into each term, as a factor."
            )

    @property
    def slope(self) -> Any:
        """Its last rate, per length of the change."""
        return self._slope

    @cached_property
    def anchor(self) -> fem.Function:
        """The source at which it has its present values."""
        return fem.Function(self.source.function_space)

    @property
    def written(self) -> list[Any]:
        """The scalars that it reads."""
        return [*components(self.source), *self.parameters]

    @property
    def parameters(self) -> list[Any]:
        """The scalars in its rule that are more than numbers."""
        return self._rate.parameters.written if self._rate else []

    def read(self) -> tuple[Vector, Vector]:
        """The source and the parameters of the rate, with a row for each local node."""
        if self.is_on_source:
            source = np.array(self.source.x.array).reshape(-1, width_of(self.source))
        else:
            source = self._source.read()
        return source, self._rate.parameters.read() if self._rate else source[:, :0]

    def signature(self) -> float:
        """This rank's share of a number that changes with the rule."""
        assert self._rate is not None
        rates = self._rate.at_a_slant(self.x.array)[: self._scalars.dofmap.index_map.size_local]
        return float(np.nansum(2 * np.abs(rates) + rates))

    def advance(self, change: Vector, before: Vector, after: Vector) -> None:
        """From its present values, along a straight line in the source and the parameters."""
        assert self._rate is not None
        self._rate.integrate(self.x.array, self._slope.x.array, change, before, after)


class PathLength(History):
    """`∫ |state'| ds` at each node of a state, such as the accumulated plastic strain."""

    slope = 1
    is_linear, has_direction = True, False

    def __init__(self, state: fem.Function, name: str = "path_length") -> None:
        if not (isinstance(state, fem.Function) and _is_nodal(scalar_element(state))):
            raise InputError("PathLength needs a state. Give the very function that is one.")
        super().__init__(state, lambda h, change, length: length, 0.0, name=name)

    def _compile(self) -> None:
        """It has a closed form."""

    def advance(self, change: Vector, before: Vector, after: Vector) -> None:
        self.x.array[:] += lengths(change)


class Rises(History):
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
        super().__init__(
            expression, lambda h, change, length: (change + length) / 2, space=space, name=name
        )

    def _compile(self) -> None:
        """It has a closed form."""

    def advance(self, change: Vector, before: Vector, after: Vector) -> None:
        self.x.array[:] += np.maximum(change[:, 0], 0.0)


def of_state(history: Any, state: fem.Function) -> bool:
    """Whether it follows that state node by node. `Rises` takes any source as an expression."""
    is_history = isinstance(history, History) and not isinstance(history, Rises)
    return is_history and history.source is state and history.is_on_source


def _is_nodal(element: Any) -> bool:
    return lives_on_cells(element) or (element.family_name == "P" and is_p1(element))


def _mesh_of(expression: Any) -> Any:
    functions = ufl.algorithms.extract_coefficients(expression)
    if not functions:
        raise InputError("The source of a history has no function in it. Give it a space.")
    return functions[0].function_space.mesh


def _nodes_of(source: Any) -> fem.FunctionSpace:
    elements = [scalar_element(each) for each in ufl.algorithms.extract_coefficients(source)]
    is_field = isinstance(source, fem.Function) and _is_nodal(elements[0])
    fitting = (each for each in elements if is_field or each.is_quadrature)
    return fem.functionspace(_mesh_of(source), next(fitting, ("DG", 0)))


def identity(quantity: History, varying: Sequence[Any]) -> str:
    """The same text for the same sum in another run. `varying` are the fields, time and loads."""

    def described(term: Any) -> str:
        if places := [k for k, each in enumerate(varying) if each is term]:
            return str(places[0])
        if term is quantity:
            return "itself"
        if isinstance(term, History):
            return identity(term, varying)
        return repr(term.value.tolist()) if isinstance(term, fem.Constant) else _moments(term)

    if isinstance(quantity, PathLength):
        return f"path-{described(quantity.source)}"
    kind, source, test = "rises", quantity.source, ufl.TestFunction(quantity.function_space)
    if not isinstance(quantity, Rises):
        kind, length = "history", ufl.sqrt(ufl.inner(source, source))
        source = ufl.as_ufl(quantity.rate(quantity, source, length))
    # A signature has the shape of a form, and nothing of what stands in it.
    form = (ufl.inner(source, test) if test.ufl_shape else source * test) * ufl.dx
    parts = [form.signature(), *map(described, (*form.coefficients(), *form.constants()))]
    return f"{kind}-{hashlib.sha1(' '.join(parts).encode()).hexdigest()[:16]}"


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


def used_in(written: Iterable[Any]) -> list[History]:
    """In forms and expressions. Each comes after those that it reads."""
    found: list[History] = []

    def visit(each: Any) -> None:
        for function in ufl.algorithms.extract_coefficients(each):
            if isinstance(function, History) and not any(function is f for f in found):
                for scalar in function.written:
                    visit(scalar)
                found.append(function)

    for each in written:
        if isinstance(each, ufl.Form | ufl.core.expr.Expr):
            visit(each)
    return found


class Accumulation:
    """The histories during one run."""

    def __init__(self, quantities: list[History]) -> None:
        self.quantities = quantities
        self.committed = [np.array(each.x.array) for each in quantities]
        self._readings: list[tuple[Vector, Vector]] | None = None  # at the committed point
        self._anchor()

    def _anchor(self) -> None:
        for each in self.quantities:
            if "anchor" in vars(each):
                each.anchor.x.array[:] = each.source.x.array

    def assume(self) -> None:
        """Go on from the committed point in a straight line, to what the fields hold."""
        self._anchor()
        if self._readings is not None:
            for each, value, (start, before) in zip(
                self.quantities, self.committed, self._readings, strict=True
            ):
                end, after = each.read()
                each.x.array[:] = value
                each.advance(end - start, before, after)

    def reading(self, number: int) -> tuple[Vector, Vector]:
        """What that history has read at the committed point."""
        assert self._readings is not None
        return self._readings[number]

    def commit(self) -> None:
        """What the fields and the quantities hold."""
        self.committed = [np.array(each.x.array) for each in self.quantities]
        self._readings = [each.read() for each in self.quantities]
