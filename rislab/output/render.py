"""Draws the fields of a results folder with PyVista, without a display."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

from rislab.output.folder import ANIMATION, FINAL_FIELD
from rislab.output.frames import INDEX

_MAX_FRAMES = 120
_MILLISECONDS_PER_FRAME = 100


def render(folder: Path, animate: bool, show_mesh: bool) -> None:
    reader: Any = pyvista.get_reader(folder / INDEX)

    def frame(s: float) -> Any:
        reader.set_active_time_value(s)
        grid = reader.read()[0]
        if grid["z"].ndim > 1:
            grid["z"] = np.linalg.norm(grid["z"], axis=1)
        return grid

    lengths = np.array(reader.time_values)
    count = min(len(lengths), _MAX_FRAMES)
    shown = (
        lengths[np.linspace(0, len(lengths) - 1, count).astype(int)] if animate else lengths[-1:]
    )
    ranges = np.array([frame(s).get_data_range("z") for s in shown])
    limits = (ranges.min(), ranges.max())

    plotter: Any = pyvista.Plotter(off_screen=True, window_size=[720, 640])
    pictures = []
    for s in shown:
        _draw(plotter, frame(s), s, limits, show_mesh)
        pictures.append(Image.fromarray(plotter.screenshot(return_img=True)))
    plotter.close()
    pictures[-1].save(folder / FINAL_FIELD)
    if animate:
        first, *rest = pictures
        first.save(
            folder / ANIMATION,
            save_all=True,
            append_images=rest,
            duration=_MILLISECONDS_PER_FRAME,
            loop=0,
        )


def _draw(plotter: Any, grid: Any, s: float, limits: tuple[float, float], show_mesh: bool) -> None:
    caption = f"s = {s:.4g}   t = {grid.field_data['t'][0]:.5g}"
    dimension = grid.get_cell(0).dimension
    extent = np.ptp(grid.points, axis=0)
    if dimension == 1 and not extent[1:].any():  # a line becomes the graph of z
        grid = grid.cell_data_to_point_data()
        grid.points[:, 1] = 0.6 * extent[0] * (grid["z"] - limits[0]) / (np.ptp(limits) or 1.0)
        extent[1] = 0.6 * extent[0]
    bounds = np.column_stack([grid.points.min(axis=0), grid.points.min(axis=0) + extent]).ravel()
    if dimension == 3:  # cut open, since the outside is often all Dirichlet values
        grid = grid.clip(normal="y")
    bar = {"title": "z", "position_x": 0.2, "position_y": 0.02, "width": 0.6, "fmt": "%.3g"}
    plotter.add_mesh(
        grid,
        name="field",
        scalars="z",
        clim=limits,
        line_width=5 if dimension == 1 else 1,
        show_edges=show_mesh,
        lighting=bool(extent[2]),
        scalar_bar_args=bar,
    )
    plotter.add_text(caption, name="caption", font_size=11)
    plotter.view_isometric(bounds=bounds) if extent[2] else plotter.view_xy(bounds=bounds)


if __name__ == "__main__":
    render(Path(sys.argv[1]), animate=sys.argv[2] == "1", show_mesh=sys.argv[3] == "1")
