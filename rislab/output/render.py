"""Draws the fields of a results folder without a display: PyVista the body, Matplotlib the rest."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from rislab.output import summary
from rislab.output.charts import SIZE, image_of
from rislab.output.names import ANIMATION, FINAL_FIELD
from rislab.output.stored_fields import frame_files, read_frame
from rislab.output.view import View, displacement

_SHOWN = " shown"  # no stored name begins with a space
_MILLISECONDS_PER_FRAME = 100
_DPI, _SUPERSAMPLING = 100, 2
_MOST_SLENDER = 8  # beyond it the short side is stretched
_UNIFORM = 1e-6  # of a field: a spread below it is the solver's error, and gets no colours
_CHANGED = 0.7  # of the greatest change: the part of a solid that is shown


def render(folder: Path, view: View) -> None:
    read = ((s, read_frame(path)) for s, path in view.frames(folder))
    shown = {s: _reduced(grid, view) for s, grid in read if view.is_in(grid)}
    grids = list(shown.values())
    if factor := view.factor(grids):
        for grid in grids:
            grid.points = grid.points + factor * displacement(grid)
    name = summary.read(folder).get("state", "z") if (folder / summary.NAME).exists() else "z"
    untouched = None
    if view.field in ("z", name) and view.component is None:
        first = read_frame(next(iter(frame_files(folder).values())))
        untouched = float(np.median(view.values(first)))
    painter = _Painter(grids, view.label(grids[-1], name), untouched, view.show_mesh)
    remark = f"    displacement × {factor:g}" if factor else ""
    pictures = [
        painter.picture(grid, f"s = {s:.4g}    t = {grid.field_data['t'][0]:.5g}{remark}")
        for s, grid in shown.items()
    ]
    pictures[-1].convert("RGB").save(view.picture or folder / FINAL_FIELD)
    if view.animate:
        first, *rest = pictures
        first.save(
            Path(view.picture).with_suffix(".gif") if view.picture else folder / ANIMATION,
            save_all=True,
            append_images=rest,
            duration=_MILLISECONDS_PER_FRAME,
            loop=0,
        )


def _reduced(grid: Any, view: View) -> Any:
    """With the values to draw, and without the arrays that an animation need not hold on to."""
    values, moves = view.values(grid), view.deformed is not None and displacement(grid)
    own = grid.point_data if view.field in grid.point_data else grid.cell_data
    whole = np.array(own[view.field])
    grid.clear_point_data()
    grid.clear_cell_data()
    if view.deformed is not None:
        grid.point_data["moves"] = moves
    own[view.field], own[_SHOWN] = whole, values
    return grid


class _Painter:
    def __init__(
        self, grids: list[Any], name: str, untouched: float | None, show_mesh: bool
    ) -> None:
        """Of a solid it shows the part that is far from `untouched`, or else the surface."""
        self._name, self._untouched, self._show_mesh, grid = name, untouched, show_mesh, grids[0]
        values = np.concatenate([each[_SHOWN] for each in grids])
        finite = values[np.isfinite(values)]
        limits = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        varies = limits[1] - limits[0] > _UNIFORM * abs(limits[0])
        margin = 0.0 if varies else abs(limits[0]) / 2 or 1.0
        self._limits = limits[0] - margin, limits[1] + margin
        corners = np.concatenate([np.reshape(each.bounds, (3, 2)).T for each in grids])
        self._low, self._extent = corners.min(axis=0), np.ptp(corners, axis=0)
        self._dimension = grid.get_cell(0).dimension
        self._is_graph = self._dimension == 1 and not self._extent[1:].any()
        self._is_flat = self._extent[:2].all() and not self._extent[2]
        aspect = self._extent[0] / self._extent[1] if self._is_flat else 1.15
        self._aspect = float(np.clip(aspect, 1 / _MOST_SLENDER, _MOST_SLENDER))
        self._plotter: Any = None

    def picture(self, grid: Any, title: str) -> Image.Image:
        axes = self._graph(grid) if self._is_graph else self._body(grid)
        figure = axes.get_figure(root=True)
        assert figure is not None
        figure.suptitle(title, y=1 - 0.1 / figure.get_figheight())
        return image_of(figure)

    def _graph(self, grid: Any) -> Axes:
        axes = Figure(SIZE, _DPI).add_axes((0.14, 0.12, 0.82, 0.76))
        on_cells = _SHOWN in grid.cell_data
        x = (grid.cell_centers() if on_cells else grid).points[:, 0]
        order = np.argsort(x)
        axes.plot(x[order], grid[_SHOWN][order], marker="." * self._show_mesh)
        low, high = self._limits
        axes.set(xlabel="x", ylim=(low - (high - low) / 20, high + (high - low) / 20))
        axes.set_ylabel(self._name, parse_math=False)
        axes.grid(alpha=0.25)
        return axes

    def _body(self, grid: Any) -> Axes:
        """Sizes are in inches. The colour bar lies along the longer side."""
        width = min(8.0, 5.2 * self._aspect)
        height, is_wide = width / self._aspect, self._aspect > 2
        left, bottom = 0.95 if self._is_flat else 0.1, 0.1 + 0.55 * self._is_flat + 0.75 * is_wide
        size = np.array([max(left + width + (0.5 if is_wide else 1.4), 3.6), bottom + height + 0.6])
        figure = Figure((size[0], size[1]), _DPI)

        def add_axes(*box: float) -> Axes:
            x, y, across, up = np.divide(box, np.tile(size, 2))
            return figure.add_axes((x, y, across, up))

        axes = add_axes(left, bottom, width, height)
        image = self._screenshot(grid, round(width * _DPI), round(height * _DPI))
        if self._is_flat:
            (x, y, _), (across, up, _) = self._low, self._extent
            axes.imshow(image, extent=(x, x + across, y, y + up), aspect="auto")
            axes.set(xlabel="x", ylabel="y")
        else:
            axes.imshow(image, aspect="auto")
            axes.set_axis_off()
        place = (
            (left, 0.55, width, 0.15) if is_wide else (left + width + 0.25, bottom, 0.18, height)
        )
        bar = figure.colorbar(
            ScalarMappable(Normalize(*self._limits), "viridis"),
            add_axes(*place),
            orientation="horizontal" if is_wide else "vertical",
        )
        bar.set_label(self._name, parse_math=False)
        return axes

    def _screenshot(self, grid: Any, width: int, height: int) -> Any:
        if self._plotter is None:
            window = [_SUPERSAMPLING * width, _SUPERSAMPLING * height]
            self._plotter = pyvista.Plotter(off_screen=True, window_size=window)
        plotter, grid = self._plotter, grid.copy()
        # VTK draws in single precision, so the body goes to the origin, at a size of about 1.
        scale = (
            self._extent[:2] / (width / height, 1) if self._is_flat else [self._extent.max()] * 2
        )
        grid.points = (grid.points - self._low - self._extent / 2) / (*scale, self._extent.max())
        plotter.clear_actors()
        if self._dimension == 3:
            skin = grid.clean().extract_surface(algorithm="dataset_surface")
            plotter.add_mesh(skin, color="grey", opacity=0.08, lighting=False)
            plotter.add_mesh(skin.extract_feature_edges(), color="black", line_width=_SUPERSAMPLING)
        part = self._changed_part(grid) if self._dimension == 3 else grid
        if part.n_cells:
            plotter.add_mesh(
                part,
                scalars=_SHOWN,
                clim=self._limits,
                cmap="viridis",
                line_width=8 if self._dimension == 1 else 1,
                lighting=not self._is_flat,
                ambient=0.25,
                show_scalar_bar=False,
            )
        if part.n_cells and self._show_mesh and self._dimension > 1:
            # VTK's own option would draw the triangles into which it cuts a quadratic cell.
            colour = "white" if self._is_flat else "black"
            edges = plotter.add_mesh(part.extract_all_edges(), color=colour, opacity=0.5)
            edges.mapper.SetResolveCoincidentTopologyToPolygonOffset()
        plotter.enable_parallel_projection()
        if self._is_flat:
            plotter.view_xy()
            plotter.camera.parallel_scale = 0.5
        else:
            plotter.view_vector((-0.6, 0.9, 1), (0, 1, 0))
        plotter.render()  # a screenshot alone would show the last camera
        return plotter.screenshot(return_img=True)

    def _changed_part(self, grid: Any) -> Any:
        """Such as a crack, which the rest of the body would hide."""
        if self._untouched is None:
            return grid
        grid["change"] = np.abs(grid[_SHOWN] - self._untouched)
        level = _CHANGED * max(abs(each - self._untouched) for each in self._limits)
        if "change" in grid.cell_data:
            return grid.threshold(level, scalars="change")
        return grid.clip_scalar("change", invert=False, value=level)


if __name__ == "__main__":
    render(Path(sys.argv[1]), View(*json.loads(sys.argv[2])))
