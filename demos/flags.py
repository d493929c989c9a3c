"""The flags that all demos share, and the report of those that break a specimen."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import rislab
from rislab.launcher import announced_rank

IS_ROOT = announced_rank() == 0


def parse(
    name: str, description: str | None, files: str = "", /, **switches: str
) -> argparse.Namespace:
    """`switches` are a demo's own flags, each with its help. `files` is that of its arguments."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="coarser settings, for a fast look")
    parser.add_argument("--out", type=Path, help=f"default: results/{name}, or the next free name")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    if files:
        parser.add_argument("files", nargs="*", type=Path, help=files)
    for switch, text in switches.items():
        parser.add_argument(f"--{switch}", action="store_true", help=text)
    flags, rest = parser.parse_known_args()
    if unknown := [word for word in rest if word.startswith("--")]:  # one dash is for PETSc
        parser.error(f"unknown flag {unknown[0]}")
    if flags.out is None:
        names = (f"{name}-{number}" if number > 1 else name for number in itertools.count(1))
        folders = (Path("results", each) for each in names)
        flags.out = next(folder for folder in folders if flags.overwrite or not folder.exists())
    return flags


def say(*lines: object) -> None:
    if IS_ROOT:
        print(*lines, sep="\n")


def solve_specimen(problem: Any, settings: dict, flags: argparse.Namespace, unit: str) -> None:
    """Its probes are force, in that unit, and displacement, in mm."""
    solution = rislab.solve(
        problem, **settings, out=flags.out, overwrite=flags.overwrite, progress=True
    )
    force, displacement = solution.probes["force"], solution.probes["displacement"]
    say(solution, f"Peak: {force.max():.4g} {unit} at {displacement[force.argmax()]:.4g} mm")
    say(f"See {flags.out / 'force_displacement.png'}, and run: rislab plot {flags.out} --animate")
