"""Draws the fields of a results folder without a display: PyVista the body, Matplotlib the rest."""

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

_MAX_FRAMES = 120
_MILLISECONDS_PER_FRAME = 100
_DPI, _SUPERSAMPLING = 100, 2
_MOST_SLENDER = 8  # beyond it the short side is stretched
_CHANGED = 0.7  # of the greatest change: the part of a solid that is shown


def render(folder: Path, animate: bool, show_mesh: bool) -> None:
    files = list(frame_files(folder).items())
    count = min(len(files), _MAX_FRAMES)
    shown = [files[k] for k in np.linspace(0, len(files) - 1, count).astype(int)][
        0 if animate else -1 :
    ]
    ranges = np.array([_frame(path).get_data_range("z") for _, path in shown])
    name = summary.read(folder).get("state", "z") if (folder / summary.NAME).exists() else "z"
    painter = _Painter(files[0][1], name, (ranges.min(), ranges.max()), show_mesh)
    pictures = [painter.picture(_frame(path), s) for s, path in shown]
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


def _frame(path: Path) -> Any:
    grid = read_frame(path)
    if grid["z"].ndim > 1:
        grid["z"] = np.linalg.norm(grid["z"], axis=1)
    return grid


class _Painter:
    def __init__(
        self, first: Path, name: str, limits: tuple[float, float], show_mesh: bool
    ) -> None:
        self._name = name if read_frame(first)["z"].ndim == 1 else f"|{name}|"
        grid, self._show_mesh = _frame(first), show_mesh
        margin = 0.0 if limits[1] > limits[0] else abs(limits[0]) / 2 or 1.0
        self._limits = limits[0] - margin, limits[1] + margin
        self._untouched = float(np.median(grid["z"]))
        self._low, self._extent = grid.points.min(axis=0), np.ptp(grid.points, axis=0)
        self._dimension = grid.get_cell(0).dimension
        self._is_graph = self._dimension == 1 and not self._extent[1:].any()
        self._is_flat = self._extent[:2].all() and not self._extent[2]
        aspect = self._extent[0] / self._extent[1] if self._is_flat else 1.15
        self._aspect = float(np.clip(aspect, 1 / _MOST_SLENDER, _MOST_SLENDER))
        self._plotter: Any = None

    def picture(self, grid: Any, s: float) -> Image.Image:
        axes = self._graph(grid) if self._is_graph else self._body(grid)
        figure = axes.get_figure(root=True)
        assert figure is not None
        figure.suptitle(
            f"s = {s:.4g}    t = {grid.field_data['t'][0]:.5g}", y=1 - 0.1 / figure.get_figheight()
        )
        return image_of(figure)

    def _graph(self, grid: Any) -> Axes:
        axes = Figure(SIZE, _DPI).add_axes((0.14, 0.12, 0.82, 0.76))
        on_cells = "z" in grid.cell_data
        x = (grid.cell_centers() if on_cells else grid).points[:, 0]
        order = np.argsort(x)
        axes.plot(x[order], grid["z"][order], marker="." * self._show_mesh)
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
                scalars="z",
                clim=self._limits,
                cmap="viridis",
                line_width=8 if self._dimension == 1 else 1,
                lighting=not self._is_flat,
                ambient=0.25,
                show_edges=self._show_mesh,
                edge_color="white" if self._is_flat else "black",
                edge_opacity=0.5,
                show_scalar_bar=False,
            )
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
        grid["change"] = np.abs(grid["z"] - self._untouched)
        level = _CHANGED * max(abs(each - self._untouched) for each in self._limits)
        if "change" in grid.cell_data:
            return grid.threshold(level, scalars="change")
        return grid.clip_scalar("change", invert=False, value=level)


if __name__ == "__main__":
    render(Path(sys.argv[1]), animate=sys.argv[2] == "1", show_mesh=sys.argv[3] == "1")
