"""The size of the next adaptive step, in time or in a jump, from the error of the last."""

import math

from rislab.system.constants import MAX_GROWTH, MAX_SHRINKAGE, RUNGS, SAFETY


def passing_size(size: float, ratio: float) -> float:
    """For an error of second order that is `ratio` times that allowed. Zero if out of reach."""
    return size / math.sqrt(ratio) if ratio > (SAFETY / MAX_GROWTH) ** 2 else 0.0


def after_acceptance(size: float, ratio: float, passed_before: float, was_retried: bool) -> float:
    """The factor on the size. Where a step has just failed, it does not grow.

    Where the passing size falls, as towards a fold, it is taken to fall again, after Gustafsson.
    """
    passing = passing_size(size, ratio) or math.inf
    trend = min(max(passing / (passed_before or passing), 1 / 2), 1.0) if passing < math.inf else 1
    return _on_a_rung(min(SAFETY * trend * passing / size, 1 if was_retried else MAX_GROWTH))


def after_rejection(ratio: float) -> float:
    """At most a half, since a step that fails often has a kink, and so an error of first order."""
    return _on_a_rung(min(max(SAFETY / math.sqrt(ratio), 1 / MAX_SHRINKAGE), 1 / 2))


def _on_a_rung(factor: float) -> float:
    return 2 ** (round(RUNGS * math.log2(factor)) / RUNGS)
