"""One run of a fracture specimen in a process of its own. Prints its figures as JSON."""

import argparse
import importlib
import json
import resource
import time

from mpi4py import MPI

import numpy as np

import rislab

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", help="a module of rislab.examples")
parser.add_argument("--cells", type=int)
parser.add_argument("--rtol", type=float, required=True)
parser.add_argument("--until", type=float, default=0.0, help="the share of the peak force left")
arguments = parser.parse_args()

example = importlib.import_module(f"rislab.examples.{arguments.name}")
problem = example.problem(cells=arguments.cells) if arguments.cells else example.problem()
rislab.solve(problem, 1e-3, tau=1.0)  # compiles the forms
clock, forces = [time.perf_counter()], []


def has_broken(step: rislab.Step) -> bool:
    clock.append(time.perf_counter())
    forces.append(step.probes["force"])
    return forces[-1] < arguments.until * max(forces)


run = rislab.solve(problem, example.settings["t_end"], rtol=arguments.rtol, stop=has_broken)
force, comm = np.array(forces), MPI.COMM_WORLD
late = np.arange(len(force)) > force.argmax()
mid_crack = late & (0.4 * force.max() < force) & (force < 0.8 * force.max())
figures = {
    "steps": run.steps,
    "seconds": run.solve_seconds,
    "mid_crack_seconds": np.diff(clock)[mid_crack].mean() if mid_crack.any() else np.nan,
    "peak_bytes": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024),
    "displacement": run.probes["displacement"].tolist(),
    "force": run.probes["force"].tolist(),
    **run.counters,
}
if comm.rank == 0:
    print(json.dumps(figures))
