"""The settings of a run, checked."""

import difflib
import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from rislab.errors import InputError
from rislab.schemes import SCHEMES


@dataclass(frozen=True)
class Settings:
    """See docs/api.md for each. All but the last group decide the curve."""

    t_end: float
    tol: float | None
    tau: float | None
    scheme: str
    tau0: float
    tau_min: float
    tau_max: float | None
    load_spacing: float

    max_steps: int = 10_000_000
    keep_states: bool | None = None
    frame_spacing: float | None = None
    checkpoint_seconds: float = 60.0
    plots: bool = True
    progress: bool = False

    @classmethod
    def create(cls, t_end: Any, tol: Any, tau: Any, scheme: Any, options: dict[str, Any]) -> Self:
        names = [field.name for field in fields(cls)]
        for name in options.keys() - names:
            close = difflib.get_close_matches(name, names, n=1) or [", ".join(names)]
            raise InputError(f"There is no option {name!r}. Did you mean {close[0]}?")
        if (tol is None) == (tau is None):
            raise InputError("Give either tol, for adaptive steps, or tau, for uniform ones.")
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise InputError(f"There is no scheme {scheme!r}. Choose {' or '.join(SCHEMES)}.")

        t_end = _positive("t_end", t_end)
        values: dict[str, Any] = {
            "tol": None,
            "tau": None,
            "tau0": min(
                max(0.1, t_end / 1000), t_end / 10
            ),  # the paper's 0.1, where it is in scale
            "tau_min": 1e-12 * t_end,
            "tau_max": None,
            "load_spacing": t_end / 500,
        }
        for name, value in {"tol": tol, "tau": tau, **options}.items():
            if value is None:
                continue
            if name in ("keep_states", "plots", "progress"):
                values[name] = bool(value)
            elif name in ("frame_spacing", "checkpoint_seconds") and value in (0, math.inf):
                values[name] = float(value)
            else:
                values[name] = _positive(name, value)
        values["tau0"] = values["tau"] or min(values["tau0"], values["tau_max"] or math.inf)
        values["max_steps"] = int(values.get("max_steps", cls.max_steps))
        settings = cls(t_end=t_end, scheme=scheme, **values)
        settings._check_sizes()
        return settings

    def _check_sizes(self) -> None:
        if self.tau0 < self.tau_min:
            raise InputError(
                f"The first step, {self.tau0:g}, is below tau_min = {self.tau_min:g}. "
                "Lengthen it, or lower tau_min."
            )
        longest = self.tau or self.tau_max or math.inf
        if self.t_end / longest > max(self.max_steps, type(self).max_steps):
            raise InputError(
                f"Steps of {longest:g} need more than max_steps = {self.max_steps} to reach "
                f"t_end = {self.t_end:g}. Lengthen them, or raise max_steps."
            )
        if self.load_spacing < 1e-7 * self.t_end:
            raise InputError(
                f"load_spacing = {self.load_spacing:g} needs over ten million samples. Raise it, "
                "and give the times of short pulses as corners."
            )

    def of_curve(self) -> dict[str, Any]:
        """The settings that a resumed run must share."""
        names = ("t_end", "tol", "tau", "scheme", "tau0", "tau_max", "load_spacing")
        return {name: getattr(self, name) for name in names}


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}. Give a positive, finite number.")
    return float(value)
