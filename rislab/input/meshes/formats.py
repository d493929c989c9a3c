"""Any mesh file, by its suffix. meshio reads all but those of Gmsh and XDMF."""

import io
import re
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from rislab.errors import InputError
from rislab.input.meshes.abaqus import read_abaqus
from rislab.input.meshes.exodus import read_exodus
from rislab.input.meshes.groups import Group
from rislab.input.meshes.msh import read_msh
from rislab.input.meshes.raw_mesh import (
    DIMENSIONS,
    MESHIO_KINDS,
    VERTEX_COUNTS,
    Block,
    Indices,
    RawMesh,
    grouping,
)
from rislab.input.meshes.xdmf import read_xdmf
from rislab.input.text import MESH_LIMIT, too_large, unreadable

_EXODUS = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")
_LEAST_SECONDS, _LEAST_RATE = 5, 50_000  # of the processor; in bytes a second


def is_gmsh(path: Path) -> bool:
    return path.suffix.lower() in (".msh", ".msh2", ".msh4")


def read_any(path: Path, tags: Path | None = None, curved: bool = False) -> RawMesh:
    suffix = path.suffix.lower()
    if suffix in (".xdmf", ".xmf"):
        return read_xdmf(path, tags)
    if tags is not None:
        raise InputError("tags belongs to XDMF meshes. Other files hold their own: leave it out.")
    if is_gmsh(path):
        return read_msh(path)
    if curved and suffix not in (".vtu", ".vtk", ".inp"):
        raise InputError(
            f"The nodes of curved cells have no known order in {path}. Save it as .msh, .xdmf, "
            ".vtu or .inp, or leave out curved."
        )

    import meshio

    known = [each for each in meshio.extension_to_filetypes if path.name.lower().endswith(each)]
    if not known and suffix not in _EXODUS:
        raise InputError(
            f"{path} is not a mesh that rislab reads. Give a .msh, .xdmf, .inp, .med, .vtu, .mesh "
            "or .exo file; from a .geo file, make one with gmsh -2 or gmsh -3."
        )
    _check_size(path)
    printed = io.StringIO()  # meshio prints its errors, and then exits
    try:
        with (
            redirect_stdout(printed),
            redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
        ):
            reader = {".inp": read_abaqus, **dict.fromkeys(_EXODUS, read_exodus)}.get(
                suffix, _read_in_time
            )
            return _raw(reader(path))
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # a damaged file can raise anything in meshio
        cause = printed.getvalue() if isinstance(error, SystemExit) else str(error)
        if isinstance(error, KeyError):
            cause = f"{cause} is not defined"
        raise InputError(
            f"Cannot read {path} as a mesh: {' '.join(cause.split())[:200] or 'it is damaged'}. "
            "Save it again, whole, or as a Gmsh file."
        ) from error


def _read_in_time(path: Path) -> Any:
    """Several of meshio's readers go on for ever at the end of a file that was cut short."""
    import meshio

    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        return meshio.read(path)

    def give_up(*_: object) -> None:
        raise TimeoutError("its reader does not come to an end")

    handler = signal.signal(signal.SIGVTALRM, give_up)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, _LEAST_SECONDS + path.stat().st_size / _LEAST_RATE)
        return meshio.read(path)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, signal.SIG_DFL if handler is None else handler)


def _check_size(path: Path) -> None:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise unreadable(path, error) from error
    if not path.is_file():
        raise InputError(f"{path} is not a plain file. Save the mesh in one.")
    if size > MESH_LIMIT:
        raise too_large(path, MESH_LIMIT)


def _raw(mesh: Any) -> RawMesh:
    points = np.array(mesh.points, dtype=float).reshape(len(mesh.points), -1)
    raw = RawMesh(np.arange(len(points)), points, [])
    cell_sets, raw.node_sets = _sets(mesh)
    data = {name: each for name, each in mesh.cell_data.items() if name != "cell_tags"}
    numberings = grouping({name: np.concatenate(each) for name, each in data.items()})
    ends = np.cumsum([0, *map(len, mesh.cells)])
    for k, block in enumerate(mesh.cells):
        kind, nodes = _kind(block.type), np.array(block.data, dtype=np.int64)
        if nodes.ndim != 2 or nodes.shape[1] < VERTEX_COUNTS[kind]:
            raise ValueError(f"its {kind} cells have too few nodes")
        raw.blocks.append(Block(kind, nodes, ()))
        for attribute, tags in numberings.items():
            own = tags[ends[k] : ends[k + 1]]
            for tag in np.unique(own).tolist():
                raw.blocks.append(Block(kind, nodes[own == tag], (Group(tag, attribute),)))
        for name, members in cell_sets.items():
            chosen = np.array([] if members[k] is None else members[k], dtype=np.int64)
            raw.blocks.append(Block(kind, nodes[chosen], (Group.of_set(name),)))
    return raw


def _kind(name: str) -> str:
    plain = re.sub(r"\d+$|^VTK_LAGRANGE_", "", name).lower()
    if plain not in MESHIO_KINDS and plain not in DIMENSIONS:
        raise ValueError(f"its cells of the type {name} are not supported")
    return MESHIO_KINDS.get(plain, plain)


def _sets(mesh: Any) -> tuple[dict[str, list[Any]], dict[str, Indices]]:
    """Of cells, block by block, and of nodes. In MED, each entity has a family of sets."""

    def families(names: dict[int, list[str]]) -> Iterator[tuple[str, list[int]]]:
        for name in dict.fromkeys(name for each in names.values() for name in each):
            yield name, [family for family, each in names.items() if name in each]

    cells = dict(mesh.cell_sets)
    nodes = {name: np.array(each, dtype=np.int64) for name, each in mesh.point_sets.items()}
    for name, tags in families(getattr(mesh, "cell_tags", {})):
        cells[name] = [np.flatnonzero(np.isin(each, tags)) for each in mesh.cell_data["cell_tags"]]
    for name, tags in families(getattr(mesh, "point_tags", {})):
        nodes[name] = np.flatnonzero(np.isin(mesh.point_data["point_tags"], tags))
    return cells, nodes
