"""A hysteresis loop: a plate with a hole, under a cyclic field h(t) from a table.

    0 ∈ ∂R(z') + D_z I(t, z),   z(0) = −1,   0 ≤ t ≤ 5
    I(t, z) = ∫ 0.01|∇z|² + (1 − z²)² − h(t) z dx,   R(v) = ∫ κ|v| dx

The boundary is free. The ring round the hole holds harder (κ = 4) than the plate (κ = 1), and at
each reversal the plate switches in a jump.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

from dolfinx import fem
from flags import IS_ROOT, parse, say
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import rislab
from rislab.fem import FormProblem, read_mesh

flags = parse("hysteresis", __doc__)
MESHES = Path(__file__).parents[1] / "meshes"

plate = read_mesh(MESHES / "plate_with_hole.msh")
z = fem.Function(fem.functionspace(plate.mesh, ("Lagrange", 1)))
z.x.array[:] = -1.0
t, h = fem.Constant(plate.mesh, 0.0), fem.Constant(plate.mesh, 0.0)
field = rislab.LoadHistory.read(MESHES / "cyclic_load.csv")

problem = FormProblem(
    (0.01 * inner(grad(z), grad(z)) + (1 - z**2) ** 2 - h * z) * dx,
    state=z,
    time=t,
    dissipation=rislab.L1(plate.by_region({"plate": 1.0, "ring": 4.0})),
    loads={h: field},
    probes={"field": field, "response": z * dx},
)
tol = 1e-2 if flags.quick else 1e-4
solution = rislab.solve(problem, 5.0, tol, out=flags.out, overwrite=flags.overwrite, progress=True)

if IS_ROOT:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(solution.probes["field"], solution.probes["response"], ".-", markersize=3)
    axes.set(xlabel="field h", ylabel="∫ z dx")
    figure.savefig(flags.out / "loop.png")
say(solution, *solution.jumps, f"The loop is {flags.out / 'loop.png'}")
