"""Growth with the mesh, the ranks and the number of steps, and the cost of output."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
TOL = 1e-2


def case(*words: object, ranks: int = 1, script: str = "case.py") -> dict[str, Any]:
    command = ["mpirun", "-n", ranks, sys.executable, HERE / script, *words]
    result = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True)
    return json.loads(result.stdout)


def show(label: str, run: dict[str, Any]) -> None:
    print(
        f"{label}: {run['nodes']:,} nodes, {run['steps']} steps, {run['seconds']:.1f} s "
        f"(Krylov {run['krylov_seconds']:.1f} s, set-up {run['setup_seconds']:.1f} s), "
        f"{run['newton_iterations'] / run['increments']:.2f} Newton iterations an increment, "
        f"{run['peak_bytes'] / run['nodes'] / 1000:.2f} kB a node"
    )


def meshes(out: Path, quick: bool) -> None:
    sizes = (10, 20, 30, 40) if quick else (40, 316, 640, 1000)
    runs = []
    for cells in sizes:
        runs.append(case("--cells", cells, "--tol", TOL))
        show("2D", runs[-1])
    show("3D", case("--cells", 6 if quick else 62, "--dimension", 3, "--tol", TOL))
    first, second = (runs[i]["newton_iterations"] / runs[i]["increments"] for i in (0, 2))
    print(f"Newton iterations, {sizes[2]}² over {sizes[0]}²: {second / first:.2f} (target ≤ 1.3)")
    ratio = runs[3]["seconds"] / runs[1]["seconds"]
    print(f"Time, {sizes[3]}² over {sizes[1]}²: {ratio:.1f} (target ≤ 13)")


def ranks(out: Path, quick: bool) -> None:
    words = ("--cells", 10 if quick else 316, "--tol", TOL)
    one, two = case(*words), case(*words, ranks=2)
    show("1 rank", one)
    show("2 ranks", two)
    print(f"Speed-up: {one['seconds'] / two['seconds']:.2f} (target ≥ 1.6)")
    print(
        f"A step takes {two['reductions'] / two['steps']:.0f} reductions in rislab, "
        f"and {two['linear_iterations'] / two['steps']:.0f} Krylov iterations"
    )


def output(out: Path, quick: bool) -> None:
    demo = HERE.parent / "demos" / "double_well.py"
    command = ["mpirun", "-n", 2, sys.executable, demo, "--out", out / "readme", "--overwrite"]
    subprocess.run([*map(str, command), *["--quick"] * quick], capture_output=True, check=True)
    summary = json.loads((out / "readme" / "summary.json").read_text())
    written, solved = summary["output_seconds"], summary["solve_seconds"]
    print(f"The README's run: {solved:.1f} s solving, {written:.2f} s of output")
    print(f"Output's share: {written / (written + solved):.1%} (target ≤ 15%)")


def memory(out: Path, quick: bool) -> None:
    run = case("--cells", 4 if quick else 40, "--tau", 1e-3 if quick else 1e-4)
    first, *_, last = (size / 1e6 for size in run["resident_bytes"])
    print(
        f"Memory over {run['steps']:,} steps: {first:.1f} MB at step 1000, {last:.1f} MB at the end"
    )
