"""The size of the next adaptive step, in time or in a jump, from the error of the last."""

import math

from rislab.system.constants import MAX_GROWTH, MAX_SHRINKAGE, RUNGS, SAFETY


def after_acceptance(ratio: float, trend: float, was_retried: bool) -> float:
    """The factor on the size, for an error of third order that is `ratio` times that allowed.

    `trend` is the size that would just pass now, over that in the step before. Where it falls, as
    towards a fold, it is taken to fall again, after Gustafsson. Where a step has just failed, it
    does not grow.
    """
    factor = SAFETY * min(max(trend, 1 / 2), 1.0) / ratio ** (1 / 3) if ratio else math.inf
    return _on_a_rung(min(factor, 1 if was_retried else MAX_GROWTH))


def after_rejection(ratio: float) -> float:
    """A step that fails mostly has a kink in it, so its error is of a lower order."""
    return _on_a_rung(min(max(SAFETY / math.sqrt(ratio), 1 / MAX_SHRINKAGE), 1 / 2))


def _on_a_rung(factor: float) -> float:
    return 2 ** (round(RUNGS * math.log2(factor)) / RUNGS)
