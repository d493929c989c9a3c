"""When to renew a preconditioner: an old one serves until it has wasted what a new one costs."""

import math

# In Krylov iterations.
FACTOR_COST, MULTIGRID_COST = 8, 30
LONGEST_SPELL = 63


class Reuse:
    def __init__(self, cost: int, scatter: float = 1.0) -> None:
        """A cost of zero means that each Jacobian gets its own.

        Iterations count as wasted beyond `scatter` times those of a fresh one.
        """
        self._scatter = scatter
        self._cost, self._wasted = cost, math.inf
        self.is_fresh = False  # whether the preconditioner is of the present Jacobian
        self._fresh_rate = 1.0  # Krylov iterations a digit, with a fresh one
        # Where old ones keep failing, they are tried ever more rarely.
        self._renewals_owed, self._penalty = 0, 0

    def wants_renewal(self, hessian_is_new: bool) -> bool:
        """For a new Jacobian."""
        self.is_fresh = False
        if self._renewals_owed and hessian_is_new:
            self._renewals_owed -= 1
            return True
        return self._wasted >= self._cost

    def renewed(self) -> None:
        self.is_fresh, self._wasted = True, 0.0

    def discard(self) -> None:
        """It must not serve another Jacobian."""
        self._wasted = math.inf

    def patience(self, digits: float) -> float:
        """The Krylov iterations that it is worth."""
        return math.inf if self.is_fresh else math.ceil(self._fresh_rate * digits) + self._cost

    def succeeded(self, iterations: int, digits: float) -> None:
        if not self.is_fresh:
            waste = max(iterations - max(self._fresh_rate * digits, 1), 0)
            self._wasted += waste
            if waste < self._cost / 2:
                self._penalty //= 2
        elif iterations:
            self._fresh_rate = self._scatter * (iterations - 1) / digits

    def old_one_failed(self) -> None:
        self._renewals_owed = self._penalty
        self._penalty = min(2 * self._penalty + 1, 15)


class Spells:
    """For how long a dearer solver stands in: twice as long after each further stall."""

    def __init__(self) -> None:
        self._left = self._length = 0

    def begin(self) -> None:
        self._left = self._length = min(2 * self._length + 1, LONGEST_SPELL)

    def goes_on(self) -> bool:
        """Each call uses up one turn."""
        self._left -= 1
        return self._left >= 0
