"""What an MPI launcher tells its processes, read without loading MPI."""

import os


def _first(*names: str, default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def announced_size() -> int:
    return _first("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", default=1)


def announced_rank() -> int:
    return _first("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", default=0)
