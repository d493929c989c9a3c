"""A first guess for each increment, extrapolated from the last few."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rislab.increment.solver import Guess
from rislab.increment.subproblem import Iterate
from rislab.system.model import Model
from rislab.system.ranks import Vector
from rislab.system.stable_sets import lengths


class Trace(NamedTuple):
    """An increment, over its length if the ball held it, or else over the time it answered."""

    v: Vector
    extent: float
    on_sphere: bool


class Predictor:
    def __init__(self, model: Model) -> None:
        self._metric, self._ranks = model.metric, model.ranks
        self._surfaces = model.dissipation.initial.surfaces
        self.latest = self.accepted = Trace(np.zeros_like(model.initial), 0.0, False)
        self._accepted: list[Trace] = []  # of one kind, the newest first

    def note(self, found: Iterate, span: float, lead: Vector | None = None) -> None:
        """Take note of a solved increment, whether or not its step will pass."""
        on_sphere = found.multiplier > 0
        extent = found.norm if on_sphere else span if found.norm > 0 else 0.0
        v = found.v if lead is None else found.v + lead * (found.v != 0)
        self.latest = Trace(v, extent, on_sphere)

    def forget_latest(self) -> None:
        self.latest = self.accepted

    def start_afresh(self) -> None:
        """Guess from the latest increment alone."""
        self._accepted = []

    def take_over(self, other: "Predictor", carry: Callable[[Vector], Vector]) -> None:
        """From that of a coarser mesh."""
        self.latest, self.accepted, *self._accepted = (
            trace._replace(v=carry(trace.v))
            for trace in (other.latest, other.accepted, *other._accepted)
        )

    def accept(self) -> None:
        self.accepted = latest = self.latest
        alike = [trace for trace in self._accepted[:2] if trace.on_sphere == latest.on_sphere]
        self._accepted = [latest, *alike] if latest.extent > 0 else []

    def lead(self, duration: float) -> Vector:
        """The move from which a return is BDF2, for the nodes whose slip can turn."""
        ratio, lead = duration / self.accepted.extent, np.zeros_like(self.accepted.v)
        for nodes, _ in self._surfaces:
            lead[nodes] = self.accepted.v[nodes] * (ratio**2 / (1 + 2 * ratio))
        return lead

    def turn(self, duration: float, move: Vector) -> Vector:
        """The part of that lead across each node's `move`. It hides no stop of a node."""
        lead = self.lead(duration)
        for nodes, _ in self._surfaces:
            rows, squares = move[nodes], lengths(move[nodes]) ** 2
            along = np.einsum("ni,ni->n", lead[nodes], rows) / np.where(squares > 0, squares, 1.0)
            lead[nodes] = (lead[nodes] - along[:, None] * rows) * (squares > 0)[:, None]
        return lead

    def guess(self, radius: float, span: float) -> Guess:
        on_sphere = self.latest.on_sphere
        extent = radius if on_sphere else span
        traces = self._accepted
        if len(traces) < 2 or traces[0].on_sphere != on_sphere:
            traces = [self.latest]
        if extent == 0 or traces[0].extent == 0:
            return None, False

        # Newton's form of the polynomial: through the states in slip, and through the directions
        # in a jump, since there each belongs to the end of its step.
        extents = [trace.extent for trace in traces]
        differences = [trace.v / trace.extent for trace in traces]
        terms, weight = [extent * differences[0]], extent
        for order in range(1, len(traces)):
            reach = order if on_sphere else order + 1
            differences = [
                (differences[i] - differences[i + 1]) / sum(extents[i : i + reach])
                for i in range(len(differences) - 1)
            ]
            weight *= extent + sum(extents[: reach - 1])
            terms.append(weight * differences[0])
        return self._sum_while_falling(terms), on_sphere

    def _sum_while_falling(self, terms: list[Vector]) -> Vector:
        """Terms that do not fall show a kink, such as a corner of the load."""
        total = terms[0]
        if len(terms) > 1:
            sizes = self._ranks.sum(*(term**2 @ self._metric.diagonal for term in terms))
            for term, size, before in zip(terms[1:], sizes[1:], sizes, strict=False):
                if not size < before / 2:
                    break
                total = total + term
        return total
