"""The settings of a run, checked."""

import difflib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from rislab.errors import InputError
from rislab.system.constants import DEFAULT_RTOL, FINEST_SPACING, SAME_TIME
from rislab.system.curve import Step

SCHEMES = ("implicit", "lagged")


@dataclass(frozen=True)
class Settings:
    """See docs/api.md for each. A resumed run may change those of the last group."""

    t_end: float
    rtol: float | None
    tol: float | None
    tau: float | None
    scheme: str
    stability: bool
    tau0: float
    tau_min: float
    tau_max: float | None
    load_spacing: float | None
    period: float | None = None

    frame_times: tuple[float, ...] = ()
    stop: Callable[[Step], object] | None = None
    collapse: float | None = None
    max_steps: int = 10_000_000
    max_nodes: int | None = None
    keep_states: bool | None = None
    frame_spacing: float | None = None
    checkpoint_seconds: float | None = None
    plots: bool = True
    progress: bool = False

    @classmethod
    def create(cls, t_end: Any, tol: Any, tau: Any, scheme: Any, options: dict[str, Any]) -> Self:
        names = [field.name for field in fields(cls)]
        for name in options.keys() - names:
            close = difflib.get_close_matches(name, names, n=1) or [", ".join(names)]
            raise InputError(f"There is no option {name!r}. Did you mean {close[0]}?")
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise InputError(f"There is no scheme {scheme!r}. Choose {' or '.join(SCHEMES)}.")
        t_end = _positive("t_end", t_end)
        given = {
            name: _checked(name, value)
            for name, value in {"tol": tol, "tau": tau, **options}.items()
            if value is not None
        }
        rtol = DEFAULT_RTOL if _is_relative(given, scheme) else None
        values: dict[str, Any] = {"rtol": rtol, "tol": None, "tau": None, "tau_max": None, **given}
        values = defaults_for({"t_end": t_end, "scheme": scheme, **values}) | values
        values.setdefault("tau_min", 1e-12 * values.get("period", t_end))
        values["tau0"] = values["tau"] or min(values["tau0"], values["tau_max"] or math.inf)
        values["max_steps"] = int(values.get("max_steps", cls.max_steps))
        if "max_nodes" in values:
            values["max_nodes"] = math.ceil(values["max_nodes"])
        settings = cls(t_end=t_end, scheme=scheme, **values)
        settings._check_sizes()
        return settings

    @property
    def span(self) -> float:
        """Of the times for which the problem is asked."""
        return self.period or self.t_end

    def _check_sizes(self) -> None:
        if self.period and not self.rtol:
            raise InputError("Cycles are skipped under rtol. Give it in place of tol and tau.")
        if self.span < SAME_TIME * self.t_end:
            raise InputError(
                f"t_end is {self.t_end / self.span:.3g} periods, and a time so late cannot tell "
                "the parts of a cycle apart. Lower t_end, or check the unit of period."
            )
        if self.tau0 < self.tau_min:
            raise InputError(
                f"The first step, {self.tau0:g}, is below tau_min = {self.tau_min:g}. "
                "Lengthen it, or lower tau_min."
            )
        if self.frame_times and self.frame_times[-1] > self.t_end * (1 + SAME_TIME):
            raise InputError(
                f"frame_times holds {self.frame_times[-1]:g}, which is after t_end = "
                f"{self.t_end:g}. Leave it out, or raise t_end."
            )
        longest = self.tau or self.tau_max or math.inf
        if self.t_end / longest > max(self.max_steps, type(self).max_steps):
            raise InputError(
                f"Steps of {longest:g} need more than max_steps = {self.max_steps} to reach "
                f"t_end = {self.t_end:g}. Lengthen them, or raise max_steps."
            )
        if self.load_spacing and self.load_spacing < 1e-7 * self.span:
            raise InputError(
                f"load_spacing = {self.load_spacing:g} needs over ten million samples. Raise it, "
                "and give the times of short pulses as corners."
            )

    def of_curve(self) -> dict[str, Any]:
        """The settings that a resumed run must share."""
        steps = ("rtol", "tol", "tau", "tau0", "tau_max", "load_spacing", "period")
        return {name: getattr(self, name) for name in ("t_end", "scheme", "stability", *steps)}

    def for_record(self) -> dict[str, Any]:
        return vars(self) | {"stop": self.stop is not None}


def defaults_for(chosen: dict[str, Any]) -> dict[str, Any]:
    """The settings of the curve whose defaults depend on others."""
    t_end, lagged = chosen.get("period") or chosen["t_end"], chosen["scheme"] == "lagged"
    # The paper's 0.1, where it is in scale.
    first = t_end / 10 if chosen.get("rtol") else min(max(0.1, t_end / 1000), t_end / 10)
    return {
        "rtol": None if chosen["tol"] or chosen["tau"] else DEFAULT_RTOL,
        "stability": not lagged,
        "tau0": chosen["tau"] or min(first, chosen["tau_max"] or math.inf),
        "load_spacing": t_end / round(1 / FINEST_SPACING) if lagged else None,
    }


def _is_relative(given: dict[str, Any], scheme: str) -> bool:
    """Whether the steps go by `rtol`."""
    chosen = [name for name in ("rtol", "tol", "tau") if name in given]
    if len(chosen) > 1:
        raise InputError(
            f"{' and '.join(chosen)} contradict each other. Give either tol or rtol, for adaptive "
            "steps, or tau, for uniform ones."
        )
    relative = chosen in ([], ["rtol"])
    if relative and scheme == "lagged":
        raise InputError(
            "The paper's scheme 'lagged' has no scales for rtol. Give either tol or tau, or leave "
            "out the scheme."
        )
    if not 1e-8 <= given.get("rtol", DEFAULT_RTOL) < 1:
        raise InputError(f"rtol is {given['rtol']:g}. Give a share between 1e-8 and 1.")
    return relative


def _checked(name: str, value: Any) -> Any:
    if name in ("stability", "keep_states", "plots", "progress"):
        return bool(value)
    if name == "stop":
        if not callable(value):
            raise InputError("stop is not a function. Give one such as lambda step: step.t > 1.")
        return value
    if name == "frame_times":
        return _times(value)
    unlimited = {"frame_spacing": (0, math.inf), "checkpoint_seconds": (0, math.inf)}
    if value in (unlimited | {"collapse": (math.inf,)}).get(name, ()):
        return float(value)
    return _positive(name, value)


def _times(value: Any) -> tuple[float, ...]:
    times = list(value) if isinstance(value, Iterable) else [value]
    if not all(isinstance(each, Real) and 0 <= float(each) < math.inf for each in times):
        raise InputError("frame_times is not a list of times. Give one such as [0.5, 1.0].")
    return tuple(sorted(map(float, times)))


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}. Give a positive, finite number.")
    return float(value)
