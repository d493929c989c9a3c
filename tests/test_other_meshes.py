"""Mesh files other than Gmsh's and XDMF. All cover the rectangle of tests/data/make_meshes.py."""

import meshio
import netCDF4
import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import WORLD, integral
from support import DATA
from test_meshes import assert_rectangle, fixture, write

import rislab
from rislab.fem import read_mesh
from rislab.input.text import MESH_LIMIT

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.mark.parametrize("case", ["plain", "tetrahedra"])
@pytest.mark.parametrize(
    ("suffix", "groups"),
    [("inp", ("steel", "foam", "left_side")), ("med", ()), ("mesh", (1, 2, 3))],
)
def test_what_gmsh_writes_for_other_programs(case, suffix, groups):
    assert_rectangle(read_mesh(DATA / "meshes" / f"{case}.{suffix}"), *groups)


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
@pytest.mark.parametrize("case", ["second_order", "hexahedra"])
def test_vtk_files(case, suffix, shared_path):
    if WORLD.rank == 0:
        source = meshio.read(fixture(case, "2.2-text"))
        tags = {"material": source.cell_data["gmsh:physical"]}
        meshio.write(
            shared_path / f"a.{suffix}", meshio.Mesh(source.points, source.cells, cell_data=tags)
        )
    assert_rectangle(read_mesh(shared_path / f"a.{suffix}", curved=True), "material=1", 2, 3)


DECK = """*Heading
 A deck as preprocessors and people write it
*Part, name=Plate
*Node, nset=Bottom
 10, 0., 0.
** a remark among the data
 20, 1., 0.
 30, 2.
*Include, input=top.inp
*Element, type=CPE4R
 7, 20, 30, 60, 50
*Element, type=CAX4, elset=steel
 5, 10, 20, 50, 40
*Elset, elset=foam, generate
 7, 7, 1
*Elset, elset=Both
 STEEL, foam
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Nset, nset="left side", instance=Plate-1
 10,
*Nset, nset="left side"
 Plate-1.40
*Nset, nset=held
 "left side", 60
*End Assembly
*Node Output
 U,
"""
TOP = b"*NODE\n40, 0, 1\n50, 1, 1\n60, 2, 1\n"


def test_an_abaqus_deck(shared_path):
    write(shared_path / "top.inp", TOP)
    domain = read_mesh(write(shared_path / "a.INP", DECK.replace("\n", "\r\n").encode("cp1252")))
    assert_rectangle(domain)
    assert integral(1 * domain.dx("Both") + 10 * domain.ds("Bottom")) == pytest.approx(22)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2))
    held = np.concatenate(
        WORLD.allgather(space.tabulate_dof_coordinates()[domain.dofs(space, "held")])
    )
    assert np.unique(held.round(9)[:, :2], axis=0).tolist() == [[0, 0], [0, 0.5], [0, 1], [2, 1]]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("*End Instance", "5.\n6.\n*End Instance", "other data than one shift"),
        ("*End Part", "*NGEN\n10, 30\n*End Part", "line 18 .* made or moved by a rule"),
        ("*Node Output", "*Imperfection, file=modes", "made or moved by a rule"),
        ("nset=Bottom", "system=S", "neither rectangular nor cylindrical"),
        (" 20, 1., 0.", " 20, <width>, 0.", "line 7 .*'<width>' is no number"),
        ("60, 50", "60, 51", "element 7 has the undefined node 51"),
        ("60, 50", "60", "element 7 has fewer than the 4 nodes"),
        ("CPE4R", "CPE3", "element 7 has more than the 3 nodes"),
        ("part=Plate", "part=Plait", "part Plait is not defined"),
        ("*End Assembly", "*Surface, name=a\nPlate-1.7, S5\n*End Assembly", "has no face S5"),
        ("*End Part", "*End Part\n*Part, name=Other", "PART cards"),
        ("top.inp", "a.inp", "includes a.inp more than once"),
        ("top.inp", "none.inp", "Cannot read .*none.inp"),
        ("CPE4R", "U7", "U7"),
        ("STEEL, foam", "wood", "'WOOD' is not defined"),
        (" 7, 7, 1", "1, 999999999999", "larger than the mesh"),
    ],
)
def test_a_deck_that_would_be_misread_is_refused(old, new, named, shared_path):
    write(shared_path / "top.inp", TOP)
    with pytest.raises(rislab.InputError, match=named):
        read_mesh(write(shared_path / "a.inp", DECK.replace(old, new).encode()))


def test_the_unknowns_of_a_pair_of_spaces_make_a_condition():
    domain = read_mesh(DATA / "meshes" / "plain.inp")
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    u, one = fem.Function(space), fem.Function(space.sub(1).collapse()[0])
    one.x.array[:] = 1
    dofs = domain.dofs((space.sub(1), one.function_space), "left_side")
    fem.dirichletbc(one, dofs, space.sub(1)).set(u.x.array)
    assert integral((10 * u[0] + u[1]) * domain.ds("left_side")) == pytest.approx(1)


def write_exodus(path):
    """Two hexahedra in two blocks, of which one has no name."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:

        def add(name, values, kind="i4"):
            values = np.array(values, dtype=kind)
            sizes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for size, count in zip(sizes, values.shape, strict=True):
                file.createDimension(size, count)
            file.createVariable(name, kind, sizes)[:] = values

        file.createDimension("num_nodes", 12)
        add("coord", np.mgrid[:3, :2, :2].reshape(3, -1), "f8")
        for block in (1, 2):
            add(f"connect{block}", [np.array([1, 5, 7, 3, 2, 6, 8, 4]) + 4 * (block - 1)])
            file[f"connect{block}"].elem_type = "HEX8"
        for prefix, named in {
            "eb": {10: "steel", 20: ""},
            "ss": {3: "left side"},
            "ns": {4: "end"},
        }.items():
            add(f"{prefix}_prop1", list(named))
            add(f"{prefix}_names", [list(name.ljust(33, "\0")) for name in named.values()], "S1")
        add("elem_ss1", [1])
        add("side_ss1", [4])
        add("node_ns1", [9, 10, 11, 12])


def test_exodus(shared_path):
    if WORLD.rank == 0:
        write_exodus(shared_path / "a.exo")
    domain = read_mesh(shared_path / "a.exo")
    assert_rectangle(domain, foam="block 20")
    assert_rectangle(domain, 10, 20, 3)
    assert integral(ufl.SpatialCoordinate(domain.mesh)[0] * domain.ds("end")) == pytest.approx(2)


@pytest.mark.parametrize("suffix", ["inp", "med", "mesh", "vtu", "exo", "stl"])
def test_damaged_huge_and_endless_files_are_refused(suffix, shared_path):
    path = write(shared_path / f"a.{suffix}", b"*NODE\n1, x\n")
    with pytest.raises(rislab.InputError, match=f"a.{suffix}"):
        read_mesh(path)
    if WORLD.rank == 0:
        with path.open("wb") as file:
            file.truncate(MESH_LIMIT + 1)
        for each in (suffix, "msh"):
            (shared_path / f"endless.{each}").symlink_to("/dev/zero")
    for name in (path.name, f"endless.{suffix}", "endless.msh"):
        with pytest.raises(rislab.InputError, match="more than .* MB|not a plain file"):
            read_mesh(shared_path / name)


@pytest.mark.long
def test_a_cut_file_on_which_meshio_hangs(shared_path):
    with pytest.raises(rislab.InputError, match="does not come to an end"):
        read_mesh(write(shared_path / "a.off", b"OFF\n# cut here\n"))
