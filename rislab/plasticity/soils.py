"""Yield surfaces with friction. Tension is positive, and angles are in degrees."""

import math
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem

from rislab.errors import InputError
from rislab.fem import Yield
from rislab.fem.assembly.unknowns import scalar_element
from rislab.fem.pointwise.values import AtNodes
from rislab.fracture import check_material
from rislab.material import Material
from rislab.plasticity.bodies import Body
from rislab.tensors import Expression


def mohr_coulomb(
    u: Expression,
    p: fem.Function,
    *,
    E: Expression,
    nu: Expression,
    cohesion: Expression,
    friction_angle: Expression,
    plane: str = "strain",
    imposed_strain: Expression | None = None,
) -> Material[Yield]:
    """Perfect plasticity with associated flow, for a dilatant `p`."""
    body = Body(u, p, E, nu, plane, imposed_strain)
    _check(body, "mohr_coulomb", cohesion, friction_angle)
    sin, cos = _sine_and_cosine(friction_angle)
    strength = body.weight * 2 * cohesion * cos
    surface = Yield(lambda s: (1 + sin) * s[0] - (1 - sin) * s[2] - strength, principal=True)
    return Material((body.weight * body.energy, surface))._giving(body.results)


def drucker_prager(
    u: Expression,
    p: fem.Function,
    *,
    E: Expression,
    nu: Expression,
    cohesion: Expression,
    friction_angle: Expression,
    dilatancy_angle: Expression | None = None,
    plane: str = "strain",
    imposed_strain: Expression | None = None,
) -> Material[Yield]:
    """The cone round Mohr–Coulomb's pyramid, with its strength in triaxial compression.

    It flows as the cone of the `dilatancy_angle` would. By default that is the friction angle.
    """
    body = Body(u, p, E, nu, plane, imposed_strain)
    _check(body, "drucker_prager", cohesion, friction_angle)
    sin, cos = _sine_and_cosine(friction_angle)
    friction, strength = 6 * sin / (3 - sin), body.weight * 6 * cohesion * cos / (3 - sin)

    def cone(force: Expression, slope: Expression) -> Expression:
        *deviator, spherical = force
        return ufl.sqrt(1.5 * sum(each**2 for each in deviator)) + slope * spherical / math.sqrt(3)

    if dilatancy_angle is None:
        surface = Yield(lambda force: cone(force, friction) - strength)
        return Material((body.weight * body.energy, surface))._giving(body.results)

    if _least(p, dilatancy_angle) < 0 or _least(p, friction_angle - dilatancy_angle) < 0:
        raise InputError(
            "dilatancy_angle is out of range. Give degrees from 0 up to the friction angle."
        )
    # The set is the flatter cone through the yield surface at the present pressure, and is cut
    # off at the apex.
    sin = _sine_and_cosine(dilatancy_angle)[0]
    dilatancy, mean = 6 * sin / (3 - sin), body.weight * ufl.tr(body.stress) / 3
    apex = strength / ufl.max_value(friction, math.ulp(1))
    reach = strength - (friction - dilatancy) * ufl.min_value(mean, apex)

    def flatter(force: Expression) -> Expression:
        return ufl.max_value(
            cone(force, dilatancy) - reach, force[len(p) - 1] / math.sqrt(3) - apex
        )

    return Material((body.weight * body.energy, Yield(flatter)))._giving(body.results)


def _sine_and_cosine(degrees: Expression) -> tuple[Expression, Expression]:
    return ufl.sin(math.pi / 180 * degrees), ufl.cos(math.pi / 180 * degrees)


def _check(body: Body, model: str, cohesion: Expression, friction_angle: Expression) -> None:
    check_material(body.nu, E=body.E)
    body.needs_trace(model)
    if not _least(body.p, cohesion) >= 0:
        raise InputError("cohesion is negative or NaN. Give a value of 0 or more everywhere.")
    if not (_least(body.p, friction_angle) >= 0 and _least(body.p, 90 - friction_angle) > 0):
        raise InputError("friction_angle is out of range. Give degrees from 0 to below 90.")


def _least(p: fem.Function, parameter: Expression) -> float:
    """At the points of the state, as it stands now."""
    if isinstance(parameter, Real):
        return float(parameter)
    mesh = p.function_space.mesh
    scalar = ufl.as_ufl(parameter)
    values = AtNodes([scalar], fem.functionspace(mesh, scalar_element(p)), "A parameter").read()
    return float(np.min(mesh.comm.allgather(values.min(initial=np.inf))))
