"""Multigrid that gives way to a factor where it stalls: on thin or nearly incompressible bodies."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.meshes.memory import factor_fits
from rislab.fem.solvers import choice
from rislab.fem.solvers.reuse import Spells
from rislab.fem.solvers.stored import OnCopy, Stored
from rislab.system.ranks import Vector


class WithFallback:
    def __init__(
        self, stack: ExitStack, prefix: str, unknowns: Unknowns, multigrid: Stored
    ) -> None:
        self._multigrid = self._current = multigrid
        prefix += "fallback_"
        defaults = choice.direct(unknowns, unknowns.global_size, prefix)
        self._factor = OnCopy(stack, prefix, defaults, np.float64)
        self._spells = Spells()
        self._stalled_rate = choice.stalled_rate(unknowns) if factor_fits(unknowns) else math.inf

    @property
    def negatives(self) -> int:
        return self._current.negatives

    @property
    def patience(self) -> float:
        """The Krylov iterations a digit after which a fresh one should `give_way`."""
        return self._stalled_rate if self._current is self._multigrid else math.inf

    def give_way(self) -> None:
        """From the next renewal on."""
        self._spells.begin()

    def renew(self, matrix: Any, scale: Vector) -> None:
        self._current = self._factor if self._spells.goes_on() else self._multigrid
        self._current.renew(matrix, scale)

    def solve(self, rhs: Vector) -> Vector:
        return self._current.solve(rhs)
