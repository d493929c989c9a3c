"""rislab against alternate minimisation on the notched specimens."""

from pathlib import Path
from typing import Any

import alternate_minimisation
import numpy as np
import release
from scaling import case
from scipy.spatial.distance import directed_hausdorff

from rislab.examples._slit import slit_square
from rislab.examples.notched_tension import default_mesh
from rislab.fem import Domain, read_mesh
from rislab.system.constants import DEFAULT_RTOL


def peak(displacement: Any, force: Any) -> str:
    top = np.argmax(force)
    broken = displacement[top + np.argmax(np.less(force[top:], force[top] * 0.6))]
    return f"peak {force[top]:.5f} at {displacement[top]:.7f} mm, broken at {broken:.7f} mm"


def ours(
    name: str, cells: int | None, *words: object, rtol: float = DEFAULT_RTOL, ranks: int = 1
) -> dict:
    size = ("--cells", cells) if cells else ()
    run = case(name, *size, "--rtol", rtol, *words, ranks=ranks, script="specimen.py")
    counts = ("newton_iterations", "patch_iterations", "linear_iterations", "factorisations")
    print(
        f"rislab, rtol {rtol:g}, {ranks} rank(s): {run['seconds']:.1f} s, {run['steps']} steps, "
        f"{peak(run['displacement'], run['force'])}\n  a step: "
        + ", ".join(f"{run[each] / run['steps']:.2f} {each}" for each in counts)
    )
    return run


def theirs(domain: Domain, load_step: float, seconds: float, shear: bool = False) -> float:
    """Returns its time."""
    run = alternate_minimisation.notched(domain, load_step, shear)
    print(
        f"Over-relaxed alternate minimisation, steps of {load_step:g} mm: "
        f"{run.solve_seconds:.1f} s, {run.iterations.sum()} iterations, "
        f"{peak(run.loads, run.probe)}\n"
        f"  rislab is {run.solve_seconds / seconds:.2f} times as fast"
    )
    return run.solve_seconds


def following(name: str, cells: int, cell_size: float, uniform: dict) -> float:
    """Compare a run whose mesh follows the crack with one on a uniform mesh. Returns its time."""
    run = ours(name, cells, "--cell-size", cell_size)
    first, second = (np.reshape(each["crack"], (-1, 3)) for each in (run, uniform))
    apart = max(directed_hausdorff(first, second)[0], directed_hausdorff(second, first)[0])
    print(
        f"  Adaptive: {run['nodes']:,} nodes against {uniform['nodes']:,}, "
        f"{uniform['seconds'] / run['seconds']:.1f} times as fast, "
        f"peak {max(run['force']) / max(uniform['force']) - 1:+.2%}, paths {apart:.3g} mm apart; "
        f"{run['refinements']} changes of mesh take {run['refining_seconds'] / run['seconds']:.0%}"
    )
    return run["seconds"]


def compare(out: Path, quick: bool) -> None:
    cells = 20 if quick else None
    domain = slit_square(cells) if cells else read_mesh(default_mesh())
    for _ in range(1 if quick else 3):  # in turn, since a machine's speed drifts
        seconds = ours("notched_tension", cells)["seconds"]
        theirs(domain, 1e-3 if quick else 1e-4, seconds)
    release.against("notched_tension", f"cells={cells}", "7.0", seconds)


def large(out: Path, quick: bool) -> None:
    cells = 20 if quick else 250
    one, two = (ours("notched_tension", cells, ranks=ranks) for ranks in (1, 2))
    print(f"Two ranks are {one['seconds'] / two['seconds']:.2f} times as fast.")
    seconds = following("notched_tension", 16, 1 / cells, one)
    baseline = theirs(slit_square(cells), 1e-3 if quick else 1e-4, one["seconds"])
    print(f"The adaptive run is {baseline / seconds:.1f} times as fast as that.")
    release.against("notched_tension", f"cells={cells}", "7.0", one["seconds"])


def adaptive(out: Path, quick: bool) -> None:
    """`large` has the specimen in tension."""
    shear, panel = (24, 32) if quick else (64, 64)
    following("notched_shear", 16, 1 / shear, ours("notched_shear", shear))
    following("l_panel", 16, 500 / panel, ours("l_panel", panel))


def twisting(out: Path, quick: bool) -> None:
    """In 3D, from 4 cells a side, until it has broken."""
    size = 0.4 if quick else 0.05
    run = ours("twisting_crack", 2 if quick else 4, "--cell-size", size, rtol=1e-2)
    print(
        f"{run['nodes']:,} nodes, and {run['force'][-1] / max(run['force']):.1%} of the peak left"
    )


def shear(out: Path, quick: bool) -> None:
    cells = 12 if quick else 80
    seconds = ours("notched_shear", cells)["seconds"]
    theirs(slit_square(cells), 1e-3 if quick else 1e-4, seconds, shear=True)
    release.against("notched_shear", f"cells={cells}", "15.0", seconds)
