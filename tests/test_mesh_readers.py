"""What each format's own rules say of cases that the random files do not draw, and the refusals."""

import time
import tracemalloc

from mpi4py import MPI

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import pyvista
from dolfinx import fem
from mesh_files.body import CUTS
from mesh_files.by_libraries import FULL_BRICK
from support import DATA

import rislab
from rislab.fem import read_mesh
from rislab.fem.meshes.refinement import refined
from rislab.input.meshes import by_meshio
from rislab.input.meshes.formats import read_clean
from rislab.output.mesh_report import measures, parts_of

pytestmark = pytest.mark.filterwarnings("error")
# Two unit squares side by side, with the nodes 1 to 3 below and 4 to 6 above.
NODES = "*Node\n" + "".join(f"{k + 1}, {k % 3}, {k // 3}\n" for k in range(6))
STRIP = NODES + "*Element, type=CPS4R, elset=body\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
RECTANGLE = np.array([(0, 0, 0), (3, 0, 0), (3, 1, 0), (0, 1, 0.0)])


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="a.inp"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return saved


def sizes(path):
    """Of the whole, under None, and of each group, under its dimension and its key."""
    mesh = read_clean(path)
    each = {k: measures(mesh.points, found.vertices, k) for k, found in mesh.entities.items()}
    groups = {
        (p.dimension, key): each[p.dimension][p.rows].sum()
        for p in parts_of(mesh)
        for key in p.keys
    }
    return {None: each[max(each)].sum()} | groups


def held(path, group, degree=1, **options):
    domain = read_mesh(path, MPI.COMM_SELF, **options)
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    places = space.tabulate_dof_coordinates()[domain.dofs(space, group), :2]
    return sorted(map(tuple, (places.round(9) + 0.0).tolist()))


def assembly(in_part="", outside="", placements=("",)):
    instances = (
        f"*Instance, name=Strip-{k}, part=Strip\n{lines}*End Instance\n"
        for k, lines in enumerate(placements, 1)
    )
    part = f"*Part, name=Strip\n{STRIP}{in_part}*End Part\n"
    return f"{part}*Assembly, name=All\n{''.join(instances)}{outside}*End Assembly\n"


# Abaqus


def test_a_set_of_nodes_holds_no_cell_of_its_namesake_unless_it_has_all_their_nodes(saved):
    sets = "*Nset, nset=a, instance=Strip-1\n1, 4\n*Elset, elset=a, instance=Strip-1\n1\n"
    assert held(saved(assembly(outside=sets)), "a", 2) == [(0, 0), (0, 0.5), (0, 1)]
    assert len(held(saved(assembly(outside=sets.replace("1, 4", "1, 2, 4, 5"))), "a", 2)) == 9


def test_a_part_and_the_assembly_have_their_own_names(saved):
    own, outer = "*Nset, nset=Set-1, generate\n1, 6\n", "*Nset, nset=Set-1\nStrip-1.3, Strip-1.6\n"
    path = saved(assembly(own, outer))
    assert held(path, "Set-1") == [(2, 0), (2, 1)]
    assert len(held(path, "Strip-1.Set-1")) == 6


def test_a_set_of_the_assembly_never_gives_way_to_that_of_a_part(saved):
    own = "*Nset, nset=Set-1, generate\n1, 6\n*Elset, elset=Set-1\n1, 2\n"
    with pytest.raises(rislab.InputError, match="no node of the body.*reference points"):
        held(saved(assembly(own, "*Node, nset=Set-1\n1, 5, 5\n")), "Set-1")
    side = "*Surface, name=Set-1\nStrip-1.1, S4\n"
    assert held(saved(assembly(own, side)), "Set-1") == [(0, 0), (0, 1)]


def test_unknowns_between_the_nodes_of_a_set_are_not_left_out_in_silence(saved):
    path = saved(STRIP + "*Nset, nset=seam\n2, 5\n*Nset, nset=pins\n1, 3\n")
    assert (held(path, "seam"), held(path, "pins", 2)) == ([(1, 0), (1, 1)], [(0, 0), (2, 0)])
    with pytest.warns(UserWarning, match="'seam' has neighbouring nodes"):
        held(path, "seam", 2)
    halves = "*Element, type=CPS3\n1, 1, 2, 5\n2, 1, 5, 4\n3, 2, 3, 5\n*Nset, nset=seam\n2, 5\n"
    coarse = read_mesh(saved(NODES + halves), MPI.COMM_SELF)
    finer, _ = refined(coarse, lambda centres, sizes: 0.5 + 0 * sizes, 1000)
    with pytest.warns(UserWarning, match="'seam' has neighbouring nodes"):
        finer.dofs(fem.functionspace(finer.mesh, ("Lagrange", 1)), "seam")


def test_a_joint_of_three_bars_is_no_inner_facet(saved):
    bars = "*Element, type=T2D2\n1, 1, 2\n2, 2, 3\n3, 2, 5\n*Nset, nset=joint\n2\n"
    with pytest.warns(UserWarning, match="curved mesh"):
        truss = read_mesh(saved(NODES + bars), MPI.COMM_SELF)
    with pytest.raises(rislab.InputError, match="More than two cells .*dP"):
        truss.dS("joint")


def test_several_instances_are_each_placed_and_have_their_own_sets(saved):
    turned = "5, 0, 0\n5, 0, 0, 5, 0, 1, 90\n"
    both = "*Nset, nset=ends\nStrip-1.tip, All.Strip-2.tip\n*Surface, name=tops, combine=union\n"
    in_part = "*Nset, nset=tip\n3\n*Surface, name=top\nbody, S3\n"
    path = saved(assembly(in_part, both + "Strip-1.top, Strip-2.top\n", ["", turned]))
    assert held(path, "ends") == [(2, 0), (5, 2)]
    found = sizes(path)
    assert [found[key] for key in (None, (2, "Strip-2.body"), (1, "tops"))] == pytest.approx(
        [4, 2, 4]
    )
    with pytest.raises(rislab.InputError, match="no region 'body'.*'Strip-1.body'"):
        read_mesh(path).dx("body")


@pytest.mark.parametrize(
    "text",
    [
        assembly(outside="*Node\n1, -0.5, -0.25\n*Element, type=MASS\n1, 1\n"),
        STRIP + "*User Element, type=U1, nodes=4\n1, 2\n*Element, type=U1\n11, 1, 2, 5, 4\n",
        STRIP + "*Node\n9, 5, 5\n*Nset, nset=a, generate\n1, 900000\n",
        STRIP + "*Solid Section, elset=body\n1.,\n *Elastic\n1., .3\n*Node Print, nset=x\nU\n",
        STRIP + 2 * "*Step\n*Include, input=PRINT.INP\n*End Step\n",
        STRIP.replace("CPS4R, elset=body", "CPS4R,"),
        "*Part, name=Unused\n*Node\n1, 0, 0\n2, 9, 9\n*Element, type=T2D2\n1, 1, 2\n*End Part\n"
        + assembly(),
    ],
    ids=["mass", "user layer", "gaps", "other cards", "included twice", "comma", "no instance"],
)
def test_what_leaves_the_body_as_it_is(text, saved):
    saved("*Node Print\nU\n", "print.inp")
    assert sizes(saved(text))[None] == pytest.approx(2)


@pytest.mark.parametrize(
    ("more", "note"),
    [
        ("*Element, type=SPRINGA\n9, 1, 6\n", r"springs.*\(1 SPRINGA\)"),
        ("*Element, type=R2D2\n9, 1, 2\n", r"rigid elements \(1 R2D2\)"),
        ("*Element, type=B21\n9, 1, 6\n", "1 elements of a lower dimension"),
        ("*User Element, type=U2, nodes=2\n*Element, type=U2\n9, 1, 6\n", r"user elements \(U2\)"),
        ("*Tie, name=a\nb, c\n", r"joins parts by \*Tie"),
        ("*Surface, name=a\nbody, INTERIOR\n", r"not read in full \(a\)"),
        ("*Nset, nset=a\n1, 77\n", r"not read in full \(a\)"),
    ],
)
def test_what_is_left_out_and_may_matter_gets_a_note(more, note, saved):
    with pytest.warns(UserWarning, match=note):
        read_mesh(saved(STRIP + more))


def test_user_elements_alone_are_refused(saved):
    with pytest.raises(rislab.InputError, match="user elements U1 .*such as CPE4"):
        read_mesh(saved("*User Element, type=U1, nodes=4\n" + STRIP.replace("CPS4R", "U1")))


def test_local_systems_and_cylindrical_nodes(saved):
    text = "*System\n1, 1, 0, 1, 2, 0\n*Node, system=C, nset=a\n1, 2, 0\n2, 2, 90\n*System\n"
    path = saved(text + "*Node\n3, 1, 1\n*Element, type=CPS3\n1, 3, 1, 2\n")
    assert held(path, "a") == [(-1, 1), (1, 3)]


def test_a_surface_without_faces_is_the_free_part_of_its_elements(saved):
    path = saved(STRIP + "*Surface, name=a\n1,\n*Nset, nset=b, elset=body\n")
    assert [sizes(path)[1, name] for name in "ab"] == pytest.approx([3, 6])


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(
    ("members", "places"),
    [
        ("1, 9, 3", [(0, 0), (0.5, 0.5), (1, 1)]),
        ("5", [(0.5, 0)]),
        ("1, 2, 3, 6", [(0, 0), (1, 0), (1, 0.5), (1, 1)]),
    ],
)
def test_a_set_holds_just_its_own_midside_nodes(members, places, curved, saved):
    points = "0,0 1,0 1,1 0,1 .5,0 1,.5 .5,1 0,.5 .5,.5".split()  # noqa: SIM905
    nodes = "".join(f"{k}, {each}\n" for k, each in enumerate(points, 1))
    cells = "*Element, type=CPS6\n1, 1, 2, 3, 5, 6, 9\n2, 1, 3, 4, 9, 7, 8\n"
    path = saved(f"*Node\n{nodes}{cells}*Nset, nset=a\n{members}\n")
    assert held(path, "a", 2, curved=curved) == places
    torn = saved(f"*Node\n{nodes}10, .5, .5\n{cells.replace('4, 9', '4, 10')}")
    with pytest.raises(rislab.InputError, match="share an edge but not its midside node"):
        read_mesh(torn, curved=True)


# Nastran

BULK = "".join(f"GRID,{k},,{x},{y},{z}\n" for k, (x, y, z) in enumerate(RECTANGLE, 1))
BULK += "CQUAD4,1,1,1,2,3,4\n"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (BULK.replace("GRID,2,,", "GRID,2,7,"), "line 2 .*system 7 is not defined"),
        (BULK.replace("GRID,2,,", "GRID,2,7,") + "CORD2R,7,7\n", "defined by itself"),
        (BULK + "CIHEX1,2,1,1,2\n", "CIHEX1 may shape the mesh"),
        (BULK + "=,*(1),=,*(1)\n", "replicated"),
        (BULK + "PSHELL,1\nGRID,5,=,1.\n", "replicated"),
        (BULK + "BEGIN SUPER=2\n", "further model"),
        (BULK + "CTRIA3,2,1,1,2,9\n", "element 2 has the undefined node 9"),
        (BULK + "CHEXA,2,1,1,2,3,4,1,2\n", "fewer than 8 nodes"),
        (BULK + "CHEXA,2,1,1,2,3,4,1,2,+A\n+B,3,4\n", "does not follow its card"),
        (BULK + "INCLUDE 'none.bdf'\n", "none.bdf is missing"),
        ("GRID 1 0 0. 0. 0.\n", "not in their columns"),
    ],
    ids=lambda value: value[:20],
)
def test_a_nastran_card_that_shapes_the_mesh_is_never_dropped(text, named, saved):
    with pytest.raises(rislab.InputError, match=named):
        read_mesh(saved(text, "a.bdf"))


def test_nastran_springs_get_a_note(saved):
    with pytest.warns(UserWarning, match=r"\(1 CELAS2 and 1 RBE2\)"):
        read_mesh(saved(BULK + "CELAS2,5,1.,1,1\nRBE2,6,1,123,2\nCBARAO,1\nCONTACT,1\n", "a.bdf"))


# Exodus, MED and VTK


def exodus(path, blocks, side):
    with netCDF4.Dataset(path, "w") as file:
        tables = {
            "coord": RECTANGLE.T,
            "elem_ss1": [1],
            "side_ss1": [side],
            "vals_elem_var1eb2": [0.5],
        }
        tables |= {f"connect{k}": cells for k, cells in enumerate(blocks.values(), 1)}
        for name, values in tables.items():
            axes = [file.createDimension(f"{name}{k}", n) for k, n in enumerate(np.shape(values))]
            file.createVariable(name, np.array(values).dtype, axes)[:] = values
        for k, name in enumerate(blocks, 1):
            file[f"connect{k}"].elem_type = name
    return path


def test_exodus_sides_beside_other_blocks_and_partial_results(tmp_path):
    blocks = {"QUAD4": [[1, 2, 3, 4]], "BAR2": [[3, 4]], "SPHERE": [[1]]}
    assert held(exodus(tmp_path / "a.e", blocks, 2), "side set 1") == [(3, 0), (3, 1)]
    assert sizes(exodus(tmp_path / "b.e", {"SHELL4": [[1, 2, 3, 4]]}, 2))[2, "side set 1"] == 3
    for more, side, named in [
        ({"TRI3": [[1, 2, 3]]}, 1, "mixed cell types"),
        ({}, 5, "the side 5"),
    ]:
        with pytest.raises(rislab.InputError, match=named):
            read_mesh(exodus(tmp_path / "c.e", blocks | more, side))
    with pytest.raises(rislab.InputError, match=r"piece d.e.2.1 is missing"):
        read_mesh(exodus(tmp_path / "d.e.2.0", blocks, 1))


def test_the_number_of_an_exodus_node_set(tmp_path):
    path = exodus(tmp_path / "a.e", {"QUAD4": [[1, 2, 3, 4]]}, 2)
    with netCDF4.Dataset(path, "a") as file:
        one = file.createDimension("one", 1)
        for k in (1, 2):
            file.createVariable(f"node_ns{k}", "i4", one)[:] = [k]
    assert held(path, 2) == [(3, 0)]
    with pytest.warns(UserWarning, match="give 'node set 1'"):
        assert held(path, 1) == [(3, 0), (3, 1)]


def test_med_families_without_groups_and_names_in_utf_8(tmp_path):
    data = {"cell_tags": [np.array([-1, -2])], "phase": [np.array([4, 7])]}
    source = meshio.Mesh(RECTANGLE, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data=data)
    source.cell_tags = {-1: ["xxxxxx"]}
    source.write(path := tmp_path / "a.med")
    with h5py.File(path, "r+") as file:
        file["FAS/mesh/ELEME"].create_group("bare").attrs["NUM"] = -2
        names = file[file.visit(lambda name: name if name.endswith("GRO/NOM") else None)]
        names[0] = np.frombuffer("béton".encode().ljust(80), np.int8)
    assert sizes(path) == pytest.approx({None: 3, (2, "béton"): 1.5, (2, 4): 1.5, (2, 7): 1.5})


@pytest.mark.parametrize("suffix", ["vti", "vtr", "vts", "vtk"])
def test_structured_grids(suffix, tmp_path):
    grid = pyvista.ImageData(dimensions=(3, 2, 4), spacing=(0.1, 20, 0.5), origin=(5e5, 0, 0))
    kinds = {"vtr": grid.cast_to_rectilinear_grid, "vts": grid.cast_to_structured_grid}
    kinds.get(suffix, grid.copy)().save(tmp_path / f"a.{suffix}")
    assert sizes(tmp_path / f"a.{suffix}")[None] == pytest.approx(6)


def test_a_lagrange_hexahedron_in_a_file_of_an_old_version(tmp_path):
    corners = np.array([list(map(int, each)) for each in CUTS["hexahedron"][0].split()])
    order = FULL_BRICK.replace("37 48", "48 37").split()
    points = [corners[[int(digit) - 1 for digit in each]].mean(axis=0) for each in order]
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(points, [("VTK_LAGRANGE_HEXAHEDRON", [range(27)])])
    )
    domain = read_mesh(tmp_path / "a.vtu", MPI.COMM_SELF, curved=True)
    assert fem.assemble_scalar(fem.form(1 * domain.dx())) == pytest.approx(1)


def test_pieces_are_joined_and_a_slit_is_not(tmp_path):
    def triangles(*cells):
        points = np.array([(x, y, 0.0) for cell in cells for x, y in cell])
        return pyvista.UnstructuredGrid({5: np.arange(len(points)).reshape(-1, 3)}, points)

    slit = triangles([(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)])
    pyvista.MultiBlock([slit, triangles([(1, 1 - 1e-16), (2, 1), (1, 2)])]).save(tmp_path / "a.vtm")
    assert len(read_clean(tmp_path / "a.vtm").points) == 8
    pyvista.MultiBlock([slit, triangles([(1, 0), (2, 0), (1, 1)])]).save(tmp_path / "b.vtm")
    with pytest.raises(rislab.InputError, match="pieces meet at a slit"):
        read_mesh(tmp_path / "b.vtm")


# The last line of defence


def test_a_file_that_meshio_reads_in_part_is_refused(saved):
    zone = "ZONE N=3, E=1, DATAPACKING=POINT, ZONETYPE=FETRIANGLE\n{0} 0\n{0} 1\n5 5\n1 2 3\n"
    text = 'VARIABLES = "X", "Y"\n' + zone.format(0)
    assert sizes(saved(text, "a.dat"))[None] == pytest.approx(2.5)
    with pytest.raises(rislab.InputError, match="states 2 cells, and meshio finds only 1"):
        read_mesh(saved(text + zone.format(9), "a.dat"))


def test_what_meshio_does_not_know_of_a_format(saved):
    obj = "v 0 0 0\nv 1 0 0\nv 1 1 0\nvn 0 0 1\nvt 0 0\nf 1/1/1 2/1/1 3/1/1\n"
    assert sizes(saved(obj, "a.obj"))[None] == 0.5
    with pytest.raises(rislab.InputError, match="cells are of a higher order"):
        read_mesh(saved("MeshVersionFormatted 2\nTrianglesP2\n0\n", "a.mesh"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", sorted(by_meshio._COUNTS.keys() - {".f3grid", ".su2"}))
def test_whole_files_pass_their_own_counts(suffix, tmp_path):
    path = tmp_path / f"a{suffix}"
    source = meshio.Mesh(RECTANGLE, [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))])
    meshio.write(path, source)
    assert by_meshio._COUNTS[suffix](path.read_bytes()) == 2
    assert len(by_meshio.read_by_meshio(path).blocks[0].nodes) == 2


@pytest.mark.parametrize(
    "suffix", ["msh", "xdmf", "inp", "bdf", "med", "exo", "vtu", "vtk", "mesh"]
)
@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"", "it is empty"),
        (b"version https://git-lfs.example/spec\noid sha256:0\n", "Git LFS. Run git lfs pull"),
        (b"\n<!DOCTYPE html><html>", "web page"),
        (b"\x1f\x8b\x08\0\0", "compressed with gzip"),
        (b"CDF\x01 and no more", "content is that of a .exo file|cut short"),
        (b"Some words\n", "as [^:]*: it"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_each_refusal_has_a_cause(suffix, content, named, saved, capfd):
    with pytest.raises(rislab.InputError, match=named):
        read_mesh(saved(content, f"a.{suffix}"))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "med", "mesh", "exo"])
def test_a_file_that_is_cut_short_is_refused(suffix, saved, tmp_path):
    source = meshio.read(DATA / "meshes" / "tetrahedra.mesh")
    meshio.write(tmp_path / f"whole.{suffix}", meshio.Mesh(source.points, source.cells[-1:]))
    content = (tmp_path / f"whole.{suffix}").read_bytes()
    for share in (0.3, 0.6, 0.9):
        with pytest.raises(rislab.InputError, match="cut short"):
            read_mesh(saved(content[: int(share * len(content))], f"a.{suffix}"))


# Cost


def grains(count):
    """A row of grains of 10 cells, each with a card of its own, two sets and a surface."""
    lines = ["*Node", *(f"{k + 1}, {k // 2}, {k % 2}" for k in range(20 * count + 2))]
    for g in range(count):
        lines.append(f"*Element, type=CPE4, elset=g{g}")
        lines += (
            f"{k + 1}, {2 * k + 1}, {2 * k + 3}, {2 * k + 4}, {2 * k + 2}"
            for k in range(10 * g, 10 * g + 10)
        )
        lines += f"*Nset, nset=g{g}, elset=g{g}", f"*Surface, name=s{g}\ng{g}, S1"
        lines += f"*Elset, elset=all\ng{g}", f"*Surface, name=free{g}\ng{g}"
    return "\n".join(lines)


def read_grains(path, count):
    domain = read_mesh(path, MPI.COMM_SELF)
    return domain.by_region({f"g{g}": g for g in range(count)}).x.array.sum()


def test_memory_is_linear_in_sets_and_cards(saved):
    def peak(count):
        path = saved(grains(count))
        tracemalloc.start()
        try:
            assert read_grains(path, count) == 5 * count * (count - 1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    assert peak(200) / peak(20) < 13


@pytest.mark.exclusive
def test_time_is_linear_in_sets_and_cards(saved):
    def seconds(count):
        path, start = saved(grains(count)), time.process_time()
        read_grains(path, count)
        return time.process_time() - start

    seconds(2)
    assert seconds(4000) / seconds(400) < 20
