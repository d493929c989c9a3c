"""How accurate the default settings are."""

from pathlib import Path

import rislab
from rislab.examples import notched_tension
from rislab.fem import read_mesh

ROOT = Path(__file__).parents[1]


def _mesh(quick: bool) -> Path:
    return ROOT / "meshes" / ("notched_coarse.msh" if quick else "notched.msh")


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
