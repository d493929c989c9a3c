"""The size of the next adaptive step, in time or in a jump, from the error of the last."""

import math

from rislab.system.constants import MAX_GROWTH, MAX_SHRINKAGE, RUNGS, SAFETY


def after_acceptance(ratio: float, was_retried: bool) -> float:
    """The factor on the size, for an error of third order that is `ratio` times that allowed.

    Where a step has just failed, the curve is tightening, and growth would fail again.
    """
    most = 1 if was_retried else MAX_GROWTH
    return _on_a_rung(min(SAFETY / ratio ** (1 / 3), most) if ratio else most)


def after_rejection(ratio: float) -> float:
    """A step that fails mostly has a kink in it, so its error is of a lower order."""
    return _on_a_rung(min(max(SAFETY / math.sqrt(ratio), 1 / MAX_SHRINKAGE), 1 / 2))


def _on_a_rung(factor: float) -> float:
    return 2 ** (round(RUNGS * math.log2(factor)) / RUNGS)
