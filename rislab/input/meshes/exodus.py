"""Exodus files: meshio's mesh, with the names and the side sets that it leaves out."""

from pathlib import Path
from typing import Any

import numpy as np

from rislab.input.meshes.raw_mesh import FACETS, MESHIO_KINDS


def read_exodus(path: Path) -> Any:
    import meshio
    import netCDF4

    meshio_names = {own: theirs for theirs, own in MESHIO_KINDS.items()}
    mesh = meshio.exodus.read(str(path))
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        tables = file.variables

        def sets(prefix: str, kind: str, content: str) -> list[tuple[str, int, int]]:
            """The name, the number and the place of each. Without a name it is as "block 7"."""
            found = []
            for place in (
                int(key.removeprefix(content)) for key in tables if key.startswith(content)
            ):
                numbers, names = tables.get(f"{prefix}_prop1"), tables.get(f"{prefix}_names")
                number = place if numbers is None else int(numbers[place - 1])
                name = b"" if names is None else names[place - 1].tobytes().partition(b"\0")[0]
                found.append(
                    (name.decode(errors="replace").strip() or f"{kind} {number}", number, place)
                )
            return found

        mesh.point_sets = {
            name: tables[f"node_ns{place}"][:] - 1
            for name, _, place in sets("ns", "node set", "node_ns")
        }
        groups = [(name, number) for name, number, _ in sets("eb", "block", "connect")]
        kind, solid = mesh.cells[0].type.rstrip("0123456789"), [each.data for each in mesh.cells]
        for name, number, place in sets("ss", "side set", "elem_ss"):
            side, corners = FACETS[MESHIO_KINDS[kind]]
            chosen = np.concatenate(solid)[tables[f"elem_ss{place}"][:] - 1]
            vertices = np.array(corners)[tables[f"side_ss{place}"][:] - 1]
            mesh.cells.append(
                meshio.CellBlock(meshio_names[side], np.take_along_axis(chosen, vertices, axis=1))
            )
            groups.append((name, number))
    blocks = list(zip(mesh.cells, groups, strict=True))
    mesh.cell_data = {"exodus": [np.full(len(block), number) for block, (_, number) in blocks]}
    mesh.cell_sets = {
        name: [np.arange(len(block) * (own == name)) for block, (own, _) in blocks]
        for name, _ in groups
    }
    return mesh
