"""Samples of all that varies with time in a form problem. They need no equilibrium."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from rislab.fem.assembly import amplitudes, forms
from rislab.fem.assembly.degree import polynomial_degree
from rislab.fem.ranks import MpiRanks
from rislab.system.noise import noise
from rislab.system.ranks import Vector

_PROJECTIONS = 4


class Signals:
    """The loads, and the functions of them that the energy and the probes are polynomials in."""

    def __init__(
        self,
        written: Sequence[ufl.Form],
        varying: Collection[Any],
        probes: Sequence[Any],
        prescribed: Sequence[Callable[[], Vector]],
    ) -> None:
        """`varying` holds the time and the loads. `probes` are functions of t.

        `prescribed` give Dirichlet values. What a function does away from those is of no account,
        unless a form reads it.
        """
        self._constants = [each for each in varying if isinstance(each, fem.Constant)]
        self._fields = [
            partial(_owned_values, each)
            for each in varying
            if isinstance(each, fem.Function) and any(forms.uses(f, [each]) for f in written)
        ] + list(prescribed)
        self._probes = probes
        self._amplitudes: set[Any] = set()
        self.tell_all = True
        """False if time enters in a way that mixes with space or the state, as in `cos(z − t)`."""
        for form in map(apply_algebra_lowering, written):
            seen: set[Any] = set()
            for integral in form.integrals():
                self._amplitudes.update(_amplitudes(integral.integrand(), varying, seen))
            signals = [*varying, *forms.views(form, varying), *self._amplitudes]
            self.tell_all &= polynomial_degree(form, dict.fromkeys(signals, 1)) < math.inf

    def sample(self, times: Vector, set_time: Callable[[float], None], ranks: MpiRanks) -> Vector:
        """A row for each time. Where a load or a probe fails, the run will say so."""
        weights = [_weights(len(values()), ranks) for values in self._fields]
        constants: list[list[Vector]] = [[] for _ in self._constants]
        shares: list[float] = []
        probes = []
        for t in times.tolist():
            set_time(t)
            for history, constant in zip(constants, self._constants, strict=True):
                history.append(constant.value.flatten())
            for rows, values in zip(weights, self._fields, strict=True):
                shares.extend(rows @ values())
            probes.append([_value_or_nan(probe, t) for probe in self._probes])

        tables = [np.array(history) for history in constants]
        history_of = {id(c): table[:, 0] for c, table in zip(self._constants, tables, strict=True)}
        for amplitude in self._amplitudes:
            values = amplitudes.value_of(amplitude, lambda c: history_of.get(id(c), c.value))
            tables.append(np.asarray(values, dtype=float)[:, None])
        # One rank's table counts, since Python functions might differ between them.
        table = ranks.comm.bcast(np.hstack([*tables, np.reshape(probes, (len(times), -1))]))
        return np.hstack([table, np.reshape(ranks.sum(*shares), (len(times), -1))])


def _amplitudes(expression: Any, varying: Collection[Any], seen: set[Any]) -> Iterator[Any]:
    """The largest parts that vary in time, and in nothing else."""
    pending = [expression]
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if not amplitudes.is_amplitude(node):
            pending.extend(node.ufl_operands)
        elif amplitudes.depends_on(node, varying):
            yield node


def _owned_values(function: fem.Function) -> Vector:
    dofmap = function.function_space.dofmap
    return function.x.array[: dofmap.index_map_bs * dofmap.index_map.size_local]


def _weights(count: int, ranks: MpiRanks) -> Vector:
    """Of both signs, so that a local pulse shows beside a load on the whole body."""
    first = sum(ranks.gather(count)[: ranks.rank])
    keys = np.arange(first * _PROJECTIONS, (first + count) * _PROJECTIONS)
    return noise(keys).reshape(-1, _PROJECTIONS).T - 0.5


def _value_or_nan(probe: Callable[[float], float], t: float) -> float:
    try:
        return float(probe(t))
    except Exception:
        return math.nan
