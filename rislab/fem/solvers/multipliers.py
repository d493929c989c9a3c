"""Global unknowns that are Lagrange multipliers. The energy is greatest in them, and not least.

One is known by an energy that is linear or concave quadratic in it, and so has no minimum there.
"""

from collections.abc import Callable

import numpy as np

from rislab.errors import StepFailure
from rislab.fem.assembly.unknowns import is_real, scalar_element
from rislab.fem.statement.statement import Statement
from rislab.increment.newton import Descent
from rislab.system import constants as c
from rislab.system.ranks import Indices, Mask, Ranks, Vector

_UNMET = (
    "no equilibrium meets the constraint of a Real field. Check that the free unknowns of the "
    "equilibrium fields can meet it, at the initial state too, and that no other repeats it"
)


def multipliers_of(statement: Statement, held: Mask) -> Mask:
    """By what the fields hold."""
    unknowns, derivatives = statement.unknowns, statement.derivatives
    found = np.zeros(unknowns.size, dtype=bool)
    for field in unknowns.fields:
        if is_real(scalar_element(field)) and derivatives.degree_in(field) <= 2:
            found[unknowns.indices(field)] = derivatives.diagonal(field) <= 0
    return found & ~held


class Multipliers:
    """Of one linear system."""

    negatives = 0
    """The eigenvalues of its matrix that they make negative."""

    def __init__(self, marks: Mask, ranks: Ranks) -> None:
        self._marks, self._ranks = marks, ranks
        own = ranks.gather(np.flatnonzero(marks))
        self._places: list[Indices] = [
            places[k : k + 1] if rank == ranks.rank else places[:0]
            for rank, places in enumerate(own)
            for k in range(len(places))
        ]

    def completed(self, diagonal: Vector, curve: Callable[[Vector], Vector]) -> Vector:
        """With the compliance that each meets, as if all else had only its diagonal.

        One that meets only multipliers is what those constrain, and the energy is least in it.
        """
        rows = []
        for place in self._places:
            unit = np.zeros_like(diagonal)
            unit[place] = 1.0
            rows.append(curve(unit) ** 2)
        marks, diagonal = (
            self._marks & (diagonal <= 0),
            np.abs(diagonal),
        )  # it may have turned convex

        def add_compliances(of: Mask) -> None:
            compliance = np.divide(of, diagonal, out=0 * diagonal, where=diagonal > 0)
            sums = self._ranks.sum(*(each @ compliance for each in rows))
            for place, total in zip(self._places, sums, strict=True):
                diagonal[place] += total * (marks & (~of | (diagonal == 0)))[place]

        add_compliances(~marks)
        self.negatives = int(self._ranks.sum(np.count_nonzero(diagonal[marks]))[0])
        add_compliances(marks)
        return diagonal


class ToSaddle(Descent):
    """Newton's method for such an equilibrium. No objective falls, so the residual must."""

    def _direction(self, solution: Vector | None) -> tuple[Vector, bool] | None:
        if solution is None:
            return None
        return -solution * self._unit * self._plan.free * self._force, False

    def _shifted_direction(self) -> tuple[Vector, bool]:
        raise StepFailure(_UNMET)

    def _search(self, step: Vector, follows_sphere: bool) -> None:
        for attempt in range(c.MAX_HALVINGS):
            trial = self._problem.at(self.current.v + step / 2**attempt, on_sphere=False)
            error = self._error_of(trial.residual)
            if not attempt and np.isfinite(error) and error > self.error / 2:
                error *= self._allow_for_rounding(step, of_energy=False)
                if self.error <= c.TOLERANCE:
                    return
            if error < self.error:
                self.current, self.error = trial, error
                return
        raise StepFailure(_UNMET)
