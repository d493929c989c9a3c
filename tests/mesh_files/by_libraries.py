"""Files that VTK, meshio, DOLFINx and Gmsh write."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pyvista
from vtkmodules import vtkIOExodus, vtkIOLegacy, vtkIOParallelXML, vtkIOXML
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece

from rislab.fem import read_mesh

from .body import FACET_KINDS

BRICK = "1 2 3 4 5 6 7 8 12 23 34 41 56 67 78 85 15 26 37 48"
FULL_BRICK = f"{BRICK} 1485 2376 1265 3487 1234 5678 12345678"
VTK_TYPES = {
    "point": {1: "1"},
    "interval": {3: "1 2", 21: "1 2 12", 68: "1 2 12"},
    "triangle": {5: "1 2 3", 7: "1 2 3", 22: "1 2 3 12 23 31", 69: "1 2 3 12 23 31"},
    "quadrilateral": {
        **{9: "1 2 3 4", 23: "1 2 3 4 12 23 34 41"},
        **dict.fromkeys((28, 70), "1 2 3 4 12 23 34 41 1234"),
    },
    "tetrahedron": {10: "1 2 3 4", **dict.fromkeys((24, 71), "1 2 3 4 12 23 31 14 24 34")},
    "hexahedron": {12: "1 2 3 4 5 6 7 8", 25: BRICK, 29: FULL_BRICK, 72: FULL_BRICK},
}
MESHIO_TYPES = {
    "point": "vertex",
    "interval": "line",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
}
GMSH_TYPES = {
    "point": 15,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 3,
    "tetrahedron": 4,
    "hexahedron": 5,
}
NUMBERS = {"steel": 1, "foam": 2, "left": 3, "far": 4}


def _groups(body):
    """The kind and the elements of each."""
    for name, places in body.regions.items():
        yield name, body.kind, [body.cells[k] for k in places]
    for name, facets in body.sides.items():
        yield name, FACET_KINDS[len(facets[0][1])], [facet for _, facet in facets]


def _grid(body, chance, groups, is_plain=False):
    number, order = chance.choice(list(VTK_TYPES[body.kind].items())[: 1 if is_plain else None])
    cells, types, tags = [], [], []
    for name, kind, members in groups:
        own = (number, order) if kind == body.kind else next(iter(VTK_TYPES[kind].items()))
        for member in members:
            cells += len(own[1].split()), *body.nodes(member, own[1])
        types += [own[0]] * len(members)
        tags += [NUMBERS[name]] * len(members)
    grid = pyvista.UnstructuredGrid(cells, np.array(types, np.uint8), body.in_space())
    grid.cell_data["material"] = np.array(tags, np.int32)
    return grid


def by_vtk(body, folder, chance):
    suffix = chance.choice(["vtu", "vtu", "pvtu", "vtk"])
    grid, path = _grid(body, chance, _groups(body)), folder / f"a.{suffix}"
    if suffix == "vtk":
        writer = vtkIOLegacy.vtkUnstructuredGridWriter()
        writer.SetFileType(chance.choice([1, 2]))
        writer.SetFileVersion(chance.choice([42, 51]))
    else:
        is_split = suffix == "pvtu"
        kind = (
            vtkIOParallelXML.vtkXMLPUnstructuredGridWriter
            if is_split
            else vtkIOXML.vtkXMLUnstructuredGridWriter
        )
        (writer := kind()).SetNumberOfPieces(count := chance.randint(1, 3))
        writer.SetDataMode(chance.randrange(3))
        writer.SetEncodeAppendedData(chance.randrange(2))
        if is_split:
            writer.SetEndPiece(count - 1)
    (pieces := vtkExtractUnstructuredGridPiece()).SetInputData(grid)
    writer.SetInputConnection(pieces.GetOutputPort())
    writer.SetFileName(str(path))
    assert writer.Write()
    return path, NUMBERS | {"foam": "material=2"}


def by_vtk_in_blocks(body, folder, chance):
    blocks = {group[0]: _grid(body, chance, [group], is_plain=True) for group in _groups(body)}
    pyvista.MultiBlock(blocks).save(folder / "a.vtm")
    return folder / "a.vtm", {name: name for name in NUMBERS}


def by_vtk_as_exodus(body, folder, chance):
    while (grid := _grid(body, chance, list(_groups(body))[:2])).celltypes[0] in (
        7,
        28,
        29,
        *range(68, 73),
    ):
        pass
    writer = vtkIOExodus.vtkExodusIIWriter()
    writer.SetInputData(grid)
    writer.SetBlockIdArrayName("material")
    writer.SetFileName(str(folder / "a.exo"))
    writer.Write()
    return folder / "a.exo", {"steel": 1, "foam": 2}


def by_meshio(body, folder, chance):
    suffixes = ["med", "xdmf", "vtu", "vtk", *["mesh"] * (body.dimension > 1)]
    groups, path = list(_groups(body)), folder / f"a.{chance.choice(suffixes)}"
    halves = groups[:2], groups[2:]
    cells = [(MESHIO_TYPES.get(a[1], a[1]), a[2] + b[2]) for a, b in halves]
    tags = [np.array([NUMBERS[name] for name, _, each in half for _ in each]) for half in halves]
    if path.suffix == ".med":
        mesh = meshio.Mesh(body.in_space(), cells, cell_data={"cell_tags": [-t for t in tags]})
        mesh.cell_tags = {-number: [name, "all"] for name, number in NUMBERS.items()}
        mesh.write(path)
        return path, {name: name for name in NUMBERS}
    meshio.write(path, meshio.Mesh(body.in_space(), cells, cell_data={"tags": tags}))
    return path, NUMBERS


def by_dolfinx(body, folder, chance):
    mesh = read_mesh(as_gmsh_source(body, folder / "source.msh"), MPI.COMM_SELF).mesh
    with dolfinx.io.VTKFile(MPI.COMM_SELF, folder / "a.pvd", "w") as file:
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", chance.randint(1, 2)))
        chance.choice(
            [
                lambda: file.write_mesh(mesh),
                lambda: file.write_function(dolfinx.fem.Function(space)),
            ]
        )()
    return next(folder.glob(chance.choice(["*.pvd", "*.pvtu", "*.vtu"]))), {}


def as_gmsh_source(body, path):
    groups, top = list(_groups(body)), body.dimension
    elements = [
        f"{GMSH_TYPES[kind]} 2 {NUMBERS[name]} {NUMBERS[name]} "
        + " ".join(str(n + 1) for n in each)
        for name, kind, members in groups
        for each in members
    ]
    sections = {
        "PhysicalNames": [
            f'{top - (name in body.sides)} {k} "{name}"' for name, k in NUMBERS.items()
        ],
        "Nodes": [f"{k} {x} {y} {z}" for k, (x, y, z) in enumerate(body.in_space(), 1)],
        "Elements": [f"{k} {row}" for k, row in enumerate(elements, 1)],
    }
    text = "".join(
        f"${name}\n{len(rows)}\n" + "\n".join(rows) + f"\n$End{name}\n"
        for name, rows in sections.items()
    )
    path.write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{text}")
    return path


def for_gmsh(body, folder, chance):
    """With its commands, so that one run serves many files. Debian's Gmsh writes no MED."""
    suffix = chance.choice(["msh", "inp", "bdf", "vtk", *["mesh"] * (body.dimension > 1)])
    settings = {
        "MshFileVersion": chance.choice([2.2, 4.1]),
        "Binary": chance.randrange(2),
        "BdfFieldFormat": chance.randrange(3),
        "SecondOrderIncomplete": chance.randrange(2) if suffix in ("msh", "med", "vtk") else 1,
        "SaveGroupsOfNodes": chance.randrange(2),
        "SaveElementTagType": 2,
    }
    order = 1 if suffix == "mesh" else chance.randint(1, 2)
    source, path = as_gmsh_source(body, folder / "source.msh"), folder / f"a.{suffix}"
    lines = ["NewModel;", f'Merge "{source}";', *(f"Mesh.{k} = {v};" for k, v in settings.items())]
    lines += ["Mesh.SecondOrderLinear = 1;", f"SetOrder {order};", f'Save "{path}";']
    keys = {name: name for name in NUMBERS} if suffix in ("msh", "inp", "med") else NUMBERS
    if body.dimension == 1 and suffix in ("inp", "bdf"):  # they have no elements for points
        keys = {name: keys[name] for name in body.regions}
    return path, keys, "\n".join(lines)
