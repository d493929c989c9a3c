"""Assembling linear forms."""

import copy
from collections.abc import Callable
from typing import Self

import ufl
from dolfinx import fem, la

from rislab.fem.assembly import forms
from rislab.fem.assembly.packing import Packer
from rislab.fem.ranks import MpiRanks
from rislab.system.ranks import Vector


class LinearForm:
    """A compiled linear form with its own buffer."""

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace, ranks: MpiRanks) -> None:
        """The rules of `form` are fixed. A bilinear one stands for its diagonal."""
        compiled = forms.compiled(form, ranks, diagonal=len(form.arguments()) == 2)
        self._parts = [(each, Packer(each)) for each in compiled]
        self._buffer = fem.create_vector(space)
        self._values = self._buffer.array
        self._owned = self._values.reshape(-1, space.dofmap.index_map_bs)[
            : space.dofmap.index_map.size_local
        ]
        self._is_parallel = ranks.size > 1

    def restricted(self, restrict: Callable[[list[fem.Form]], list[fem.Form]]) -> Self:
        """With a part of its forms. The two share their buffer."""
        part = copy.copy(self)
        part._parts = [(each, Packer(each)) for each in restrict([f for f, _ in self._parts])]
        return part

    def assemble(self) -> Vector:
        """A row for each owned node. The next call overwrites it."""
        self._values.fill(0.0)
        for form, packer in self._parts:
            fem.assemble_vector(self._values, form, None, packer.pack())
        if self._is_parallel:
            self._buffer.scatter_reverse(la.InsertMode.add)
        owned: Vector = self._owned
        return owned
