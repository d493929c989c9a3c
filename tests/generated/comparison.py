"""The faults of a solution against the exact curve."""

import math
from dataclasses import dataclass

import numpy as np

from .reference import imbalance

PROBES, JUMP_TIMES, ENERGIES = 5, 2, 10  # the limits, in units of rtol
DENSE = np.linspace(0, 1, 2001)


@dataclass(frozen=True)
class Reading:
    """What a user reads from a solution, in the reference's units."""

    t: np.ndarray
    rows: dict  # each probe at `t`
    dense: dict  # each probe at `DENSE`
    jump_times: list
    dissipated: float
    work: float
    setback: float = 0.0  # the greatest fall of `dissipated` in a step


def read(solution, duration, energy_unit, probe_units):
    between = solution.at(t=DENSE * duration).probes
    return Reading(
        solution.t / duration,
        {name: solution.probes[name] / unit for name, unit in probe_units.items()},
        {name: between[name] / unit for name, unit in probe_units.items()},
        [jump.t / duration for jump in solution.jumps],
        (solution.dissipated[-1] + solution.released[-1]) / energy_unit,
        solution.work[-1] / energy_unit,
        -np.diff(solution.dissipated).min(initial=0) / energy_unit,
    )


def most_steps(exact, rtol):
    """Several times what a method of second order needs."""
    return round((1500 + 300 * len(exact.jumps)) * max(1, math.sqrt(1e-3 / rtol)))


def _listed(times):
    return ", ".join([f"{t:.5f}" for t in times[:4]] + ["..."] * (len(times) > 4)) or "no time"


def _jump_faults(found, exact, rtol):
    if len(found) != len(exact):
        kind = "False" if len(found) > len(exact) else "Missed"
        counts = f"{len(found)} (at {_listed(found)}) instead of {len(exact)} (at {_listed(exact)})"
        return [f"{kind} jumps: {counts}."]
    return [
        f"The jump at t = {due:.5f} is {(t - due) / rtol:+.3g} rtol off in time."
        for t, due in zip(found, exact, strict=True)
        if not abs(t - due) <= JUMP_TIMES * rtol
    ]


def _probe_errors(t, probes, exact, rtol):
    """For each probe, at its worst against the limit: the name, error, limit and time."""
    jumps = np.array([jump.t for jump in exact.jumps])
    # The time of a jump from an unstable start is not in doubt.
    away = (abs(t[:, None] - jumps) > JUMP_TIMES * rtol * (jumps > 0)).all(axis=1)
    t, limit = t[away], np.full(away.sum(), float(PROBES))
    if len(jumps):  # a jump's path is of first order, and may decide where it ends
        limit[t > jumps[0]] = max(PROBES, rtol**-0.5)
    for name, values in probes.items() if away.any() else ():
        error = abs(values[away] - np.interp(t, exact.t, exact.probes[name]))
        error = np.nan_to_num(error / exact.scales[name] / rtol, nan=np.inf, posinf=np.inf)
        worst = np.argmax(error / limit)
        yield name, error[worst], limit[worst], t[worst]


def compare(reading, exact, rtol):
    """The faults as sentences, and the greatest error of a probe in units of rtol."""
    faults = _jump_faults(reading.jump_times, [jump.t for jump in exact.jumps], rtol)
    if not abs(reading.t[-1] - 1) < 1e-9:
        faults.append(f"The run ends at t = {reading.t[-1]:.5f}.")

    worst = 0.0
    places = {"at the rows": (reading.t, reading.rows), "under at()": (DENSE, reading.dense)}
    for place, (t, probes) in places.items():
        errors = list(_probe_errors(t, probes, exact, rtol))
        worst = max([worst, *(error for _, error, _, _ in errors)])
        wrong = [
            f"{name} by {error:.3g} rtol at t = {when:.4f} (limit {limit:.3g})"
            for name, error, limit, when in sorted(errors, key=lambda row: -row[1] / row[2])
            if error > limit
        ]
        if wrong:
            others = f", and {len(wrong) - 1} more" * (len(wrong) > 1)
            faults.append(f"Probes are off {place}: {wrong[0]}{others}.")

    limit = max(ENERGIES, rtol**-0.5) if exact.jumps else ENERGIES
    for name in ("dissipated", "work"):
        found, due = getattr(reading, name), getattr(exact, name)[-1]
        error = abs(found - due) / exact.turnover / rtol
        if not error <= limit:
            faults.append(
                f"The final {name} is {found:.5g} instead of {due:.5g}: off by {error:.3g} rtol "
                f"of the energy turned over (limit {limit:.3g})."
            )
    if reading.setback > 1e-6 * exact.turnover:
        share = reading.setback / exact.turnover
        faults.append(f"The dissipated energy falls in a step, by {share:.2g} of that turned over.")
    return faults, worst


def balance_faults(model, loads, t, z, exact, rtol):
    """For rows of scalar states in Rⁿ that claim to be at rest: a probe near a fold cannot tell."""
    span = max(scale for name, scale in exact.scales.items() if name.startswith("force"))
    errors = [
        (imbalance(model, np.array([load(when) for load in loads]), state) / span / rtol, when)
        for when, state in zip(t, z, strict=True)
    ]
    error, when = max(errors, default=(0, 0))
    sentence = f"A step is out of balance by {error:.3g} rtol of the forces at t = {when:.4f}."
    return [sentence] * int(error > 1)
