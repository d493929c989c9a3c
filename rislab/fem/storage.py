"""What a results folder keeps of a form problem."""

from functools import cached_property

from mpi4py import MPI

import dolfinx
import petsc4py

from rislab.fem import fingerprint
from rislab.fem.assembly.unknowns import Group, own_name
from rislab.fem.fields import CONTACT, Fields
from rislab.fem.frames.vtu import VtuWriter
from rislab.fem.meshes.places import place_numbers
from rislab.fem.statement.statement import Statement
from rislab.system.model import Fingerprint, Model, Storage
from rislab.system.ranks import Indices


class FormStorage(Storage):
    def __init__(
        self, model: Model, statement: Statement, fields: Fields, frames: VtuWriter
    ) -> None:
        self._model, self._statement, self._fields = model, statement, fields
        self.frames, self.state_name = frames, own_name(statement.unknowns.fields[0], "z")

    @cached_property
    def _place_numbers(self) -> Indices:
        return place_numbers(self._statement.unknowns.mesh)

    def _node_numbers(self, version: int) -> Indices:
        inputs: Indices = self._statement.unknowns.mesh.geometry.input_global_indices
        return inputs if version < 3 else self._place_numbers

    def keys(self, version: int) -> dict[str, Indices]:
        numbers = self._node_numbers(version)
        pairs = zip(self._fields.values(), self._statement.accumulated, strict=False)
        own = {f"keys-{name}": Group([each], 0).keys(numbers) for name, each in pairs}
        keys = self._statement.unknowns.keys(numbers)
        if contacts := self._fields.coordinates.contacts:
            own[f"keys-{CONTACT}"] = contacts.keys(keys)
        return {"keys": keys, **own}

    def fingerprint(self, t_end: float, version: int) -> Fingerprint:
        numbers = self._node_numbers(version)
        return fingerprint.take(self._model, self._statement, self._fields, numbers, t_end, version)

    def versions(self) -> dict[str, str]:
        vendor, version = MPI.get_vendor()
        return {
            "dolfinx": dolfinx.__version__,
            "petsc": petsc4py.__version__,
            "mpi": f"{vendor} {'.'.join(map(str, version))}",
        }
