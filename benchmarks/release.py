"""Each kind of run against the last release. The two take turns, since a machine's speed drifts."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
LAST_RELEASE = "bd3371d"

# Answers each line, the arguments of a solve, with its steps and its time.
WORKER = """
import sys, rislab
from rislab.examples import double_well, notched_shear, notched_tension
from rislab.examples import perforated_plate, twisting_crack
for line in sys.stdin:
    run = eval(f"rislab.solve({line})")
    print(run.steps, run.solve_seconds, flush=True)
"""

# The problem, its arguments, the settings, and the turns of each release.
CASES = [
    ("double_well", "", "1.0, 1e-4", 7),
    ("double_well", "", "1.0", 5),
    ("double_well", "", "1.0, 1e-4, scheme='lagged'", 3),
    ("double_well", "cells=230", "1.0, 1e-2", 1),
    ("notched_tension", "", "7.0, rtol=1e-2", 1),
    ("notched_tension", "cells=16, cell_size=0.004", "7.0, rtol=1e-2", 3),
    ("notched_tension", "cells=16, cell_size=0.004", "7.0", 1),
    ("twisting_crack", "cells=10", "twisting_crack.settings['t_end'], rtol=0.1", 1),
    *(("perforated_plate", "cells=25", f"4.0, rtol={rtol}", 1) for rtol in (0.1, 1e-2, 1e-3)),
]

type Worker = subprocess.Popen[str]


@contextmanager
def workers(commit: str, program: str = WORKER) -> Iterator[tuple[Worker, Worker]]:
    """One process with that commit, and one with this checkout."""

    def start(tree: Path | str) -> Worker:
        environment, pipe = os.environ | {"PYTHONPATH": str(tree)}, subprocess.PIPE
        command = [sys.executable, "-c", program]
        return subprocess.Popen(
            command, cwd=tree, env=environment, stdin=pipe, stdout=pipe, text=True
        )

    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
        with start(tree) as old, start(ROOT) as new:
            yield old, new


def steps_and_seconds(worker: Worker, arguments: str) -> list[float]:
    print(arguments, file=worker.stdin, flush=True)
    return list(map(float, worker.stdout.readline().split()))


def against(name: str, size: str, settings: str, seconds: float) -> None:
    """Run a case under the last release alone, for which this checkout has just taken `seconds`."""
    with workers(LAST_RELEASE) as (old, _):
        steps_and_seconds(old, f"{name}.problem(cells=4), 1e-3, tau=1.0")
        steps, taken = steps_and_seconds(old, f"{name}.problem({size}), {settings}")
    print(
        f"Release {LAST_RELEASE}: {taken:.1f} s, {steps:.0f} steps\n"
        f"  rislab is now {taken / seconds:.2f} times as fast"
    )


def compare(out: Path, quick: bool) -> None:
    with workers(LAST_RELEASE) as pair:
        for name, size, settings, turns in CASES[:2] if quick else CASES:
            problem = f"{name}.problem({size})"
            for worker in pair:  # compiles the forms
                steps_and_seconds(worker, f"{name}.problem(cells=4), 1e-3, tau=1.0")
            runs = [
                [steps_and_seconds(w, f"{problem}, {settings}") for w in pair] for _ in range(turns)
            ]
            (old_steps, old), (steps, new) = np.median(runs, axis=0)
            print(
                f"{problem}, {settings}: {steps:.0f} steps in {new:.1f} s, against "
                f"{old_steps:.0f} in {old:.1f} s: {new / old:.2f} times as long"
            )
