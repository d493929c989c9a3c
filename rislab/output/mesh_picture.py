"""A mesh with each of its groups in a panel. A solid is seen from a corner, and is see-through."""

import math
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from rislab.errors import InputError, OutputError
from rislab.input.meshes.cleaning import CleanMesh
from rislab.input.meshes.raw_mesh import Indices, Vector
from rislab.input.meshes.shapes import DIMENSIONS, FACETS, TENSOR_ORDER
from rislab.output.mesh_report import Part, parts_of

MOST_PANELS = 24
_BODY, _GROUP = "#7f7f7f", "#d55e00"
_VIEW = np.array([[0.82, 0.57, 0.0], [-0.24, 0.35, 0.91]])  # to the right, and upward


def draw_mesh(mesh: CleanMesh, path: Path, keys: list[str] | None = None) -> int:
    """Of the groups with these `keys`, or of the first ones. Returns how many are left out."""
    parts = parts_of(mesh)
    known = {str(key) for part in parts for key in part.keys}
    for key in set(keys or ()) - known:
        raise InputError(f"The mesh has no group {key!r}. Choose one from the table above.")
    parts = [part for part in parts if not keys or {*keys} & {*map(str, part.keys)}]
    shown: list[Part | None] = [*parts[: len(parts) if keys else MOST_PANELS]] or [None]

    points = np.pad(mesh.points, [(0, 0), (0, max(2 - mesh.points.shape[1], 0))])
    points = points @ _VIEW.T if points.shape[1] == 3 else points
    top = DIMENSIONS[mesh.kind]
    body = points[_outlines(mesh.entities[top].vertices, top)]
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure = Figure((4 * columns, 3.2 * rows), layout="constrained")
    for k, part in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, k, aspect="equal")
        axes.add_collection(PolyCollection(list(body), fc="none", ec=_BODY, lw=0.3, alpha=0.5))
        if part:
            vertices = mesh.entities[part.dimension].vertices[part.rows]
            _mark(axes, points[_outlines(vertices, part.dimension)])
            title = f"{part.keys[0]} ({('points', 'lines', 'faces', 'solid')[part.dimension]})"
            axes.set_title(textwrap.fill(title, 45), parse_math=False, fontsize=10)
        axes.autoscale_view()
        if mesh.points.shape[1] == 3:
            axes.set_axis_off()
    try:
        figure.savefig(path, dpi=130)
    except (OSError, ValueError) as error:
        raise OutputError(
            f"Cannot write the picture {path} ({error}). Give a .png, .svg or .pdf file in a "
            "folder that you may write to."
        ) from error
    return max(len(parts) - len(shown), 0)


def _outlines(vertices: Indices, dimension: int) -> Indices:
    """Rows that go round each entity or, of solids, round each outer face."""
    kind = {(2, 4): "quadrilateral", (3, 4): "tetrahedron", (3, 8): "hexahedron"}.get(
        (dimension, vertices.shape[1]), ""
    )
    vertices = vertices[:, TENSOR_ORDER.get(kind, slice(None))]
    if dimension < 3:
        return vertices
    faces = vertices[:, FACETS[kind][1]].reshape(-1, len(FACETS[kind][1][0]))
    _, first, counts = np.unique(
        np.sort(faces, axis=1), axis=0, return_index=True, return_counts=True
    )
    return faces[first[counts == 1]]


def _mark(axes: Axes, outlines: Vector) -> None:
    if outlines.shape[1] == 1:
        axes.scatter(outlines[:, 0, 0], outlines[:, 0, 1], s=9, color=_GROUP, zorder=2)
    elif outlines.shape[1] == 2:
        axes.add_collection(PolyCollection(list(outlines), fc="none", ec=_GROUP, lw=2))
    else:
        axes.add_collection(PolyCollection(list(outlines), fc=_GROUP, ec="none", alpha=0.55))
