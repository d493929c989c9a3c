"""MED files, as Salome, Code_Aster and Gmsh write them. Each entity has a family of groups."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rislab.input.meshes.faults import Fault, listed
from rislab.input.meshes.groups import Group
from rislab.input.meshes.raw_mesh import Block, Elements, Indices, RawMesh, joined, partition
from rislab.input.text import decode

_TYPES = {
    "point": ("PO1",),
    "interval": ("SE2", "SE3", "SE4"),
    "triangle": ("TR3", "TR6", "TR7"),
    "quadrilateral": ("QU4", "QU8", "QU9"),
    "tetrahedron": ("TE4", "T10"),
    "hexahedron": ("HE8", "H20", "H27"),
    "prism": ("PE6", "P15", "P18"),
    "pyramid": ("PY5", "P13"),
}
_KINDS = {name: kind for kind, names in _TYPES.items() for name in names}
_HEXAHEDRON_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read_med(path: Path) -> RawMesh:
    import h5py

    if not h5py.is_hdf5(path):
        raise Fault("it is no HDF5 file")
    with h5py.File(path, "r") as file:
        if len(names := list(file.get("ENS_MAA", ()))) != 1:
            held = f"the meshes {listed(names)}" if names else "no mesh"
            raise Fault(f"it holds {held}", "Export one mesh into a file of its own")
        whole = mesh = file["ENS_MAA"][names[0]]
        if whole.attrs.get("TYP", 0) or whole.attrs.get("REP", 0):
            raise Fault("its mesh is a grid, or is not Cartesian", "Export an unstructured one")
        if "NOE" not in mesh:
            steps = [each for each in mesh.values() if "NOE" in each]
            if len(steps) != 1:
                raise Fault(f"its mesh has {len(steps)} states in time", "Export one of them")
            mesh = steps[0]
        raw = RawMesh.by_rows(_table(mesh["NOE"]["COO"]).astype(float))
        raw.written_numbers = raw.node_numbers + 1
        tables = dict(mesh.get("MAI", {}))
        raw.blocks += (_block(name, table) for name, table in tables.items())
        elements = Elements(list(raw.blocks))
        raw.blocks += elements.by_attributes(_fields(file, list(tables), elements))

        families = whole["FAS"] if "FAS" in whole else file.get("FAS", {}).get(names[0], {})
        sizes = (len(block.nodes) for block in elements.tables)
        tags = joined(map(_families, tables.values(), sizes))
        for name, rows in _groups(families.get("ELEME", {}), tags).items():
            raw.blocks += elements.in_groups(rows, Group.of_set(name))
        raw.node_sets = _groups(families.get("NOEUD", {}), _families(mesh["NOE"], len(raw.points)))
    return raw


def _table(data: Any) -> NDArray[Any]:
    """It is stored column by column."""
    return np.reshape(data[()], (-1, int(data.attrs["NBR"]))).T


def _block(name: str, table: Any) -> Block:
    if name not in _KINDS or "NOD" not in table:
        raise Fault(f"its cells of the type {name} are not supported", "Mesh without them")
    nodes = _table(table["NOD"]).astype(np.int64) - 1
    return Block(_KINDS[name], nodes[:, _HEXAHEDRON_27] if name == "H27" else nodes)


def _families(table: Any, count: int) -> Indices:
    return table["FAM"][()].astype(np.int64) if "FAM" in table else np.zeros(count, dtype=np.int64)


def _groups(families: Any, tags: Indices) -> dict[str, Indices]:
    members, groups = dict(partition(tags)), defaultdict(list)
    for family in families.values():
        rows = members.get(int(family.attrs["NUM"]))
        if rows is not None and "GRO" in family:
            names = np.asarray(family["GRO"]["NOM"][()]).tobytes()
            for start in range(0, len(names), 80):
                name = decode(names[start : start + 80].partition(b"\0")[0]).strip()
                groups[name].append(rows)
    return {name: joined(parts) for name, parts in groups.items()}


def _fields(file: Any, types: list[str], elements: Elements) -> dict[str, NDArray[Any]]:
    """Those that have one state in time, and a value on each cell."""
    found = {}
    for name, field in file.get("CHA", {}).items():
        for step in field.values() if len(field) == 1 else ():
            parts = [step.get(f"MAI.{each}/MED_NO_PROFILE_INTERNAL/CO") for each in types]
            if parts and None not in parts and sum(map(len, parts)) == len(elements):
                found[name] = np.concatenate([part[()] for part in parts])
    return found
