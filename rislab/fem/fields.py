"""The user's constants and functions, which must hold a time and a history before any assembly."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from rislab.errors import InputError, RislabError
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import width_of
from rislab.fem.contact.chart import Position
from rislab.fem.contact.run import Contacts
from rislab.fem.coordinates import Coordinates, Placed
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.accumulated import Accumulation, identity, of_state
from rislab.fem.statement.bends import bend_of
from rislab.fem.statement.statement import Statement
from rislab.output.files import unused
from rislab.system.energy import Point
from rislab.system.engine import Blocks
from rislab.system.model import OPTIONAL, Bend, Past
from rislab.system.ranks import Vector

CONTACT = "contact"
"""The name of the contacts' record, which comes after the accumulated quantities."""


class Fields(Past):
    """It writes only what has changed, so each part of the model asks before each use."""

    def __init__(self, statement: Statement, ranks: MpiRanks) -> None:
        self._statement, self._unknowns, self._ranks = statement, statement.unknowns, ranks
        self._time = math.nan
        self._assumed: tuple[float, Vector | None] = math.nan, None
        self.coordinates = Coordinates(statement, ranks)
        given = self.with_conditions(0.0, self._unknowns.read())
        self.initial_unknowns = self.coordinates.begin(given)
        self._contacts = self.coordinates.contacts
        self.write(self.initial_unknowns)
        self._accumulation = Accumulation(statement.accumulated)
        self._has_history = bool(statement.accumulated or statement.estimates)
        for estimate in statement.estimates:
            estimate.commit()
        if self._contacts:
            self._record = self._record_of(self._contacts, self.initial_unknowns)
        self.initial = self.values()

    def set_time(self, t: float) -> None:
        if t == self._time:
            return
        self._time = self._statement.time.value = t
        for target, load in self._statement.loads.items():
            try:
                if isinstance(target, fem.Constant):
                    target.value = np.asarray(load(t), dtype=float).reshape(target.ufl_shape)
                else:
                    target.interpolate(lambda x, load=load: load(t, x))
            except Exception as error:
                self._time = math.nan
                self._ranks.defer(user_error("A load", t, error))

    @property
    def _clock(self) -> float:
        """The time that they hold: the same on all ranks, even if a load has failed on one."""
        return float(self._statement.time.value)

    def placed(self, x: Vector) -> Placed:
        return self.coordinates.placed(self._clock, x)

    def write(self, x: Vector) -> None:
        self._written = self.placed(x)
        self._unknowns.write(self._written.values)

    def _forces(self, values: Vector) -> Vector:
        return self._statement.derivatives.evaluate(self._clock, values)[1]

    def _folded_forces(self, values: Vector) -> Vector:
        return self.coordinates.folded(self._forces(values))

    def turns(self) -> tuple[Blocks, Blocks]:
        """As `Coordinates.turns`, at what was last written."""
        return self.coordinates.turns(self._written, self._forces(self._written.values))

    def _charted(self, x: Vector) -> tuple[Vector, Position]:
        """The values of the fields, and the position of the contacts' nodes."""
        _, _, values, position = self.placed(x)
        assert position is not None
        return values, position

    def friction_thresholds(self, contacts: Contacts, x: Vector) -> Vector:
        """At the point that they show."""
        values, position = self._charted(x)
        return contacts.friction.forces(x, position, self._folded_forces(values))[1]

    def _record_of(self, contacts: Contacts, x: Vector) -> Vector:
        values, position = self._charted(x)
        return contacts.record(x, values, position, self._folded_forces(values))

    def audit(self, point: Point) -> None:
        """A point of the curve, against the periodic conditions and the contacts."""
        self.coordinates.check_conditions(point.t, point.x)
        if self._contacts:
            self.show(point.t, point.x)
            values, position = self._charted(point.x)
            self._contacts.audit(point.t, point.x, values, position, self._folded_forces)

    def show_all(self, point: Point) -> None:
        """With the tractions of the contacts."""
        self.show(point.t, point.x)
        if self._contacts:
            self._contacts.show(self._record_of(self._contacts, point.x))

    def with_conditions(self, t: float, x: Vector) -> Vector:
        """`x` with the Dirichlet values of time `t`."""
        self.set_time(t)
        self._unknowns.write(x)
        for condition in self._statement.conditions:
            condition.apply()
        return self._unknowns.read()

    def assume(self, t: float, x: Vector) -> None:
        """Go to time `t`, and accumulate as if the step under way ended at `x`."""
        self.set_time(t)
        if self._has_history and (self._assumed[0] != t or self._assumed[1] is not x):
            self._assumed = t, x
            self.write(x)
            self._accumulation.assume()
            for each in self._statement.estimates:
                each.assume()

    def show(self, t: float, x: Vector) -> None:
        self.assume(t, x)
        self.write(x)

    def show_with_history(self, point: Point, other: Point) -> None:
        """With the accumulated quantities of an `other` point."""
        self.assume(other.t, other.x)
        self._assumed = math.nan, None
        self.set_time(point.t)
        self.write(point.x)
        for each in self._statement.estimates:
            each.assume()

    def bend(self, middle: Point, end: Point) -> Bend:
        rows = {k: [self._accumulation.reading(k)] for k in self._bending}
        for point in (middle, end) if rows else ():
            self.show(point.t, point.x)
            for k, readings in rows.items():
                readings.append(self._statement.accumulated[k].read())
        bends = [Bend(), *(bend_of(readings, self._ranks) for readings in rows.values())]
        return max(bends)._replace(drift=max(each.drift for each in bends))

    @cached_property
    def _bending(self) -> list[int]:
        """The histories that read more than their state, which moves along the chord itself."""
        statement = self._statement
        changing = [*self._unknowns.fields, statement.time, *statement.loads, *statement.bearing]
        return [
            k
            for k, each in enumerate(statement.bearing)
            if not any(of_state(each, state.function) for state in statement.states)
            or any(forms.uses(p * ufl.dx(self._unknowns.mesh), changing) for p in each.parameters)
        ]

    def commit(self, point: Point) -> Point:
        if self._has_history or self._contacts:
            self.show(point.t, point.x)
            self._commit()
        if not self._contacts:
            return point
        self._record = self._record_of(self._contacts, point.x)
        forces = self._forces(self.placed(point.x).values)
        x = point.x.copy()  # what is remembered of the old array belongs to the old chart
        self._anchor(self._contacts, x)
        return replace(point, x=x, gradient=self.coordinates.gradient(self.placed(x), forces))

    def _anchor(self, contacts: Contacts, x: Vector) -> None:
        contacts.anchor(x, self._record)
        self.coordinates.forget()

    def _commit(self) -> None:
        self._accumulation.commit()
        for each in self._statement.estimates:
            each.commit()

    def values(self) -> dict[str, Vector]:
        rows = zip(
            self._names, self._accumulation.quantities, self._accumulation.committed, strict=True
        )
        return {
            name: values[: each.function_space.dofmap.index_map.size_local * width_of(each)]
            for name, each, values in rows
        } | ({CONTACT: self._record} if self._contacts else {})

    @cached_property
    def _names(self) -> list[str]:
        """In a checkpoint. Outputs may change, so their own are known by what they sum."""
        statement = self._statement
        names = [f"accumulated-{k}" for k in range(len(statement.bearing))]
        varying = [*statement.unknowns.fields, statement.time, *statement.loads]
        for each in statement.accumulated[len(names) :]:
            names.append(unused(OPTIONAL + identity(each, varying), names))
        return names

    @contextmanager
    def showing(self, point: Point, accumulated: list[Vector]) -> Iterator[None]:
        """An earlier point for a while, with the `values` that it had."""
        functions = [*self._unknowns.fields, *self._statement.accumulated]
        functions += [f for each in self._statement.contacts for f in (each.pressure, each.shear)]
        time, saved = self._time, [each.x.array.copy() for each in functions]
        self.set_time(point.t)
        values = self._contacts.values(point.x, accumulated[-1]) if self._contacts else point.x
        self._unknowns.write(self.coordinates.spread(values))
        if self._contacts:
            self._contacts.show(accumulated[-1])
        self._set_accumulated(accumulated)
        try:
            yield
        finally:
            for each, values in zip(functions, saved, strict=True):
                each.x.array[:] = values
            if not math.isnan(time):
                self.set_time(time)

    def _set_accumulated(self, owned: Iterable[Vector]) -> None:
        for each, values in zip(self._statement.accumulated, owned, strict=False):
            each.x.array[: len(values)] = values
            each.x.scatter_forward()

    def recall(self, t: float, x: Vector, values: Mapping[str, Vector]) -> None:
        if set(self._names) - values.keys():
            warnings.warn(
                "An output sums a quantity along the curve, and the checkpoint lacks its past. So "
                "it is NaN in the frames to come. To have it, run again from the start.",
                stacklevel=1,
            )
        self._set_accumulated(values.get(name, np.nan * now) for name, now in self.values().items())
        self.set_time(t)
        if self._contacts:
            self._record = values[CONTACT]
            self._anchor(self._contacts, x)
        self.write(x)
        self._commit()
        self._assumed = math.nan, None


def user_error(what: str, t: float, error: Exception) -> RislabError:
    if isinstance(error, RislabError):
        return error
    wrapped = InputError(
        f"{what} failed at t = {t:.6g} ({type(error).__name__}: {error}). Make it return a value "
        "of the right shape for all times of the run."
    )
    wrapped.__cause__ = error
    return wrapped
