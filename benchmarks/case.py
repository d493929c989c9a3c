"""One run of the double well in a process of its own. Prints its figures as JSON."""

import argparse
import json
import resource
import tempfile

from mpi4py import MPI

import dolfinx
import psutil
from petsc4py import PETSc

import rislab
from rislab.examples import double_well
from rislab.output.recorder import Recorder

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, required=True)
parser.add_argument("--dimension", type=int, default=2)
parser.add_argument("--tol", type=float)
parser.add_argument("--tau", type=float, help="take uniform lagged steps, and watch the memory")
arguments = parser.parse_args()

comm, cells = MPI.COMM_WORLD, [arguments.cells] * arguments.dimension
create = dolfinx.mesh.create_unit_square if len(cells) == 2 else dolfinx.mesh.create_unit_cube
problem = double_well.on_mesh(create(comm, *cells))
resident = []

if arguments.tau is None:
    PETSc.Log.begin()
    solution = rislab.solve(problem, 1.0, arguments.tol)
else:
    record = Recorder.record

    def record_and_watch(recorder: Recorder) -> None:
        record(recorder)
        if recorder._stepper.step.k % 1000 == 0:
            resident.append(psutil.Process().memory_info().rss)

    Recorder.record = record_and_watch
    with tempfile.TemporaryDirectory() as out:
        solution = rislab.solve(problem, 1.0, tau=arguments.tau, scheme="lagged", out=out)

peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
events = {name: PETSc.Log.Event(name).getPerfInfo() for name in ("KSPSolve", "PCSetUp")}
figures = {
    "nodes": (arguments.cells + 1) ** arguments.dimension,
    "steps": solution.steps,
    "seconds": solution.solve_seconds,
    "peak_bytes": peak,
    "resident_bytes": resident,
    "krylov_seconds": events["KSPSolve"]["time"],
    "setup_seconds": events["PCSetUp"]["time"],
    **solution.counters,
}
if comm.rank == 0:
    print(json.dumps(figures))
