"""What a damage field knows of its cracks that the energy alone does not tell."""

from contextlib import suppress
from typing import Any, NamedTuple

from ufl.corealg.traversal import unique_pre_traversal

_MARK, _CRACKED = "_scales_of_rislab", "_cracked_by_rislab"


class Scale(NamedTuple):
    ell: Any
    reach: Any = 0.0  # how far the damage ahead of a broken layer carries the crack's tip


def note(alpha: Any, density: Any, scale: Scale) -> None:
    with suppress(TypeError):  # an expression in the state has no room for it
        vars(alpha).setdefault(_MARK, {})[hash(density)] = scale


def note_cracks(alpha: Any, pieces: Any, nodes: Any) -> None:
    setattr(alpha, _CRACKED, (pieces, nodes))


def cracks_in(state: Any) -> tuple[Any, Any] | None:
    """The pieces of its initial cracks, and the nodes that they broke."""
    return getattr(state, _CRACKED, None)


def in_use(alpha: Any, energy: Any) -> list[Scale]:
    """Of the models of `alpha` that stand in the form `energy`."""
    noted = getattr(alpha, _MARK, {})
    integrands = (each.integrand() for each in energy.integrals()) if noted else ()
    parts = {hash(part) for each in integrands for part in unique_pre_traversal(each)}
    return [scale for key, scale in noted.items() if key in parts]
