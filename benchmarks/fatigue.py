"""Fatigue cracks with skipped cycles: against runs that follow each, and over a million."""

import sys
from pathlib import Path

import rislab.fem

# In front, since `generated` is also the name of a script here.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from cycling_support import crack_misfit, cycles_to_break, each_cycle, half_square

CELLS = 20
THRESHOLD_PER_CYCLE = 5.16e-4  # of a life


def _described(run: rislab.Solution) -> str:
    return f"life {run.t[-1]:,.0f}, {run.steps:,} steps, {run.solve_seconds:.0f} s"


def compare(out: Path, quick: bool) -> None:
    grid, options = half_square(CELLS), {"rtol": 0.1} if quick else {}
    for life in (4,) if quick else (300, 3000):
        threshold = life * THRESHOLD_PER_CYCLE
        run = cycles_to_break(grid, threshold, **options)
        followed = each_cycle(grid, threshold, 2 * life, **options)
        gain, misfit = followed.solve_seconds / run.solve_seconds, crack_misfit(run, followed)
        print(
            f"Skipping: {_described(run)}, {run.counters['cycles']} cycles computed\n"
            f"Following: {_described(followed)}\n"
            f"  {gain:.1f} times as fast; the life is off by {run.t[-1] / followed.t[-1] - 1:.2%}, "
            f"and the crack by {misfit:.2%}"
        )


def million(out: Path, quick: bool) -> None:
    for rtol in (0.1,) if quick else (1e-2, 1e-3, 1e-4):
        run = cycles_to_break(half_square(CELLS), 1e6 * THRESHOLD_PER_CYCLE, rtol=rtol)
        shown, computed = len(run.cycles()["cycle"]), run.counters["cycles"]
        print(f"rtol {rtol:g}: {_described(run)}, {shown} cycles resolved, {computed} computed")
