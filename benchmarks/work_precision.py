"""rislab against the plain script on the paper's double well: time, residual and true error."""

import statistics
from pathlib import Path
from typing import Any

import baseline
import numpy as np
from matplotlib.figure import Figure

import rislab
from rislab.examples import double_well


def true_errors(curve: Any, reference: rislab.Solution, mass: np.ndarray) -> dict[str, float]:
    """The greatest distance from `reference` in (t, z), where that jumps and where it does not.

    Midpoints count too: the ends of an implicit slip step are exact.
    """
    weights = np.sqrt(np.append(1.0, mass))
    points, corners = (np.column_stack([each.t, each.z]) * weights for each in (curve, reference))
    points = np.vstack([points, (points[1:] + points[:-1]) / 2])
    starts, edges = corners[:-1], np.diff(corners, axis=0)
    lengths = np.sum(edges**2, axis=1)
    errors = {"slip": 0.0, "jump": 0.0}
    for chunk in np.array_split(points, len(points) // 1000 + 1):
        along = chunk @ edges.T - np.sum(starts * edges, axis=1)
        share = np.clip(along / lengths, 0, 1)
        squared = (
            np.sum(starts**2, axis=1) - 2 * chunk @ starts.T - share * (2 * along - share * lengths)
        )
        nearest = squared.argmin(axis=1)
        feet = starts[nearest] + share[np.arange(len(chunk)), nearest, None] * edges[nearest]
        distances = np.linalg.norm(chunk - feet, axis=1)
        in_jump = reference.regime[nearest + 1] == "jump"
        for name, chosen in (("slip", ~in_jump), ("jump", in_jump)):
            errors[name] = max(errors[name], distances[chosen].max(initial=0.0))
    return errors


def compare(out: Path, quick: bool) -> None:
    cells, looser = (8, 100) if quick else (40, 1)
    plain, problem = baseline.DoubleWell(cells), double_well.problem(cells)

    def solve(**settings: Any) -> rislab.Solution:
        return rislab.solve(problem, 1.0, keep_states=True, **settings)

    reference = solve(tol=1e-9 * looser**2)
    rows: dict[str, dict[float, dict[str, float]]] = {}

    def record(method: str, setting: float, curve: Any) -> dict[str, float]:
        row = {"seconds": curve.solve_seconds, "residual": curve.residual_sum, "steps": curve.steps}
        row |= true_errors(curve, reference, plain.mass)
        rows.setdefault(method, {})[setting] = row
        print(f"{method:9}{setting * looser:8.0e}", *(f"{k} {v:<10.5g}" for k, v in row.items()))
        return row

    for tau in (4e-3, 1e-3, 2.5e-4)[: 1 if quick else 3]:
        record("uniform", tau, solve(tau=tau * looser**0.5, scheme="lagged"))
    for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        record("implicit", tol, solve(tol=tol * looser))
    for tol in (1e-3, 1e-4, 1e-5):
        record("lagged", tol, solve(tol=tol * looser, scheme="lagged"))
        record("baseline", tol, plain.run(tol * looser))

    # A machine's speed drifts, so the two sides of each ratio take turns.
    ratios = []
    for _ in range(3):
        theirs, ours = plain.run(1e-4 * looser), solve(tol=1e-4 * looser, scheme="lagged")
        ratios.append(theirs.solve_seconds / ours.solve_seconds)
    print(
        f"lagged at 1e-4: {statistics.median(ratios):.2f} times as fast (target ≥ 3), of {ratios}"
    )
    distance = max(true_errors(theirs, ours, plain.mass).values())
    print(f"  {ours.steps} and {theirs.steps} steps, on curves at most {distance:.1e} apart")

    fast = [solve(tol=1.6e-4 * looser) for _ in range(5)]
    slow = record("baseline", 1e-6, plain.run(1e-6 * looser))
    fast += [solve(tol=1.6e-4 * looser) for _ in range(5)]
    seconds = statistics.median(each.solve_seconds for each in fast)
    print(
        f"implicit at 1.6e-4: {fast[0].steps} steps, {seconds:.2f} s, "
        f"{slow['seconds'] / seconds:.0f} times as fast as the baseline at 1e-6 (target ≥ 200), "
        f"with a summed residual of {fast[0].residual_sum:.2e} against {slow['residual']:.2e}"
    )
    ours, theirs = rows["implicit"][1e-5], rows["lagged"][1e-5]
    worst = [max(row["slip"], row["jump"]) for row in (ours, theirs)]
    print(
        f"implicit and lagged at 1e-5: 1/{theirs['steps'] / ours['steps']:.1f} of the steps "
        f"(target ≤ 1/20), {worst[0] / worst[1]:.2f} times the true error (target ≤ 1.2); in slip "
        f"{ours['slip'] / theirs['slip']:.2f}, in the jump {ours['jump'] / theirs['jump']:.2f}"
    )
    draw(rows, out / "work_precision.png")


def draw(rows: dict[str, dict[float, dict[str, float]]], path: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    titles = {"slip": "true error in slip", "jump": "true error in the jump"}
    titles["residual"] = "summed residual"
    for axes, (key, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        for method, runs in rows.items():
            seconds, values = ([row[name] for row in runs.values()] for name in ("seconds", key))
            axes.loglog(seconds, values, "o-", label=method)
        axes.set(xlabel="solver time in s", title=title)
        axes.grid(alpha=0.25)
    axes.legend()
    figure.savefig(path)
