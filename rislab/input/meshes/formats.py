"""Any mesh file, by its suffix."""

from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from rislab.errors import InputError
from rislab.input.meshes import by_meshio, exodus, vtk_files
from rislab.input.meshes.abaqus.deck import read_abaqus
from rislab.input.meshes.cleaning import CleanMesh, clean
from rislab.input.meshes.faults import reading
from rislab.input.meshes.med import read_med
from rislab.input.meshes.msh import is_gmsh, read_msh
from rislab.input.meshes.nastran.bulk import read_nastran
from rislab.input.meshes.raw_mesh import RawMesh
from rislab.input.meshes.xdmf import read_xdmf
from rislab.input.text import MESH_LIMIT, too_large, unreadable


def read_clean(path: Path, tags: Path | None = None, curved: bool = False) -> CleanMesh:
    raw = _read(path, tags)
    with reading(path, "a mesh"):
        return clean(raw, path, curved)


def _read(path: Path, tags: Path | None) -> RawMesh:
    if path.suffix.lower() in (".xdmf", ".xmf"):
        return read_xdmf(path, tags)
    if tags is not None:
        raise InputError("tags belongs to XDMF meshes. Other files hold their own: leave it out.")
    if is_gmsh(path):
        return read_msh(path)
    form, reader = _reader(path)
    _check_size(path)
    with reading(path, form):
        return reader(path)


def _reader(path: Path) -> tuple[str, Callable[[Path], RawMesh]]:
    suffix = path.suffix.lower()
    if suffix == ".inp":
        return "an Abaqus deck", read_abaqus
    if suffix in (".bdf", ".nas", ".fem", ".blk", ".bulk") or (
        suffix == ".dat" and _has_grids(path)
    ):
        return "Nastran's bulk data", read_nastran
    if suffix in (".med", ".mmed", ".rmed"):
        return "a MED mesh", read_med
    if exodus.is_exodus(path):
        return "an Exodus mesh", exodus.read_exodus
    if suffix in vtk_files.SUFFIXES and find_spec("vtkmodules"):
        return "a VTK mesh", _read_vtk
    if by_meshio.knows(path):
        return f"a {suffix} mesh", by_meshio.read_by_meshio
    if suffix in vtk_files.SUFFIXES:
        raise InputError(f"Only VTK reads {path}: pip install pyvista, or save one .vtu file.")
    raise InputError(
        f"{path} is not a mesh that rislab reads. Give a .msh, .xdmf, .inp, .med, .vtu, .bdf, "
        ".mesh or .exo file; from a .geo file, make one with gmsh -2 or gmsh -3."
    )


def _read_vtk(path: Path) -> RawMesh:
    """meshio writes some files that VTK does not read."""
    try:
        return vtk_files.read_vtk(path)
    except vtk_files.Complaint:
        with suppress(Exception):
            return by_meshio.read_by_meshio(path)
        raise


def _has_grids(path: Path) -> bool:
    """Nastran and Tecplot share a suffix."""
    _check_size(path)
    with reading(path, "a mesh"), path.open("rb") as file:
        return any(line.upper().startswith((b"GRID", b"BEGIN BULK")) for line in file)


def _check_size(path: Path) -> None:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise unreadable(path, error) from error
    if not path.is_file():
        raise InputError(f"{path} is not a plain file. Save the mesh in one.")
    if size > MESH_LIMIT:
        raise too_large(path, MESH_LIMIT)
