"""What the user wants in each frame, beside the unknowns."""

from collections.abc import Mapping
from typing import Any

import ufl

from rislab.errors import InputError
from rislab.fem.assembly import expressions
from rislab.fem.statement.points import PointProbe, ValueAt

_RESERVED = ("z", "active", "mode", "t")


def checked_outputs(outputs: Any, mesh: Any) -> dict[str, Any]:
    """Values at points, expressions and scalar forms, by name. Only the first are compiled yet."""
    if not isinstance(outputs, Mapping | None):
        raise InputError('outputs is not a mapping. Give it as {"name": expression}.')
    checked = {}
    for name, value in (outputs or {}).items():
        is_text = isinstance(name, str) and name.isprintable() and name == name.strip()
        if not (is_text and name) or name in _RESERVED:
            raise InputError(
                f"{name!r} cannot name an output. Give a printable name with no space at its ends, "
                f"and none of {', '.join(_RESERVED)}."
            )
        if isinstance(value, ValueAt):
            checked[name] = PointProbe(name, value, mesh)
            continue
        what = f"The output {name!r}"
        is_number = isinstance(value, ufl.Form) and not value.arguments()
        checked[name] = value if is_number else expressions.checked(value, what)
        expressions.check_mesh(checked[name], mesh, what)
    return checked
