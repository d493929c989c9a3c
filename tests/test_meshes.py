"""Mesh files. tests/data/make_meshes.py describes the fixtures."""

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from fem_support import WORLD, greatest, integral, positions, state_and_time
from support import DATA, ROOT

import rislab
from rislab.fem import FormProblem, read_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
FORMATS = ["2.2-text", "2.2-binary", "4.1-text", "4.1-binary"]
CASES = ["plain", "two_groups", "second_order", "gaps", "off_plane", "quads", "parametric"]


def fixture(case, form="4.1-text"):
    return DATA / "meshes" / f"{case}-{form}.msh"


def write(path, content):
    if WORLD.rank == 0:
        path.write_bytes(content)
    WORLD.barrier()
    return path


def assert_rectangle(domain, steel="steel", foam="foam", left="left side"):
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    assert domain.mesh.geometry.dim == domain.mesh.topology.dim
    one_form = x * domain.dx(steel) + 10 * x * domain.dx(foam) + (100 + x) * domain.ds(left)
    assert integral(one_form) == pytest.approx(0.5 + 15 + 100)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("case", [*CASES, "tetrahedra", "hexahedra"])
def test_gmsh_files(case, form):
    domain = read_mesh(fixture(case, form))
    assert_rectangle(domain)
    np.testing.assert_array_equal(domain.cells(2), domain.cells("foam"))
    np.testing.assert_array_equal(domain.facets(3), domain.facets("left side"))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("case", ["no_groups", "save_all"])
def test_files_with_all_elements_and_unused_nodes(case, form):
    domain, plain = read_mesh(fixture(case, form)), read_mesh(fixture("plain"))
    for dimension in (0, 2):
        sizes = (each.mesh.topology.index_map(dimension).size_global for each in (domain, plain))
        assert len(set(sizes)) == 1
    assert integral(1 * domain.ds()) == pytest.approx(6)
    if case == "save_all" and form.startswith("4.1"):
        assert_rectangle(domain)
    else:
        with pytest.raises(rislab.InputError, match="no region 'steel'. Add physical groups"):
            domain.dx("steel")


@pytest.mark.parametrize("form", ["2.2-text", "4.1-text"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_windows_files(form, encoding, shared_path):
    text = fixture("plain", form).read_text().replace("foam", "Schäume").replace("\n", "\r\n")
    assert_rectangle(read_mesh(write(shared_path / "A.MSH", text.encode(encoding))), foam="Schäume")


@pytest.mark.parametrize("form", FORMATS)
def test_overlapping_groups_of_any_dimension(form):
    domain = read_mesh(fixture("two_groups", form))
    assert integral(1 * domain.dx("all", "steel")) == pytest.approx(2)
    assert integral(1 * domain.ds("outline") + 1 * domain.ds("left side")) == pytest.approx(7)
    z, _ = state_and_time(domain.mesh)
    x = positions(z)[0]
    for group, place in {"corner": 2, 7: 2, "seam": 1, "left side": 0}.items():
        assert greatest(abs(x[domain.dofs(z.function_space, group)] - place)) == pytest.approx(0)
    with pytest.raises(rislab.InputError, match="inside the mesh"):
        domain.ds("seam")
    with pytest.raises(rislab.InputError, match=r"no boundary 'stray'. Choose from \['left side'"):
        domain.dofs(z.function_space, "stray")


def test_thresholds_and_energies_by_region():
    domain = read_mesh(fixture("plain"))
    z, t = state_and_time(domain.mesh)
    # The threshold takes up exactly the extra load on the foam, so z = 3t − 1 at t = 1.
    energy = (z**2 / 2 - 3 * t * z) * ufl.dx - 4 * t * z * domain.dx("foam")
    threshold = domain.by_region({"foam": 5.0}, default=1.0)
    rislab.solve(FormProblem(energy, z, t, rislab.L1(up=threshold, down=0.0)), 1.0, 1e-4)
    assert greatest(abs(z.x.array - 2)) < 1e-6
    with pytest.raises(rislab.InputError, match="Some cells are in none"):
        domain.by_region({"foam": 5.0})


@pytest.mark.parametrize("case", ["plain", "quads", "hexahedra"])
def test_xdmf_from_dolfinx(case, shared_path):
    source, path = read_mesh(fixture(case)), shared_path / "mesh.xdmf"
    mesh, dimension = source.mesh, source.mesh.topology.dim
    with dolfinx.io.XDMFFile(WORLD, path, "w") as file:
        file.write_mesh(mesh)
        cells = np.arange(len(source.cells(1, 2)), dtype=np.int32)
        numbers = np.where(np.isin(cells, source.cells(1)), 1, 2).astype(np.int32)
        regions = dolfinx.mesh.meshtags(mesh, dimension, cells, numbers)
        left = dolfinx.mesh.meshtags(mesh, dimension - 1, source.facets(3), 3)
        regions.name, left.name = "regions", "left side"
        file.write_meshtags(regions, mesh.geometry)
        file.write_meshtags(left, mesh.geometry)
        file.write_information("foam", f"2 {dimension}")
    WORLD.barrier()
    assert_rectangle(read_mesh(path), steel=1)


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_xdmf_from_meshio(data_format, shared_path):
    if WORLD.rank == 0:
        source = meshio.read(fixture("second_order", "2.2-text"))
        meshio.write(shared_path / "all.xdmf", source, data_format=data_format)
        for name, kind in {"cells": "triangle6", "facets": "line3"}.items():
            tags = {"tags": [source.get_cell_data("gmsh:physical", kind)]}
            part = meshio.Mesh(source.points, {kind: source.get_cells_type(kind)}, cell_data=tags)
            meshio.write(shared_path / f"{name}.xdmf", part, data_format=data_format)
    WORLD.barrier()
    assert_rectangle(read_mesh(shared_path / "all.xdmf"), 1, 2, 3)
    assert_rectangle(
        read_mesh(shared_path / "cells.xdmf", tags=shared_path / "facets.xdmf"), 1, 2, 3
    )


def msh(points, *elements):
    nodes = [f"{i} {x} {y} 0" for i, (x, y) in enumerate(points, start=1)]
    rows = [f"{i} {kind} 2 1 1 {nodes}" for i, (kind, nodes) in enumerate(elements, start=1)]
    parts = {
        "MeshFormat": ["2.2 0 8"],
        "Nodes": [len(nodes), *nodes],
        "Elements": [len(rows), *rows],
    }
    return "".join(
        f"${name}\n" + "".join(f"{line}\n" for line in lines) + f"$End{name}\n"
        for name, lines in parts.items()
    ).encode()


def test_a_mesh_of_intervals(shared_path):
    content = msh([(x, 0) for x in range(5)], *((1, f"{i} {i + 1}") for i in range(1, 5)))
    domain = read_mesh(write(shared_path / "line.msh", content))
    assert domain.mesh.geometry.dim == 1
    assert integral(1 * domain.dx(1)) == pytest.approx(4)


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)]


@pytest.mark.parametrize(
    ("name", "content", "named"),
    [
        *(("a.msh", fixture("mixed", form).read_bytes(), "mixed cell types") for form in FORMATS),
        *(("a.msh", fixture("plain", form).read_bytes()[:-90], "ends inside") for form in FORMATS),
        ("a.msh", msh(SQUARE, (2, "1 2 3"), (2, "1 2 5")), r"degenerate.*\[1, 2, 5\]"),
        ("a.msh", msh(SQUARE, (2, "1 2 2")), "degenerate"),
        ("a.msh", msh(SQUARE, (3, "1 2 4 3")), "degenerate"),
        ("a.msh", msh(SQUARE, (4, "1 2 3 4")), "degenerate"),
        ("a.msh", msh(SQUARE, (2, "1 2 9")), "undefined node 9"),
        ("a.msh", msh(SQUARE), "no cells"),
        ("a.msh", msh(SQUARE).replace(b"2.2 0", b"4 0"), "version is 4"),
        ("a.msh", b"", "no .MeshFormat"),
        ("a.msh", b"3 1 1\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n1 2 1\n", "FreeFem.*savemesh"),
        ("a.msh", b'(0 "A grid")\n(2 2)\n(10 (0 1 3 0 2))\n', "ANSYS.*Abaqus"),
        ("a.geo", b"Point(1) = {0, 0, 0};", "gmsh -2"),
        ("a.xdmf", b"<Xdmf>", "as an XDMF mesh"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_raise_on_all_ranks(name, content, named, shared_path):
    with pytest.raises(rislab.InputError, match=named):
        read_mesh(write(shared_path / name, content))


@pytest.mark.parametrize(("form", "named"), [("2.2-text", "curved"), ("4.1-binary", "its surface")])
def test_a_mesh_of_the_outline_alone_warns(form, named):
    with pytest.warns(UserWarning, match=f"{named} .*physical group"):
        read_mesh(fixture("outline", form))


@pytest.mark.parametrize(
    ("counts", "entity", "named"),
    [("0 0 1 1", "1 0 0 0 1 1 1 0 0", "volume 1"), ("0 0 2 0", "2 1 0 0 2 1 0 0 0", "surface 2")],
)
def test_a_flat_mesh_with_a_part_left_out_warns(counts, entity, named, shared_path):
    sections = {
        "MeshFormat": "4.1 0 8",
        "Entities": f"{counts}\n1 0 0 0 1 1 0 1 5 0\n{entity}",
        "Nodes": "1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 0\n1 0 0\n0 1 0",
        "Elements": "1 1 1 1\n2 1 2 1\n1 1 2 3",
    }
    text = "".join(f"${name}\n{body}\n$End{name}\n" for name, body in sections.items())
    with pytest.warns(UserWarning, match=f"no elements in its {named}"):
        read_mesh(write(shared_path / "a.msh", text.encode()))


def xdmf(path, kind, cells, **attributes):
    if WORLD.rank == 0:
        data = {name: [np.array(values)] for name, values in attributes.items()}
        points = np.array(SQUARE[:4], dtype=float)
        meshio.write(path, meshio.Mesh(points, {kind: cells}, cell_data=data), data_format="XML")
    WORLD.barrier()
    return path


TRIANGLES = [[0, 1, 2], [0, 2, 3]]


def test_xdmf_groups_are_told_apart_by_attribute(shared_path):
    attributes = {"body": [1, 1], "material": [1, 2], "phase": [3, 2]}
    domain = read_mesh(xdmf(shared_path / "a.xdmf", "triangle", TRIANGLES, **attributes))
    for key, area in {"body": 1, "body=1": 1, "material=1": 0.5, 2: 0.5, 3: 0.5}.items():
        assert integral(1 * domain.dx(key)) == pytest.approx(area)
    with pytest.raises(rislab.InputError, match=r"1 means different .*'body=1', 'material=1'"):
        domain.by_region({1: 210.0}, default=70.0)


def test_xdmf_groups_are_told_apart_by_file(shared_path):
    cells = xdmf(shared_path / "cells.xdmf", "triangle", TRIANGLES, marker=[1, 2])
    facets = xdmf(shared_path / "facets.xdmf", "line", [[0, 1], [1, 2]], marker=[1, 7])
    domain = read_mesh(cells, tags=facets)
    assert integral(1 * domain.ds("marker")) == pytest.approx(2)
    assert integral(1 * domain.ds(1) + 10 * domain.dx(1)) == pytest.approx(6)

    domain = read_mesh(
        cells, tags=xdmf(shared_path / "b.xdmf", "triangle", TRIANGLES, marker=[1, 1])
    )
    assert integral(1 * domain.dx("b.xdmf:marker=1")) == pytest.approx(1)
    with pytest.raises(rislab.InputError, match="cells.xdmf:marker=1"):
        domain.dx(1)


def test_xdmf_tags_of_one_value_keep_their_names(shared_path):
    square = dolfinx.mesh.create_unit_square(WORLD, 2, 2)
    with dolfinx.io.XDMFFile(WORLD, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(square)
        square.topology.create_connectivity(1, 2)
        for name, y in {"bottom": 0, "top": 1}.items():
            facets = dolfinx.mesh.locate_entities_boundary(square, 1, lambda x, y=y: x[1] == y)
            tags = dolfinx.mesh.meshtags(square, 1, facets, 1)
            tags.name = name
            file.write_meshtags(tags, square.geometry)
    domain = read_mesh(shared_path / "a.xdmf")
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    assert integral((1 + y) * domain.ds("top")) == pytest.approx(2)
    with pytest.raises(rislab.InputError, match="'bottom=1', 'top=1'"):
        domain.facets(1)


@pytest.mark.parametrize(
    ("name", "region", "size"),
    [("plate_with_hole", "ring", np.pi * 0.0825), ("inclusion", "inclusion", np.pi * 0.036)],
)
def test_the_shipped_meshes(name, region, size):
    domain = read_mesh(ROOT / "meshes" / f"{name}.msh")
    assert integral(1 * domain.dx(region)) == pytest.approx(size, rel=0.05)
