"""Solves generated problems, and compares each with a reference in plain NumPy.

    python benchmarks/generated.py --cache results/references
    mpirun -n 2 python benchmarks/generated.py --family bar --count 50
    python benchmarks/generated.py --seeds 17 240 --verbose

A line for each failing seed comes as it goes, and a table at the end. The exit code is 1 if any
failed. A seed picks its family, unless one is given.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

# In front, since this script has the package's name.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from generated.families import FAMILIES, Outcome, check


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="the number of seeds")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds instead of a range")
    parser.add_argument(
        "--family", choices=FAMILIES, nargs="+", help="draw each seed from each of these families"
    )
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep the references here")
    parser.add_argument("--verbose", action="store_true", help="also list the seeds that agree")
    return parser.parse_args()


def _say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def _row(name: str, outcomes: list[Outcome]) -> str:
    steps = [outcome.steps for outcome in outcomes]
    return (
        f"| {name} | {len(outcomes)} | {sum(bool(outcome.faults) for outcome in outcomes)} "
        f"| {max(outcome.worst for outcome in outcomes):.3g} "
        f"| {sum(steps) / len(steps):.0f} | {max(steps)} "
        f"| {sum(outcome.seconds for outcome in outcomes):.1f} "
        f"| {sum(outcome.reference_seconds for outcome in outcomes):.1f} |"
    )


def _summarise(outcomes: list[Outcome]) -> None:
    _say(
        "\n| Family | Problems | Failures | Worst probe / rtol | Mean steps | Most steps "
        "| Seconds | Reference seconds |\n" + "|---" * 8 + "|"
    )
    for name in FAMILIES:
        if of_family := [outcome for outcome in outcomes if outcome.family == name]:
            _say(_row(name, of_family))
    if outcomes:
        _say(_row("all", outcomes))


def main() -> int:
    arguments, outcomes = _arguments(), []
    try:
        for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
            for family in arguments.family or [None]:
                outcomes.append(check(seed, family, arguments.cache))
                if outcomes[-1].faults or arguments.verbose:
                    _say(str(outcomes[-1]))
    finally:
        _summarise(outcomes)
    return int(any(outcome.faults for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
