"""Choosing the patch round the unknowns that move, and giving it an energy and an engine."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from dolfinx import fem

from rislab.fem.assembly.compact import hessian_of
from rislab.fem.assembly.region import Neighbours, Region
from rislab.fem.assembly.unknowns import Group
from rislab.fem.owning import owned
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers import choice, options
from rislab.fem.solvers.linear import Whole
from rislab.fem.solvers.snes import SnesEngine
from rislab.fem.solvers.systems import System
from rislab.fem.statement.statement import Statement
from rislab.system.engine import Patch
from rislab.system.ranks import Mask, Vector, Work

_MARGIN = 1.5  # the patch over what moves, so that it serves a few steps of a front
_MAX_LAYERS = 30
_FORCING = 1e-2, 1e-2


class Patches:
    def __init__(
        self,
        statement: Statement,
        lumped: Vector,
        focus: Callable[[Mask | None], None],
        ranks: MpiRanks,
        stack: ExitStack,
    ) -> None:
        """`focus` is told of each new patch. `lumped` is the metric."""
        self._statement, self._lumped, self._focus, self._ranks = statement, lumped, focus, ranks
        self._unknowns = unknowns = statement.unknowns
        self._neighbours = Neighbours(unknowns)
        self._width = sum(group.width for group in unknowns.groups)
        self._greatest = choice.greatest_patch(unknowns)
        self._stack = stack.enter_context(ExitStack())
        self._current: tuple[Region, Patch] | None = None

    def around(self, moving: Mask) -> Patch | None:
        """The last patch if it still fits, a new one, or None if nothing or too much moves."""
        outside = moving if self._current is None else moving & ~self._current[0].marks
        count, missed = self._ranks.sum(np.count_nonzero(moving), np.count_nonzero(outside))
        moves = count * self._width
        if self._current is not None and count and not missed:
            region, patch = self._current
            if region.global_size <= max(4 * _MARGIN * moves, self._greatest / 4):
                return patch
        marks = self._grown(moving) if 0 < moves < self._greatest else None
        if marks is not None or self._current is not None:
            self._focus(marks)
            self._stack.close()
            self._current = None if marks is None else self._built(marks)
        return None if self._current is None else self._current[1]

    def _grown(self, moving: Mask) -> Mask | None:
        marks, wanted = None, None
        for _ in range(_MAX_LAYERS):
            wider = self._neighbours.widened(moving if marks is None else marks)
            (count,) = self._ranks.sum(np.count_nonzero(wider))
            if count > self._greatest:
                break
            marks, wanted = wider, wanted or max(_MARGIN * count, self._greatest / 8)
            if count >= wanted:
                break
        return marks

    def _built(self, marks: Mask) -> tuple[Region, Patch]:
        statement, whole, stack = self._statement, self._unknowns, self._stack
        region = Region(whole, marks, self._neighbours.cells(marks))

        def source(rows: Group, columns: Group) -> tuple[list[fem.Form], bool]:
            compiled, constant = statement.hessian(rows, columns)
            return region.restricted(compiled), constant

        hessian = owned(stack, hessian_of(region, source, []))
        system = System(stack, region, hessian, self._lumped[region.places])
        prefix = options.PREFIX + "patch_"
        linear = partial(Whole, stack, defaults=choice.for_whole(region, prefix))
        engine = SnesEngine(stack, prefix, system, region.write, Work(), _FORCING, linear)
        evaluate = statement.derivatives.on_region(region)
        return region, Patch(region.places, whole.write, evaluate, engine)
