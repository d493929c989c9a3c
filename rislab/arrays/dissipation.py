"""The thresholds and bounds of a problem in R^n."""

from dataclasses import replace
from typing import Any

import numpy as np

from rislab.arrays.energy import numbers
from rislab.errors import InputError, RislabError
from rislab.system.dissipation import (
    L1,
    Norm,
    Projection,
    bounded_norm,
    check_model,
    check_thresholds,
)
from rislab.system.loads import LoadHistory
from rislab.system.nodal import Box, Dissipation, NodalDissipation, Surface
from rislab.system.own_projection import OwnProjector
from rislab.system.projected import Projected
from rislab.system.ranks import Ranks, Vector
from rislab.system.stable_sets import Ball, StableSet


class ArrayDissipation(Dissipation):
    _measured: Projected | None = None

    def __init__(self, given: Any, bounds: Any, size: int) -> None:
        lower, upper = check_model(given, bounds)
        self._bounds = _each("The lower bound", lower, size), _each("The upper bound", upper, size)
        self._given, self._size = given, size
        if isinstance(given, L1):
            self._values = [given.up, given.down]
        elif isinstance(given, Norm | Projection):
            self._values = [given.threshold] if isinstance(given, Norm) else [*given.parameters]
        else:
            raise InputError("Yield is written in UFL, for a mesh. In R^n, give rislab.Projection.")
        self._width = 1 if isinstance(given, L1) else given.block or size
        if size % self._width:
            raise InputError(
                f"block is {self._width}, and z0 has {size} entries. Give a divisor of that."
            )
        self.varies = any(map(callable, self._values))
        tables = (each for each in self._values if isinstance(each, LoadHistory))
        self.corners = [corner for each in tables for corner in each.corners]
        super().__init__(self._at_time(0.0))

    def at(self, t: float, x: Vector) -> NodalDissipation:
        return self._at_time(t) if self.varies else self.initial

    def _at_time(self, t: float) -> NodalDissipation:
        count, is_projection = self._size // self._width, isinstance(self._given, Projection)
        name = "A parameter of the projection" if is_projection else "The threshold"
        values = np.array([_each(name, _value_at(name, each, t), count) for each in self._values])
        if is_projection:
            return self._with_surface(self._projected(values.reshape(-1, count).T))
        check_thresholds(values)
        if self._width == 1:
            return NodalDissipation(Box(values[0], values[-1], *self._bounds))
        return self._with_surface(Ball(values[0]))

    def _projected(self, parameters: Vector) -> Projected:
        if self._measured is None:
            projector, volume = OwnProjector(self._given.project, Ranks()), np.ones(len(parameters))
            self._measured = Projected.of(projector, parameters, volume, self._width).measured()
            self._measured.check()
        return replace(self._measured, parameters=parameters)

    def _with_surface(self, stable: StableSet) -> NodalDissipation:
        zeros = np.zeros(self._size)
        if (box := Box(zeros, zeros, *self._bounds)).bounded:
            raise bounded_norm()
        surface = Surface(np.arange(self._size).reshape(-1, self._width), stable)
        return NodalDissipation(box, (surface,)).holding(zeros > 0)

    def samples(self, t_end: float) -> list[float]:
        """By which a checkpoint knows it again."""
        samples: list[float] = []
        for t in np.linspace(0, t_end, 65 if self.varies else 1).tolist():
            now = self._at_time(t)
            samples += [*now.box.up, *now.box.down]
            for nodes, stable in now.surfaces:
                samples += [nodes.shape[1], *stable.threshold]
            for _, projected in now.projected:
                samples += [*projected.signature()]
        return samples


def _value_at(name: str, value: Any, t: float) -> Any:
    try:
        return value(t) if callable(value) else value
    except RislabError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} failed at t = {t:.6g} ({type(error).__name__}: {error}). In R^n it is a "
            "number, an array, or a function of t that gives one."
        ) from error


def _each(name: str, value: Any, size: int) -> Vector:
    values = numbers(name, value)
    if values.shape not in ((), (size,)):
        raise InputError(f"{name} has shape {values.shape}. Give one number, or {size}.")
    return np.broadcast_to(values, size)
