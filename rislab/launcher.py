"""What an MPI launcher tells its processes, read without loading MPI."""

import os


def _first(*names: str, default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def announced_size() -> int:
    """Slurm's count comes last: an mpirun within a job starts its own helpers with srun."""
    return _first("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS", default=1)


def announced_rank() -> int:
    of_slurm = ["SLURM_PROCID"] * is_srun()
    return _first("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", *of_slurm, default=0)


def is_srun() -> bool:
    return _first("SLURM_STEP_NUM_TASKS", default=1) > 1


def kills_at_once() -> bool:
    """Open MPI's mpirun follows SIGINT and SIGTERM with SIGKILL, before a step can end."""
    return "OMPI_COMM_WORLD_SIZE" in os.environ
