"""Starting MPI and DOLFINx with clear errors, and ending all ranks when one fails."""

import os
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any

from rislab.errors import SetupError
from rislab.launcher import announced_size, is_srun

_SECONDS_TO_JOIN = 3.0
_INSTALL = (
    'Install it with pip install ".[fenics]" in the checkout (Linux x86-64), or run rislab where '
    "DOLFINx 0.11 is installed, as in conda or the official image."
)
_last_words: Any = None  # a communicator that no computation can be waiting on


def start() -> None:
    try:
        world = _start_mpi()  # first, or DOLFINx's wheel does not find the MPI library
        import dolfinx
        import dolfinx.fem.petsc
    except SetupError:
        raise
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise SetupError(f"DOLFINx with PETSc cannot be loaded ({cause}). {_INSTALL}") from error
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise SetupError(f"DOLFINx {dolfinx.__version__} is too old. {_INSTALL}")
    if dolfinx.default_scalar_type.__name__ != "float64":
        raise SetupError(f"PETSc is not built for real double precision. {_INSTALL}")

    if world.size > 1:
        global _last_words
        _last_words = world.Dup()
        previous_hook = sys.excepthook

        def hook(kind: type[BaseException], error: BaseException, at: TracebackType | None) -> None:
            fail_together(lambda: previous_hook(kind, error, at))

        sys.excepthook = hook


def _start_mpi() -> Any:
    import mpi4py

    # MPICH aborts in MPI_Init under Open MPI's launcher, so look before starting it.
    under_open_mpi = "OMPI_COMM_WORLD_SIZE" in os.environ and "mpi4py.MPI" not in sys.modules
    if under_open_mpi:
        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    library = MPI.get_vendor()[0]
    wrong_launcher = SetupError(
        f"This mpirun does not belong to the MPI library that Python loads ({library}). Use the "
        "one beside this Python: ./run mpirun in the checkout, or activate the environment."
    )
    if under_open_mpi:
        if library != "Open MPI":
            raise wrong_launcher
        MPI.Init_thread()
    if MPI.COMM_WORLD.size == 1 < announced_size():
        if is_srun():
            raise SetupError(
                f"srun has started {announced_size()} tasks that know nothing of each other, so "
                "each would solve the whole problem. Start them with mpirun, or with the plugin "
                f"that fits {library}: srun --mpi=pmi2 or --mpi=pmix. If separate runs are meant, "
                "start each with env -u SLURM_STEP_NUM_TASKS."
            )
        raise wrong_launcher
    return MPI.COMM_WORLD


def fail_together(report: Callable[[], object]) -> None:
    """Report an error once if all ranks have one. Otherwise report it here, and end them all."""
    if _last_words is None:
        report()
        return
    arrived, deadline = _last_words.Ibarrier(), time.monotonic() + _SECONDS_TO_JOIN
    while not arrived.Test():
        if time.monotonic() > deadline:
            print(f"Rank {_last_words.rank} failed, which ends all ranks.", file=sys.stderr)
            report()
            sys.stderr.flush()
            time.sleep(0.2)  # lets the launcher pass the text on
            _last_words.Abort(1)
        time.sleep(0.01)
    if _last_words.rank == 0:
        report()
