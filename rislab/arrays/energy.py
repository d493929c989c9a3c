"""An energy in R^n, from the user's three functions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rislab.errors import InputError
from rislab.system.energy import Energy, Evaluation, Landscape, Point
from rislab.system.engine import Engine
from rislab.system.ranks import Vector, Work

type Function = Callable[[float, Vector], Any]


def numbers(name: str, value: Any) -> Vector:
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value.toarray() if hasattr(value, "toarray") else value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give real numbers.") from None


def shaped(name: str, function: Function, t: float, x: Vector, shape: tuple[int, ...]) -> Vector:
    try:
        result = function(t, x.copy())
    except (OverflowError, ZeroDivisionError):
        return np.full(shape, math.nan)
    value = numbers(f"The result of {name}", result)
    if value.size != math.prod(shape):
        raise InputError(f"{name} returned shape {value.shape}. Return shape {shape}.")
    return value.reshape(shape)


class ArrayEnergy(Energy):
    def __init__(self, functions: Mapping[str, Function], size: int, work: Work) -> None:
        self._functions, self._size, self._work = functions, size, work
        self._hessian_time = 0.0

    def value(self, t: float, x: Vector) -> float:
        return float(shaped("energy", self._functions["energy"], t, x, ()))

    def gradient(self, t: float, x: Vector) -> Vector:
        self._work.gradients += 1
        return shaped("gradient", self._functions["gradient"], t, x, (self._size,))

    def hessian(self, x: Vector) -> Vector:
        """For an engine, at the time of the landscape that asks it to assemble."""
        shape = (self._size, self._size)
        return shaped("hessian", self._functions["hessian"], self._hessian_time, x, shape)

    def landscape(self, t: float, end: Vector) -> Landscape:
        def assemble(engine: Engine, x: Vector) -> Vector:
            self._hessian_time = t
            return engine.assemble_hessian(x)

        return Landscape(lambda x: (self.value(t, x), self.gradient(t, x)), assemble)

    def reach(self, t: float, x: Vector, reduction: float = 0.0) -> Evaluation:
        return x, self.value(t, x), self.gradient(t, x)

    def load_changes(self, points: Sequence[Point]) -> Vector:
        return np.array(
            [[0.0 if a is b else self.value(a.t, b.x) - b.energy for b in points] for a in points]
        )
