"""Reading the frames of a results folder."""

import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rislab.errors import SetupError
from rislab.output.files import damaged
from rislab.output.frames import INDEX


def frame_files(folder: Path) -> dict[float, Path]:
    """By arc length."""
    try:
        entries = ElementTree.parse(folder / INDEX).iter("DataSet")
        return {float(each.attrib["timestep"]): folder / each.attrib["file"] for each in entries}
    except (OSError, ValueError, KeyError, ElementTree.ParseError) as error:
        raise damaged(folder / INDEX, error) from error


def read_frame(path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # in a notebook, of widgets that it lacks
            import pyvista
    except ImportError as error:
        raise SetupError("The fields need PyVista: pip install pyvista.") from error
    try:
        grid = pyvista.read(path)
    except (OSError, RuntimeError) as error:
        raise damaged(path, error) from error
    if "z" not in grid.array_names:
        raise damaged(path, "it holds no state")
    if grid.n_cells and grid.celltypes[0] == pyvista.CellType.LAGRANGE_HEXAHEDRON:
        # Up to format 4 they were written in the new order, into a file of the old version.
        cells = grid.cells.reshape(grid.n_cells, -1)[:, [*range(19), 20, 19, *range(21, 28)]]
        grid.SetCells(grid.celltypes[0], pyvista.CellArray(cells.ravel()))
    return grid
