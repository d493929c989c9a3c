"""One run of a fracture specimen in a process of its own. Prints its figures as JSON."""

import argparse
import importlib
import json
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
arguments = parser.parse_args()

example = importlib.import_module(f"rislab.examples.{arguments.name}")
sizes = {"cells": arguments.cells, "cell_size": arguments.cell_size}
problem = example.problem(**{name: size for name, size in sizes.items() if size})
rislab.solve(problem, 1e-3, tau=1.0)  # compiles the forms
changes_of_mesh = []
refine = Stepper._refine


def timed_refine(stepper: Stepper, refiner: object) -> None:
    started = time.perf_counter()
    refine(stepper, refiner)
    changes_of_mesh.append(time.perf_counter() - started)


Stepper._refine = timed_refine
run, comm = rislab.solve(problem, example.settings["t_end"], rtol=arguments.rtol), MPI.COMM_WORLD
damage = (problem.fields if arguments.cell_size else problem._statement.unknowns.fields)[0]
broken = damage.function_space.tabulate_dof_coordinates()[damage.x.array > 0.9]
figures = {
    "crack": np.concatenate(comm.allgather(broken)).tolist(),
    "nodes": int(run.nodes[-1]),
    "refining_seconds": sum(changes_of_mesh),
    "steps": run.steps,
    "seconds": run.solve_seconds,
    "displacement": run.probes["displacement"].tolist(),
    "force": run.probes["force"].tolist(),
    **run.counters,
}
if comm.rank == 0:
    print(json.dumps(figures))
