"""What the name of an element's type says of its shape, its nodes and its faces."""

import re
from typing import NamedTuple

from rislab.input.meshes.shapes import FACETS

_FLAT = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_SOLID = {
    4: "tetrahedron",
    10: "tetrahedron",
    5: "pyramid",
    6: "prism",
    15: "prism",
} | dict.fromkeys((8, 20, 27), "hexahedron")
_LINE = {2: "interval", 3: "interval"}
# The start of a name, up to its count of nodes. Letters after that choose only the formulation.
_FAMILIES = (
    (r"(?:D|DC|A|E|EM|F)?C3D|Q3D|COH3D|GK3D(?=[68])|SC|CSS", _SOLID, False),
    (r"CP[ES]G?|CG?AX|(?:D|DC|A|EM)C(?:2D|AX)|COH(?:2D|AX)|GK(?:P[ES]|AX)", _FLAT, False),
    (r"D?S|M3D|STRI", _FLAT, True),
    (r"T[23]D|(?:D|DC|A)C1D", _LINE, False),
)
# Beams and axisymmetric shells state their degree instead.
_BY_DEGREE = re.compile(r"(?:B[23]|PIPE[23]|ELBOW3|D?SAX|MG?AX)([123])[A-Z]*")
_IDLE = re.compile(r"MASS|ROTARYI|HEATCAP|DASHPOT|SFM|ASI|ACIN|DGAP|DRAG|D$")
_STIFF = re.compile(r"SPRING|CONN|DCOUP|GAP|JOINT|ITS|ITT|ISL|PSI|FRAME|CIN|R[23]D|RAX|RB[23]D")
_FACES = {"tetrahedron": (3, 0, 1, 2), "hexahedron": (4, 5, 0, 1, 2, 3)}  # among those of Exodus
_WHOLE = ("SPOS", "SNEG", "SP", "SN")


class ElementType(NamedTuple):
    kind: str
    width: int  # its count of nodes
    is_shell: bool = False

    @property
    def order(self) -> list[int]:
        """Of the nodes, that gives VTK's."""
        if (self.kind, self.width) == ("interval", 3):
            return [0, 2, 1]
        if self.width == 27:
            return [*range(20), 26, 24, 23, 25, 21, 22, 20]
        return list(range(self.width))

    def side(self, label: str) -> int | None:
        """The place among its `FACETS` of a surface's label. −1 means the element itself."""
        if label in _WHOLE:
            return -1
        found = re.fullmatch(r"(S|E|END)(\d)", label)
        if not found or self.kind not in FACETS:
            return None
        number = int(found[2])
        if self.is_shell and found[1] == "S":  # CalculiX counts a shell's two faces first
            return -1 if number <= 2 else self.side(f"E{number - 2}")
        sides = _FACES.get(self.kind, range(len(FACETS[self.kind][1])))
        is_fit = found[1] != "E" or self.kind not in _FACES
        return sides[number - 1] if is_fit and 1 <= number <= len(sides) else None


def element_type(name: str) -> ElementType | None:
    """None unless it is known to be a part of the body."""
    if is_idle(name) or is_stiff(name):
        return None
    if name == "STRI65":
        return ElementType("triangle", 6, True)
    if beam := _BY_DEGREE.fullmatch(name):
        return ElementType("interval", 3 if beam[1] == "2" else 2)
    for start, kinds, is_shell in _FAMILIES:
        found = re.fullmatch(rf"(?:{start})(\d+)(?:[A-Z]+5?)?", name)
        if found and int(found[1]) in kinds:
            return ElementType(kinds[int(found[1])], int(found[1]), is_shell)
    return None


def is_idle(name: str) -> bool:
    """Whether it adds nothing to a static problem, as a mass does not."""
    return _IDLE.match(name) is not None


def is_stiff(name: str) -> bool:
    """Whether it is no part of the body but acts on it, as a spring or a rigid tool does."""
    return _STIFF.match(name) is not None


def is_users(name: str) -> bool:
    return re.fullmatch(r"V?U\d+", name) is not None
