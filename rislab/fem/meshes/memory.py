"""Refusing a mesh that cannot fit, before the system kills the run without a word."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from rislab.errors import InputError
from rislab.fem.assembly.unknowns import Unknowns

# The least that a run needs for an unknown, by dimension.
_BYTES = {1: 600, 2: 1200, 3: 2400}
_USUAL = 6  # times that, which covers the peak of fracture in 3D
_ENTRIES_PER_ROW = {1: 3, 2: 24, 3: 90}  # of a P2 displacement


def check_size(unknowns: int, dimension: int, comm: MPI.Comm) -> None:
    """Raise on all ranks if the machines, or PETSc's 32-bit indices, cannot hold the problem."""
    available = _available(comm)
    needed = unknowns * _BYTES[dimension]
    if needed > available:
        raise InputError(
            f"The mesh is too large: {unknowns:,} unknowns need at least {needed / 1e9:,.1f} GB of "
            f"memory, and there are {available / 1e9:,.1f} GB. Coarsen it, or ask for more memory."
        )
    if max(unknowns, unknowns * _ENTRIES_PER_ROW[dimension] / comm.size) >= 2**31:
        raise InputError(
            f"The mesh is too large: {unknowns:,} unknowns overflow 32-bit indices on "
            f"{comm.size} ranks. Coarsen it, or use more ranks."
        )


def nodes_that_fit(unknowns: Unknowns) -> int:
    """Of a finer mesh with these fields."""
    topology = unknowns.mesh.topology
    each = _USUAL * _BYTES[topology.dim] * unknowns.global_size / topology.index_map(0).size_global
    return int(_available(unknowns.comm) / each)


def factor_fits(unknowns: Unknowns) -> bool:
    """Whether a Cholesky factor would, by nested dissection on a compact body."""
    width, count = unknowns.row_density, unknowns.global_size
    nodes = max(count / width, 2)
    each = 10 * nodes ** (1 / 3) if unknowns.mesh.topology.dim == 3 else 4 * math.log2(nodes)
    return 12 * count * width * each < _available(unknowns.comm) / 2


def _available(comm: MPI.Comm) -> float:
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    available = _host_memory() / host.size
    host.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        available = min(available, address_space)
    return comm.allreduce(available, MPI.MIN) * comm.size


def _host_memory() -> float:
    return float(min([psutil.virtual_memory().total, *group_limits(Path("/")), *_slurm_limits()]))


def group_limits(root: Path) -> Iterator[int]:
    """Of this process's control groups and of those above them, in either version."""
    groups = ["0::/", "0:memory:/"]  # a container sees its own as the root
    with suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / controllers / group / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Slurm may watch a job's memory without control groups. Zero means all."""
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        with suppress(KeyError, ValueError):
            if limit := 2**20 * math.prod(int(os.environ[name]) for name in names):
                yield limit
