"""A script that lets VTK read some files, and passes on their pieces as pickled arrays.

A damaged file can crash VTK or keep it busy for ever, so it gets a process of its own. This script
imports nothing from rislab, to start quickly. VTK's first complaint is its exit message.
"""

import pickle
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkCommonCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter

_LEAST_SECONDS, _LEAST_RATE = 20, 200_000  # of the processor; in bytes a second


def _pieces(kind: str, path: str, window: Any) -> Iterator[dict[str, Any]]:
    """`kind` names an XML reader, unless it is empty."""

    def check() -> None:  # VTK goes on with what it has
        for line in window.GetOutput().splitlines():
            if line and ", line " not in line:
                sys.exit(re.sub(r"^\w+ \(0x\w+\): ", "", line))

    if kind:
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    else:
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(path)
    reader.UpdateInformation()
    check()
    count = reader.GetNumberOfPieces() if kind.endswith(("UnstructuredGrid", "PolyData")) else 1
    for k in range(count):
        reader.UpdatePiece(k, count, 0)
        check()
        if (grid := reader.GetOutputDataObject(0)) is not None and grid.GetNumberOfCells():
            if not grid.IsA("vtkUnstructuredGrid"):
                (converter := vtkAppendFilter()).AddInputData(grid)
                converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
                converter.Update()
                grid = converter.GetOutput()
            yield _arrays(grid)


def _arrays(grid: Any) -> dict[str, Any]:
    def scalars(data: Any) -> dict[str, Any]:
        found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        single = (each for each in found if each.GetNumberOfComponents() == 1)
        return {each.GetName() or "": np.array(vtk_to_numpy(each)) for each in single}

    version = vtkCommonCore.vtkVersion
    is_new = (version.GetVTKMajorVersion(), version.GetVTKMinorVersion()) >= (9, 6)
    whole = {
        "offsets": grid.GetCells().GetOffsetsArray(),
        "nodes": grid.GetCells().GetConnectivityArray(),
        "types": grid.GetCellTypes() if is_new else grid.GetCellTypesArray(),
    }
    on_points, stated = scalars(grid.GetPointData()), grid.GetPointData().GetGlobalIds()
    names = ("vtkOriginalPointIds", "GlobalNodeId", stated and stated.GetName())
    return {name: vtk_to_numpy(each).astype(np.int64) for name, each in whole.items()} | {
        "points": vtk_to_numpy(grid.GetPoints().GetData()).astype(float),
        "numbers": next((on_points[k].astype(np.int64) for k in names if k in on_points), None),
        "on_cells": scalars(grid.GetCellData()),
    }


def main() -> None:
    files: list[tuple[str, str]] = pickle.load(sys.stdin.buffer)
    folders = {Path(path).parent for _, path in files}  # where the pieces of a file lie too
    beside = (each for folder in folders for each in folder.glob("*.*vt*"))
    size = sum(each.stat().st_size for each in beside if each.is_file())
    seconds = _LEAST_SECONDS + size // _LEAST_RATE
    for limit, most in ((resource.RLIMIT_CPU, seconds), (resource.RLIMIT_CORE, 0)):
        if not 0 <= (now := resource.getrlimit(limit))[0] <= most:
            resource.setrlimit(limit, (most, now[1]))
    window = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(window)
    vtkCommonCore.vtkLogger.SetStderrVerbosity(vtkCommonCore.vtkLogger.VERBOSITY_OFF)
    pickle.dump([list(_pieces(kind, path, window)) for kind, path in files], sys.stdout.buffer)


if __name__ == "__main__":
    main()
