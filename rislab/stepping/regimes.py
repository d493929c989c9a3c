"""Tells stick, slip and jump apart."""

from dataclasses import dataclass

from rislab.stepping.residuals import Residuals
from rislab.stepping.segment import Segment

# Time that stands still for this many times the last step's length is no mere catching up.
_LONG_FREEZE = 16


@dataclass(slots=True)
class Regimes:
    """Time also stands still when a state that lags in slip catches up; that is no jump.

    Catching up is short, and relaxes the driving force. In a jump the force grows as the state
    moves, or the freeze is long. An unstable initial state has no step before it, so it jumps.
    """

    jumping: bool = False
    frozen_length: float = 0.0
    last_length: float = 0.0  # of the last step in which time advanced

    def classify(self, segment: Segment, residuals: Residuals) -> str:
        if segment.duration > 0:
            self.jumping, self.frozen_length = segment.begins_jump, 0.0
            self.last_length = segment.length
            return "slip" if segment.norm > 0 else "stick"
        self.frozen_length += segment.length
        self.jumping = (
            self.jumping
            or residuals.force_grows
            or self.frozen_length > _LONG_FREEZE * self.last_length
        )
        return "jump" if self.jumping else "slip"
