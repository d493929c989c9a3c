"""The perforated plate under cycles, against return mapping."""

from pathlib import Path

import numpy as np
import return_mapping

import rislab
from rislab.examples import perforated_plate


def compare(out: Path, quick: bool) -> None:
    """Time against the error of the displacement, as a share of its range."""
    cells, finest = (3, 32) if quick else (25, 128)
    reference = return_mapping.run(cells, finest)

    def error(displacement: np.ndarray) -> float:
        return abs(displacement - reference.displacement).max() / np.ptp(reference.displacement)

    for steps in (8, 16) if quick else (8, 16, 32, 64):
        curve = return_mapping.run(cells, steps)
        print(
            f"Return mapping, {4 * steps} steps: {curve.solve_seconds:.1f} s, "
            f"error {error(np.interp(reference.t, curve.t, curve.displacement)):.1e}"
        )
    problem = perforated_plate.problem(cells)
    for rtol in (1e-1, 3e-2, 1e-2, 1e-3):
        found = rislab.solve(problem, 4.0, rtol=rtol)
        print(
            f"rislab, rtol {rtol:g}, {found.steps} steps: {found.solve_seconds:.1f} s, "
            f"error {error(found.at(t=reference.t).probes['displacement']):.1e}"
        )


def meshes(out: Path, quick: bool) -> None:
    for cells in (3, 6) if quick else (25, 79):
        found = rislab.solve(perforated_plate.problem(cells), 4.0)
        each = found.counters["newton_iterations"] / found.counters["increments"]
        print(
            f"About {16 * cells**2:,} unknowns: {found.steps} steps, {found.solve_seconds:.0f} s, "
            f"{each:.2f} Newton iterations an increment."
        )
