"""A crack through a notched square, followed through its jump.

    I(t, α) = min over u of ∫ ((1 − α)² + 10⁻⁶) ψ(ε(u)) + (Gc / 2)(α² / ℓ + ℓ|∇α|²) dx
    R(α') = 0 for α' ≥ 0, and ∞ otherwise;   α ≤ 1

This is AT2 in plane strain, with E = 210 kN/mm², ν = 0.3, Gc = 0.0027 kN/mm and ℓ = 0.015 mm. The
bottom is fixed, and the top is pulled by t µm.
rislab/examples/notched_tension.py sets the problem up.
"""

from pathlib import Path

from flags import parse, solve_specimen

from rislab.examples import notched_tension

flags = parse("notched_tension", __doc__)
mesh = (
    Path(__file__).parents[1] / "meshes" / ("notched_coarse.msh" if flags.quick else "notched.msh")
)
solve_specimen(notched_tension.problem(mesh), notched_tension.settings, flags, "kN")
