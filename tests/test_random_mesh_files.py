"""Random meshes with groups, written in each format and spelling, and read back."""

import os
import random
import shutil

from mpi4py import MPI

import pytest
from mesh_files import abaqus, by_libraries, exodus, nastran
from mesh_files.body import assert_is, draw
from support import execute

import rislab
from rislab.fem import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WRITERS = {
    "Abaqus": abaqus.write,
    "Nastran": nastran.write,
    "Exodus": exodus.write,
    "VTK": by_libraries.by_vtk,
    "VTK's blocks": by_libraries.by_vtk_in_blocks,
    "VTK's Exodus": by_libraries.by_vtk_as_exodus,
    "meshio": by_libraries.by_meshio,
    "DOLFINx": by_libraries.by_dolfinx,
}


def cases(seeds, folder):
    for seed in seeds:
        (folder / str(seed)).mkdir()
        chance = random.Random(seed)
        yield draw(chance), folder / str(seed), chance


def check(body, path, keys):
    print(path)  # for a failure
    assert_is(read_mesh(path, MPI.COMM_SELF), body, keys)
    try:
        curved = read_mesh(path, MPI.COMM_SELF, curved=True)
    except rislab.InputError as error:
        assert "complete second-order" in str(error) or path.suffix == ".mesh"
    else:
        assert_is(curved, body, keys)


@pytest.mark.parametrize(
    "seeds", [range(15), pytest.param(range(15, 150), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.parametrize("writer", WRITERS)
def test_a_mesh_is_read_as_it_was_written(writer, seeds, tmp_path):
    takes_a_process = writer in ("VTK", "VTK's blocks", "meshio", "DOLFINx")
    for body, folder, chance in cases(seeds[:: 5 if takes_a_process else 1], tmp_path):
        check(body, *WRITERS[writer](body, folder, chance))


@pytest.mark.exclusive
def test_what_gmsh_writes_in_each_format(tmp_path):
    if not shutil.which("gmsh", path="/usr/bin") and "CI" not in os.environ:
        pytest.skip("Gmsh is not installed")
    files = [(case[0], *by_libraries.for_gmsh(*case)) for case in cases(range(100), tmp_path)]
    (tmp_path / "all.geo").write_text("\n".join(commands for *_, commands in files) + "\n")
    execute("/usr/bin/gmsh", "-v", "1", "-parse_and_exit", tmp_path / "all.geo")
    for body, path, keys, _ in files:
        check(body, path, keys)
