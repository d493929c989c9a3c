"""The perforated plate under cycles, against return mapping."""

from pathlib import Path

import numpy as np
import return_mapping

import rislab
from rislab.examples import perforated_plate

ERROR = 1e-3


def compare(out: Path, quick: bool) -> None:
    """Time against the error of the displacement, as a share of its range."""
    cells, finest = (3, 32) if quick else (25, 128)
    reference = return_mapping.run(cells, finest)

    def error(displacement: np.ndarray) -> float:
        return abs(displacement - reference.displacement).max() / np.ptp(reference.displacement)

    ours, theirs = [], []
    for steps in (8, 16) if quick else (8, 16, 32, 64):
        curve = return_mapping.run(cells, steps)
        off = error(np.interp(reference.t, curve.t, curve.displacement))
        theirs.append((off, curve.solve_seconds))
        print(f"Return mapping, {4 * steps} steps: {curve.solve_seconds:.1f} s, error {off:.1e}")
    problem = perforated_plate.problem(cells)
    for rtol in (1e-1, 3e-2, 1e-2, 1e-3):
        found = rislab.solve(problem, 4.0, rtol=rtol)
        off, seconds = error(found.at(t=reference.t).probes["displacement"]), found.solve_seconds
        ours.append((off, seconds))
        print(f"rislab, rtol {rtol:g}, {found.steps} steps: {seconds:.1f} s, error {off:.1e}")
    mine, other = (np.interp(np.log(ERROR), *np.log(sorted(e)).T) for e in (ours, theirs))
    print(f"At an error of {ERROR:g}, rislab is {np.exp(other - mine):.2f} times as fast.")


def meshes(out: Path, quick: bool) -> None:
    for cells in (3, 6) if quick else (25, 79):
        found = rislab.solve(perforated_plate.problem(cells), 4.0)
        each = found.counters["newton_iterations"] / found.counters["increments"]
        print(
            f"About {16 * cells**2:,} unknowns: {found.steps} steps, {found.solve_seconds:.0f} s, "
            f"{each:.2f} Newton iterations an increment."
        )
