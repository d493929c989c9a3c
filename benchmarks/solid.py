"""The twisting crack on 10⁵ nodes, against the last release.

Each takes most of an hour or more, over which a machine's speed drifts. So the two run side by
side, with a core each. Their clocks count processor time, so that a run may be paused.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import release

# The force has fallen to these shares of its peak.
MILESTONES = (1.0, 0.8, 0.6, 0.4)

WORKER = f"""
import resource, time, rislab
from rislab.examples import twisting_crack
rislab.solve(twisting_crack.problem(cells=4), 1e-3, tau=1.0)
problem, forces = twisting_crack.problem(cells=int(input())), []
def report(step):
    forces.append(step.probes["force"])
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(time.process_time() - started, step.t, forces[-1], memory, flush=True)
    return forces[-1] < {MILESTONES[-1]} * max(forces)
started = time.process_time()
rislab.solve(problem, twisting_crack.settings["t_end"], stop=report)
"""


def follow(worker: release.Worker, cells: int, log: Path) -> np.ndarray:
    """For each step its clock, time, force and memory. The log shows how far a run has come."""
    print(cells, file=worker.stdin, flush=True)
    with log.open("w", buffering=1) as file:
        file.writelines(worker.stdout)
    return np.loadtxt(log).T


def seconds_at_milestones(clock: np.ndarray, force: np.ndarray) -> np.ndarray:
    top = force.argmax()
    fallen = 1 - np.minimum.accumulate(force[top:]) / force[top]
    return np.interp(1 - np.array(MILESTONES), fallen, clock[top:], right=np.nan)


def compare(out: Path, quick: bool) -> None:
    cells, names = 4 if quick else 46, (release.LAST_RELEASE, "checkout")
    logs, nodes = [out / f"solid-{name}.txt" for name in names], (cells + 1) ** 3
    with release.workers(release.LAST_RELEASE, WORKER) as pair, ThreadPoolExecutor(2) as threads:
        runs = list(threads.map(follow, pair, [cells] * 2, logs))
    for name, (clock, _, force, memory) in zip(names, runs, strict=True):
        print(
            f"{name}, {nodes:,} nodes: {len(clock)} steps in {clock[-1]:.0f} s, "
            f"peak force {force.max():.5f}, {memory[-1] / nodes / 1000:.1f} kB a node"
        )
    old, new = (seconds_at_milestones(clock, force) for clock, _, force, _ in runs)
    for share, theirs, ours in zip(MILESTONES, old, new, strict=True):
        print(f"To {share:.0%} of the peak: {ours:.0f} s, {theirs / ours:.2f} times as fast")
