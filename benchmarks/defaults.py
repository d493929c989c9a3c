"""What the stability check and the events cost, and how accurate the default settings are."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import rislab
from rislab.examples import notched_tension
from rislab.fem import read_mesh

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "d867c3d"

# Answers each line, the arguments of a solve, with its time. It runs under any release.
WORKER = """
import sys, rislab
from rislab.examples import double_well, notched_tension
well, specimen = double_well.problem(), notched_tension.problem(sys.argv[1])
tuned = notched_tension.settings
for line in sys.stdin:
    print(eval(f"rislab.solve({line})").solve_seconds, flush=True)
"""


def _mesh(quick: bool) -> Path:
    return ROOT / "meshes" / ("notched_coarse.msh" if quick else "notched.msh")


def _worker(tree: Path, quick: bool) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", WORKER, _mesh(quick)],
        cwd=tree,
        env=os.environ | {"PYTHONPATH": str(tree)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _seconds(worker: subprocess.Popen[str], arguments: str) -> float:
    print(arguments, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def cost(out: Path, quick: bool, commit: str = FIRST_RELEASE) -> None:
    """Against an earlier commit. The two take turns, since a machine's speed drifts."""
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
        with _worker(Path(tree), quick) as old, _worker(ROOT, quick) as new:
            well = [[_seconds(each, "well, 1.0, 1e-4") for each in (old, new)] for _ in range(16)]
            before, now = np.transpose(well[1:])
            print(f"Double well: {np.median(now / before):.2f} times as long as {commit}")
            turns = [(old, "**tuned"), (new, "**tuned"), (new, "7.0"), (old, "**tuned")]
            first, tuned, default, last = (_seconds(w, f"specimen, {a}") for w, a in turns)
    print(
        f"Notched: {tuned:.0f} s, against {first:.0f} and {last:.0f} s: "
        f"{2 * tuned / (first + last):.2f} times as long. The target for both is 1.2."
    )
    print(
        f"With only t_end: {default:.0f} s, {default / tuned:.2f} times as long. The target is 1.5."
    )


def accuracy(out: Path, quick: bool) -> None:
    """The notched specimen for falling rtol, and in other units."""

    def run(rtol: float, time: float = 1.0, length: float = 1.0, stress: float = 1.0) -> None:
        domain, example = read_mesh(_mesh(quick)), notched_tension
        domain.mesh.geometry.x[:] *= length
        material = example.E * stress, example.GC * stress * length, example.ELL * length
        problem = example._specimen(domain, *material, example.PULL_PER_TIME * length / time)
        found = rislab.solve(problem, 7 * time, rtol=rtol)
        print(
            f"rtol {rtol:g}, time × {time:g}, length × {length:g}, stress × {stress:g}: "
            f"{found.steps} steps, peak {found.probes['force'].max() / stress / length:.6f} kN, "
            f"jump at {found.jumps[0].t / time:.5f} µm, "
            f"crack energy {found.energy[-1] / stress / length**2:.6e} kN mm"
        )

    for rtol in (1e-2, 1e-3, 1e-4):
        run(rtol)
    for units in ({"time": 1e-5}, {"length": 1e3}, {"stress": 1e9}):
        run(1e-3, **units)
