"""The `rislab` command."""

import argparse
import logging
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import rislab
from rislab import examples, problem_file
from rislab.errors import InputError, Interrupted, RislabError
from rislab.launcher import announced_rank
from rislab.stepping.settings import SCHEMES


def _fraction(text: str) -> float:
    """A period needs all its digits."""
    try:
        return float(Fraction(text))
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(f"{text!r} is no number, and no fraction") from None


# Flags that pass straight on to `solve`.
_OPTIONS = {
    "t_end": (float, "T", "the end time"),
    "period": (
        _fraction,
        "T",
        "the loads repeat after this time, such as 1/30, so cycles may be skipped",
    ),
    "tau0": (float, "X", "the first step size"),
    "tau_min": (float, "X", "stop when a step this short fails"),
    "tau_max": (float, "X", "the cap on the adaptive step size"),
    "load_spacing": (float, "X", "the widest gap in t between quadrature nodes"),
    "collapse": (float, "X", "stop when a jump divides the stiffness by this"),
    "max_steps": (int, "N", "stop after this many steps"),
    "max_nodes": (int, "N", "stop before a mesh is refined beyond this; default: by the memory"),
    "frame_spacing": (float, "X", "the arc length between frames; 0 keeps every step"),
    "checkpoint_seconds": (float, "X", "the time between checkpoints"),
}


def main(argv: Sequence[str] | None = None) -> int:
    words, petsc_options = _split_off_petsc_options(sys.argv[1:] if argv is None else argv)
    arguments = _parser().parse_args(words)
    warnings.formatwarning = lambda message, *_, **__: f"rislab: warning: {message}\n"
    try:
        _pass_to_petsc(petsc_options)
        arguments.command(arguments)
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, BrokenPipeError) and arguments.command is _mesh:  # as into head
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        _report(error, arguments)
        if isinstance(error, Interrupted):
            return 128 + error.signal
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("rislab", description="Solve rate-independent systems.")
    parser.add_argument("--version", action="version", version=f"rislab {rislab.__version__}")
    commands = parser.add_subparsers(required=True, metavar="run|plot|mesh")

    # Abbreviations would turn every new flag into a break.
    run = commands.add_parser(
        "run",
        help="solve a problem",
        epilog="Options with one dash, such as -ris_snes_monitor, go to PETSc.",
        allow_abbrev=False,
    )
    run._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 gets a useful error
    run.set_defaults(command=_run)
    run.add_argument("problem", help=f"{', '.join(examples.NAMES)}, or FILE.py")
    steps = run.add_mutually_exclusive_group()
    steps.add_argument(
        "--rtol", type=float, metavar="X", help="the relative tolerance; default: 1e-3"
    )
    steps.add_argument(
        "--tol",
        type=float,
        nargs="+",
        metavar="X",
        help="a tolerance in energy; several give nested grids",
    )
    steps.add_argument("--tau", type=float, metavar="X", help="take uniform steps of this size")
    run.add_argument("--scheme", choices=SCHEMES, help="implicit unless the grids are nested")
    run.add_argument(
        "--stability",
        action=argparse.BooleanOptionalAction,
        help="find the least curvature and, if implicit, leave saddles; default: if implicit",
    )
    where = run.add_mutually_exclusive_group()
    where.add_argument("--cells", type=int, metavar="N", help="the cells along a side")
    where.add_argument("--mesh", metavar="FILE", help="a mesh file, such as .msh or .inp")
    run.add_argument(
        "--cell-size", type=float, metavar="X", help="refine during the run, down to this size"
    )
    run.add_argument("--out", default="results", metavar="DIR", help="default: results")
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    for name, (kind, placeholder, text) in _OPTIONS.items():
        run.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=placeholder, help=text)
    run.add_argument(
        "--frame-times", type=float, nargs="+", metavar="T", help="keep frames at these"
    )
    run.add_argument("--no-plots", action="store_true", help="draw no charts")
    run.add_argument("--quiet", action="store_true", help="show no progress")
    run.add_argument("--verbose", action="store_true", help="show each attempt at a step instead")

    plot = commands.add_parser("plot", help="draw the results in a folder", allow_abbrev=False)
    plot.set_defaults(command=_plot)
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument("--field", default="z", metavar="NAME", help="default: the first state")
    plot.add_argument("--component", metavar="C", help="such as x, xy or 0; default: the norm")
    plot.add_argument(
        "--deformed",
        type=float,
        nargs="?",
        const=0.0,
        metavar="FACTOR",
        help="move the body by its displacement; default factor: one that shows it",
    )
    plot.add_argument("--time", type=float, metavar="T", help="of a stored frame; default: the end")
    plot.add_argument("--picture", metavar="FILE", help="default: field.png in DIR")
    plot.add_argument("--animate", action="store_true", help="also animate the field along s")
    plot.add_argument("--show-mesh", action="store_true", help="draw the edges of the cells")

    mesh = commands.add_parser("mesh", help="show what is read from a mesh", allow_abbrev=False)
    mesh.set_defaults(command=_mesh)
    mesh.add_argument("file", type=Path, metavar="FILE")
    mesh.add_argument("--tags", type=Path, metavar="FILE", help="a second XDMF file, with groups")
    mesh.add_argument("--picture", type=Path, metavar="FILE", help="draw the groups, as into a.png")
    mesh.add_argument("--groups", nargs="+", metavar="NAME", help="draw only these")
    for command in (run, plot, mesh):
        command.add_argument("--traceback", action="store_true", help="show an error's traceback")
    return parser


def _split_off_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    own: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in words:
        is_option = re.fullmatch(r"-[a-zA-Z]\w+", word) is not None and word not in ("-inf", "-nan")
        is_value = takes_value and not re.match(r"--?[a-zA-Z]", word)
        (petsc if is_option or is_value else own).append(word)
        takes_value = is_option
    return own, petsc


def _pass_to_petsc(words: list[str]) -> None:
    """Through the environment, which PETSc reads whoever imports it first."""
    if any(set(word) & set("\"'\\") for word in words):
        raise InputError("A PETSc option holds a quote or a backslash. Leave it out.")
    quoted = [f'"{word}"' if " " in word else word for word in words]
    if quoted:
        os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *quoted])


def _run(arguments: argparse.Namespace) -> None:
    given = {name: getattr(arguments, name) for name in ("cells", "mesh", "cell_size")}
    problem, settings = problem_file.load(arguments.problem, _without_none(given))
    if isinstance(problem, rislab.ArrayProblem) and announced_rank() > 0:
        return  # it is serial, and one rank must do
    steps = {name: getattr(arguments, name) for name in ("rtol", "tol", "tau")}
    if _without_none(steps):
        settings |= steps
    names = ("scheme", "stability", "frame_times", *_OPTIONS)
    settings |= _without_none({name: getattr(arguments, name) for name in names})
    settings.update(out=arguments.out, resume=arguments.resume, overwrite=arguments.overwrite)
    settings["progress"] = not (arguments.quiet or arguments.verbose)
    if arguments.verbose:
        logger = logging.getLogger("rislab")
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.DEBUG)
    if arguments.no_plots:
        settings["plots"] = False
    if "t_end" not in settings:
        raise InputError('No end time is given. Pass --t-end, or write settings = {"t_end": 1.0}.')

    tol = settings.pop("tol", None)
    tols = list(tol) if isinstance(tol, list | tuple) else [tol]
    if len(tols) == 1:
        solutions = [rislab.solve(problem, tol=tols[0], **settings)]
    else:
        settings["scheme"] = arguments.scheme or "lagged"
        solutions = rislab.solve_nested(problem, tols=tols, **settings)
    if problem._ranks().rank == 0 and not arguments.quiet:
        print(*solutions, f"The results are in {arguments.out}", sep="\n")


def _without_none(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _plot(arguments: argparse.Namespace) -> None:
    from rislab.output.pictures import draw_folder
    from rislab.output.view import View

    if announced_rank() == 0:
        draw_folder(arguments.folder, View(*(getattr(arguments, name) for name in View._fields)))
        beside = f" and {arguments.picture}" if arguments.picture else ""
        print(f"The pictures are in {arguments.folder}{beside}")


def _mesh(arguments: argparse.Namespace) -> None:
    from rislab.input.meshes.formats import read_clean
    from rislab.output.mesh_picture import draw_mesh
    from rislab.output.mesh_report import describe

    if arguments.groups and not arguments.picture:
        raise InputError("--groups chooses what is drawn. Give --picture too.")
    if announced_rank() > 0:
        return
    mesh = read_clean(arguments.file, arguments.tags)
    print(describe(mesh), flush=True)
    for doubt in mesh.doubts:
        warnings.warn(doubt, stacklevel=1)
    if arguments.picture:
        left_out = draw_mesh(mesh, arguments.picture, arguments.groups)
        more = f", without {left_out} of the groups: choose with --groups" if left_out else ""
        print(f"The picture is in {arguments.picture}{more}")


def _report(error: BaseException, arguments: argparse.Namespace) -> None:
    def show() -> None:
        if arguments.traceback:
            traceback.print_exception(error)
        print(f"rislab: {_describe(error, getattr(arguments, 'problem', ''))}", file=sys.stderr)

    if "rislab.fem" in sys.modules:
        from rislab.fem.launch import fail_together

        fail_together(show)
    else:
        show()


def _describe(error: BaseException, source: str) -> str:
    if isinstance(error, RislabError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. If the run had begun, go on with --resume."
    if isinstance(error, MemoryError):
        return "The machine is out of memory. Coarsen the mesh, or use more machines."
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename) == Path(source)]
    place = f"{source}, line {own[-1].lineno}: " if own else ""
    remedy = "Correct that line, or rerun" if own or isinstance(error, SyntaxError) else "Rerun"
    return f"{place}{type(error).__name__}: {error}. {remedy} with --traceback to see more."
