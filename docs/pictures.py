"""Draws the manual's pictures again: ./run python docs/pictures.py [NAME ...]

It runs each demo whose results are not yet in results/gallery, which takes half an hour for all.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import rislab
from rislab.examples import scalar

DOCS = Path(__file__).parent

# Each demo's own chart, and the flags with which `rislab plot` draws its field.
GALLERY = {
    "scalar": ("time", None),
    "double_well": ("time", ""),
    "nested_grids": ("grids", None),
    "paper_figures": ("figure_4_double_well", None),
    "hysteresis": ("loop", "--time 1"),
    "inclusion_3d": ("probes", "--time 0.45"),
    "pull_out": ("force_displacement", ""),
    "earthquake": ("probes", ""),
    "thick_cylinder": ("force_displacement", "--field equivalent_plastic_strain --show-mesh"),
    "perforated_plate": ("force_displacement", "--field von_mises --time 1 --deformed"),
    "ratcheting": ("force_displacement", "--field equivalent_plastic_strain"),
    "chaboche_fit": ("fit", None),
    "necking": ("force_displacement", "--field equivalent_plastic_strain --deformed 1 --show-mesh"),
    "slope": ("force_displacement", "--field equivalent_plastic_strain"),
    "indentation": ("force_displacement", "--field equivalent_plastic_strain --deformed 5"),
    "damage_bar": ("force_displacement", ""),
    "notched_tension": ("force_displacement", ""),
    "notched_shear": ("force_displacement", ""),
    "l_panel": ("force_displacement", ""),
    "twisting_crack": ("force_displacement", ""),
    "quenched_slab": ("energy", ""),
    "fibre_cell": ("probes", ""),
    "fatigue_crack": ("probes", ""),
    "fatigue_life": ("paris", ""),
}


def keep(source: Path, name: str) -> None:
    """With 256 colours, a picture is a third of the size."""
    with Image.open(source) as picture:
        reduced = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    reduced.save(DOCS / "images" / f"{name}.png", optimize=True)


def draw_demo(name: str, folder: Path) -> None:
    chart, flags = GALLERY[name]
    if not (folder / f"{chart}.png").exists():
        demo = DOCS.parent / "demos" / f"{name}.py"
        subprocess.run([sys.executable, demo, "--out", folder, "--overwrite"], check=True)
    if flags is not None:
        subprocess.run([sys.executable, "-m", "rislab", "plot", folder, *flags.split()], check=True)
        keep(folder / "field.png", f"{name}_field")
    keep(folder / f"{chart}.png", f"{name}_chart")


def draw_curve(folder: Path) -> None:
    """The scalar example against time, where its jump is a gap, and against arc length."""
    run = rislab.solve(scalar.problem(), 5.0, tau_max=0.5)
    (jump,) = run.jumps
    figure = Figure((7.5, 3.3), 130, layout="constrained")
    by_time, by_length = figure.subplots(1, 2, width_ratios=(2, 3), sharey=True)
    parts = {"stick": (0, jump.s_start), "jump": jump[1:], "slip": (jump.s_end, run.s[-1])}
    for colour, (regime, (start, end)) in zip(
        ("grey", "#d55e00", "#0072b2"), parts.items(), strict=True
    ):
        rows = (start <= run.s) & (run.s <= end)
        style = ":" if regime == "jump" else ".-"
        by_time.plot(run.t[rows], run.z[rows], style, color=colour)
        by_length.plot(run.s[rows], run.z[rows], ".-", color=colour)
        by_length.text((start + end) / 2, 9.7, regime, color=colour, ha="center", weight="bold")
        by_length.axvspan(start, end, color=colour, alpha=0.07, linewidth=0)
    by_length.plot(run.s, run.t, "k--", linewidth=1)
    by_length.text(13, 2.2, "time t")
    by_length.text(13, 4.9, "state z", color="#0072b2")
    by_time.set(xlabel="time t", ylabel="state z", ylim=(-3, 11))
    by_length.set(xlabel="arc length s")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "curve.png")
    keep(folder / "curve.png", "curve")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a demo, or curve")
    parser.add_argument("--results", type=Path, default=Path("results/gallery"))
    arguments = parser.parse_args()
    for name in arguments.names or ("curve", *GALLERY):
        if name == "curve":
            draw_curve(arguments.results / name)
        else:
            draw_demo(name, arguments.results / name)
