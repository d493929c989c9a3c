"""The dissipation's part in one Newton step."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rislab.system.engine import Blocks
from rislab.system.ranks import Indices, Mask, Vector

type Limits = tuple[Vector, Vector]
"""The least and the greatest admissible move."""


@dataclass(slots=True)
class Linearisation:
    """`(H + hardening + blocks) step = −force` where `free`, after the `pinned_step`."""

    free: Mask
    pinned_step: Vector  # to where the unknowns stop, or are linearised
    force: Vector
    limits: Limits  # within which no unknown changes its sign
    hardening: Vector | float
    blocks: list[Blocks] = field(default_factory=list)
    headings: list[tuple[Indices, Vector]] = field(default_factory=list)
    returns: list[tuple[Indices, Callable[[Vector], Vector]]] = field(default_factory=list)

    def project(self, v: Vector) -> Vector:
        """A node that would turn back stops instead."""
        for nodes, heading in self.headings:
            v[nodes[np.einsum("ni,ni->n", v[nodes], heading) < 0]] = 0.0
        return v

    def returned(self, v: Vector, step: Vector) -> Vector:
        """The `step` from `v`, bent so that it ends on moves that the flow rule allows."""
        for nodes, return_map in self.returns:
            moves, is_free = v[nodes], self.free[nodes].any(axis=1, keepdims=True)
            step[nodes] = (return_map(moves + step[nodes]) - moves) * is_free
        return step
