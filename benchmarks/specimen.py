"""One run of a fracture specimen in a process of its own. Prints its figures as JSON."""

import argparse
import importlib
import json
import resource
import time

from mpi4py import MPI

import numpy as np

import rislab
from rislab.stepping.loop import Stepper

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", help="a module of rislab.examples")
parser.add_argument("--cells", type=int)
parser.add_argument("--cell-size", type=float)
parser.add_argument("--rtol", type=float, required=True)
parser.add_argument("--until", type=float, default=0.0, help="the share of the peak force left")
parser.add_argument("--progress", action="store_true")
arguments = parser.parse_args()

example = importlib.import_module(f"rislab.examples.{arguments.name}")
sizes = {"cells": arguments.cells, "cell_size": arguments.cell_size}
problem = example.problem(**{name: size for name, size in sizes.items() if size})
rislab.solve(problem, 1e-3, tau=1.0)  # compiles the forms
clock, forces, changes_of_mesh = [time.perf_counter()], [], []
refine = Stepper._refine


def timed_refine(stepper: Stepper, refiner: object) -> None:
    started = time.perf_counter()
    refine(stepper, refiner)
    changes_of_mesh.append(time.perf_counter() - started)


def has_broken(step: rislab.Step) -> bool:
    clock.append(time.perf_counter())
    forces.append(step.probes["force"])
    return forces[-1] < arguments.until * max(forces)


Stepper._refine = timed_refine
t_end = example.settings["t_end"]
run = rislab.solve(
    problem, t_end, rtol=arguments.rtol, stop=has_broken, progress=arguments.progress
)
force, comm = np.array(forces), MPI.COMM_WORLD
late = np.arange(len(force)) > force.argmax()
mid_crack = late & (0.4 * force.max() < force) & (force < 0.8 * force.max())
damage = (problem.fields if arguments.cell_size else problem._statement.unknowns.fields)[0]
broken = damage.function_space.tabulate_dof_coordinates()[damage.x.array > 0.9]
figures = {
    "crack": np.concatenate(comm.allgather(broken)).tolist(),
    "nodes": int(run.nodes[-1]),
    "refining_seconds": sum(changes_of_mesh),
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
