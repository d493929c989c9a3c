"""All benchmarks, or some: ./run python benchmarks/run.py [NAME ...]

The full set takes some hours, and needs the machine to itself.
"""

import argparse
import sys
from pathlib import Path

import defaults
import fatigue
import notched
import plasticity
import punch
import release
import scaling
import solid
import surfing
import work_precision

BENCHMARKS = {
    "precision": work_precision.compare,
    "meshes": scaling.meshes,
    "ranks": scaling.ranks,
    "output": scaling.output,
    "memory": scaling.memory,
    "fracture": notched.compare,
    "large": notched.large,
    "shear": notched.shear,
    "surfing": surfing.compare,
    "adaptive": notched.adaptive,
    "twisting": notched.twisting,
    "solid": solid.compare,
    "cycles": fatigue.compare,
    "million": fatigue.million,
    "release": release.compare,
    "defaults": defaults.accuracy,
    "plasticity": plasticity.compare,
    "yield": plasticity.by_yield,
    "plastic-meshes": plasticity.meshes,
    "punch": punch.compare,
    "punch-meshes": punch.growth,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that the code runs")
arguments = parser.parse_args()
if unknown := set(arguments.names) - BENCHMARKS.keys():
    parser.error(f"there is no benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")

sys.stdout.reconfigure(line_buffering=True)
arguments.out.mkdir(parents=True, exist_ok=True)
for name in arguments.names or BENCHMARKS:
    print(f"\n== {name}")
    BENCHMARKS[name](arguments.out, arguments.quick)
