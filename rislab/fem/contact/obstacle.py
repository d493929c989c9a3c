"""A rigid obstacle: its gap at any places, and how far it has moved."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from rislab.errors import InputError
from rislab.fem.assembly.amplitudes import depends_on
from rislab.fem.pointwise import formulas
from rislab.fem.pointwise.kernels import NodeKernel
from rislab.fem.ranks import MpiRanks
from rislab.system import constants as c
from rislab.system.ranks import Vector

_NUDGE = 1e-6  # of the way between two poses


class Gaps(NamedTuple):
    """At some places, with the first two derivatives."""

    values: Vector
    slopes: Vector
    bends: Vector


class _OfPlace:
    """A user's function of a place, in which constants may stand."""

    def __init__(self, function: Callable[[Any], Any], axes: int, what: str) -> None:
        place = formulas.placeholder((axes,))
        expression = formulas.called(function, [place], what, "a place")
        known = ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label, fem.Constant
        terminals = list(traverse_unique_terminals(expression))
        if not all(each is place or isinstance(each, known) for each in terminals):
            raise InputError(
                f"{what} uses a field or the mesh's own coordinates. No unknown can move an "
                "obstacle. Write it in its argument x, "
                "which is the present place of a point, and in numbers and constants."
            )
        self.shape, self.has_place = expression.ufl_shape, any(e is place for e in terminals)
        self.formula = formulas.Formula(expression, [place])
        self.constants = [each for each in terminals if isinstance(each, fem.Constant)]

    def parameters(self) -> Vector:
        """For what the constants hold."""
        held = {each: each.value.tolist() for each in self.constants}
        try:
            values = [each.evaluate((), held, (), StackDict()) for each in self.formula.parameters]
            return np.array(values, dtype=float)
        except (ArithmeticError, TypeError, ValueError):
            return np.full(len(self.formula.parameters), np.nan)


class Obstacle:
    def __init__(
        self, gap: Any, motion: Any, axes: int, loads: Collection[Any], ranks: MpiRanks
    ) -> None:
        """`loads` are the time and all else that changes with it."""
        self._gap, self._axes = _OfPlace(gap, axes, "The gap"), axes
        if self._gap.shape or not self._gap.has_place:
            raise InputError("The gap is not a scalar in x. Give one such as lambda x: x[1].")
        inputs, (scalar,) = self._gap.formula.inputs, self._gap.formula.scalars
        variables = {inputs[k]: ufl.variable(inputs[k]) for k in range(axes)}
        value = ufl.replace(_with_flat_roots(scalar), variables)
        slopes = [expand_derivatives(ufl.diff(value, each)) for each in variables.values()]
        bends = [ufl.diff(slope, each) for slope in slopes for each in variables.values()]
        self._gaps = formulas.address([value, *slopes, *bends], inputs, ranks)
        self._kernel, self._motion = NodeKernel("projection", ranks), None
        if motion is not None:
            self._motion = _OfPlace(lambda x: _vector(motion, x), axes, "The motion")
            if self._motion.shape != (axes,):
                raise InputError(f"The motion is not a vector. Give one of {axes} components.")
            formula = self._motion.formula
            self._moves = formulas.address(formula.scalars, formula.inputs, ranks)
        parts = [each for each in (self._gap, self._motion) if each]
        self.driven = [p for each in parts for p in each.formula.parameters if depends_on(p, loads)]
        """Its parameters that change in time."""

    @property
    def has_own_motion(self) -> bool:
        return self._motion is not None

    def pose(self) -> Vector:
        """The parameters of the gap, for what the constants hold."""
        return self._gap.parameters()

    def gaps(self, places: Vector, pose: Vector) -> Gaps:
        axes = self._axes
        table = self._at(self._gaps, places, pose, 1 + axes + axes**2)
        bends = table[:, 1 + axes :].reshape(len(table), axes, axes)
        return Gaps(table[:, 0], table[:, 1 : 1 + axes], bends)

    def motion(self, places: Vector) -> Vector:
        """As the user has given it, for what the constants hold."""
        assert self._motion is not None
        return self._at(self._moves, places, self._motion.parameters(), self._axes)

    def _at(self, formula: int, places: Vector, parameters: Vector, count: int) -> Vector:
        inputs = np.empty((len(places), self._axes + len(parameters)))
        inputs[:, : self._axes], inputs[:, self._axes :] = places, parameters
        return self._kernel.evaluate(formula, inputs, count + 1)[:, :count]

    def shift(self, samples: Vector, before: Vector, after: Vector) -> Vector:
        """That takes it from one pose to another, as the gaps at the `samples` show it."""
        shift, known = np.zeros(self._axes), self.gaps(samples, before)
        if np.array_equal(before, after):
            return shift
        # A wavy obstacle fits many shifts. The right one continues that of a small part of the way.
        nudged = self.gaps(samples, before + _NUDGE * (after - before))
        shift = _fit(known.values, nudged).step / _NUDGE
        size, last = np.abs(samples).max(), np.inf
        for _ in range(c.MAX_ITERATIONS):
            fit = _fit(known.values, self.gaps(samples + shift, after))
            length = float(np.abs(fit.step).max())
            if last <= min(2 * length, c.TOLERANCE * size) or not length:  # only rounding is left
                break
            shift, last = shift + fit.step, length
        allowed = c.TOLERANCE * np.abs(shift).max() + c.FINE * c.ROUNDING * size
        if not (fit.is_unique and fit.misfit <= allowed):
            raise InputError(
                "Friction needs to know how the obstacle moves, and its gap shows no one shift: it "
                "turns, changes its shape, or could slide along itself at a slant. Give the "
                "Contact its motion, as in motion=as_vector([0, -depth])."
            )
        return shift


class _Fit(NamedTuple):
    step: Vector
    misfit: float  # before it, as a length
    is_unique: bool  # but for the axes on which no gap depends


def _fit(wanted: Vector, gaps: Gaps) -> _Fit:
    """A shift of the places towards the `wanted` gaps, by least squares."""
    usable = np.isfinite(wanted + gaps.values + gaps.slopes.sum(axis=1))
    misfits, slopes = (wanted - gaps.values)[usable], gaps.slopes[usable]
    sizes, step = np.linalg.norm(slopes, axis=0), np.zeros(gaps.slopes.shape[1])
    if not (felt := sizes > c.TOLERANCE * sizes.max()).any():
        return _Fit(step, np.inf, False)
    step[felt], _, rank, _ = np.linalg.lstsq(slopes[:, felt], misfits, rcond=c.TOLERANCE)
    return _Fit(step, float(np.abs(misfits).max() / sizes.max()), bool(rank == felt.sum()))


def _vector(motion: Any, place: Any) -> Any:
    is_function = callable(motion) and not isinstance(motion, ufl.core.expr.Expr)
    value = motion(place) if is_function else motion
    return ufl.as_vector(value) if isinstance(value, list | tuple) else value


def _with_flat_roots(scalar: Any) -> Any:
    """The distance from a box has a root of zero within its reach, whose slope would be NaN."""

    @functools.cache
    def rebuilt(node: Any) -> Any:
        if isinstance(node, ufl.classes.Indexed) or not node.ufl_operands:
            return node
        parts = [rebuilt(each) for each in node.ufl_operands]
        whole = node._ufl_expr_reconstruct_(*parts)
        is_power = isinstance(node, ufl.classes.Power) and parts[1] == ufl.as_ufl(0.5)
        is_root = is_power or isinstance(node, ufl.classes.Sqrt)
        return ufl.conditional(ufl.eq(parts[0], 0), 0.0, whole) if is_root else whole

    return rebuilt(scalar)
