"""Solves generated specimens from the coarsest mesh, and compares each with the uniformly fine one.

    python benchmarks/specimens.py
    mpirun -n 2 python benchmarks/specimens.py --seeds 5 16

A row for each gives the misfits in per cent, beside the estimate. The exit code is 1 if any is
above 3%.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

# In front, since `generated` is also the name of a script here.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import rislab.fem  # noqa: F401  # before DOLFINx  # isort: skip
from generated.specimens import compared, misfits

ALLOWED = 0.03


def _say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=range(50), help="by default 0 to 49"
    )
    _say("| Specimen | Stiffness | Peak | First jump | Estimate | Nodes |\n" + "|---" * 6 + "|")
    worst: dict[str, float] = {}
    for seed in parser.parse_args().seeds:
        specimen, found, right = compared(seed)
        gaps = misfits(found, right)
        worst = {name: max(abs(gap), worst.get(name, 0.0)) for name, gap in gaps.items()}
        cells = [specimen, *(f"{100 * each:+.2f}" for each in gaps.values())]
        cells += [f"{100 * found.estimate:.2f}", f"{found.nodes:,} of {right.nodes:,}"]
        _say("| " + " | ".join(map(str, cells)) + " |")
    _say("\nAt worst: " + ", ".join(f"{name} {gap:.2%}" for name, gap in worst.items()))
    return int(not max(worst.values()) <= ALLOWED)


if __name__ == "__main__":
    sys.exit(main())
