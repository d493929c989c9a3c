"""Which field `rislab plot` draws, at which times, and on which shape of the body."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rislab.errors import InputError
from rislab.output.folder import read_solution
from rislab.output.stored_fields import frame_files, read_frame

_MAX_FRAMES = 120
_VISIBLE = 0.1  # of the body's size: a displacement that shows, and leaves the body recognisable
_COMPONENTS = {3: list("xyz"), 9: [a + b for a in "xyz" for b in "xyz"]}


class View(NamedTuple):
    field: str = "z"
    component: str | None = None
    deformed: float | None = None
    """The factor on the displacement. Zero chooses one."""
    time: float | None = None
    animate: bool = False
    show_mesh: bool = False
    picture: str | None = None

    def frames(self, folder: Path) -> list[tuple[float, Path]]:
        """By arc length, up to the one for the still picture."""
        files = list(frame_files(folder).items())
        if self.time is not None:
            solution = read_solution(folder)
            last = solution.s[solution._frame_at("t", self.time)]
            files = [(s, path) for s, path in files if s <= last]
        count = min(len(files), _MAX_FRAMES)
        chosen = np.linspace(0, len(files) - 1, count).astype(int) if self.animate else [-1]
        return [files[k] for k in chosen]

    def check(self, folder: Path) -> None:
        grid = read_frame(self.frames(folder)[-1][1])
        self.values(grid)
        if self.deformed is not None:
            displacement(grid)

    def is_in(self, grid: Any) -> bool:
        """A resumed run may have outputs that its earlier frames lack."""
        return self.field in grid.point_data or self.field in grid.cell_data

    def values(self, grid: Any) -> Any:
        """A number for each point or each cell."""
        if not self.is_in(grid):
            stored = ", ".join(map(repr, [*grid.point_data, *grid.cell_data]))
            raise InputError(
                f"The frames hold no field {self.field!r}. Choose from {stored}, or add it to the "
                "problem's outputs."
            )
        values = np.array(grid[self.field], dtype=float)
        if self.component is None:
            return values if values.ndim == 1 else np.linalg.norm(values, axis=1)
        width = values.shape[1] if values.ndim > 1 else 0
        for names in (_COMPONENTS.get(width, []), list(map(str, range(width)))):
            if self.component in names:
                return values[:, names.index(self.component)]
        choice = ", ".join(_COMPONENTS.get(width) or map(str, range(width)))
        remedy = f"Choose from {choice}" if width else "It is a scalar, so leave --component out"
        raise InputError(f"{self.field!r} has no component {self.component!r}. {remedy}.")

    def label(self, grid: Any, state_name: str) -> str:
        name = state_name if self.field == "z" else self.field
        if self.component is not None:
            return f"{name} {self.component}"
        return name if grid[self.field].ndim == 1 else f"|{name}|"

    def factor(self, grids: list[Any]) -> float:
        """On the displacement. One that shows by itself is drawn as it is."""
        if self.deformed != 0:
            return self.deformed or 0.0
        greatest = max(np.linalg.norm(displacement(each), axis=1).max() for each in grids)
        wanted = _VISIBLE * np.ptp(grids[0].points, axis=0).max() / (greatest or np.inf)
        return max(float(f"{wanted:.1g}"), 1.0)


def displacement(grid: Any) -> Any:
    """The first vector among the equilibrium fields, which come first. Or else the state."""
    names = [*(name for name in grid.point_data if name not in ("z", "mode")), "z"]
    for name in names:
        if name in grid.point_data and grid.point_data[name].shape[1:] == (3,):
            return np.array(grid.point_data[name])
    raise InputError("The frames hold no displacement that is a vector. Leave out --deformed.")
