"""The paper's Algorithm 2 on its double well: each level keeps the grid points of all before it.

    0 ∈ ∂R(z') + D_z I(t, z),   z(0) = 0,   0 ≤ t ≤ 1
    I(t, z) = ∫ ½|∇z|² + 48(1 − z²)² + 200 t³ z dx,   R(v) = ∫ |v| dx

The paper's convergence theorem in function space needs such nested grids in s.
"""

from flags import IS_ROOT, parse, say
from matplotlib.figure import Figure

import rislab
from rislab.examples import double_well

flags = parse("nested_grids", __doc__)
tols = [1e-1, 1e-2] if flags.quick else [1e-1, 1e-2, 1e-3, 1e-4]
problem = double_well.problem(cells=10 if flags.quick else 40)
levels = rislab.solve_nested(problem, 1.0, tols, out=flags.out, overwrite=flags.overwrite)

if IS_ROOT:
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    axes = figure.subplots()
    axes.eventplot([level.s for level in levels], linelengths=0.8, linewidths=0.4)
    axes.set_yticks(range(len(tols)), [f"tol = {tol:g}" for tol in tols])
    axes.set_xlabel("arc length s")
    figure.savefig(flags.out / "grids.png")
say(*levels, f"The results are in {flags.out}")
