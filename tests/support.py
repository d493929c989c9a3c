"""Helpers that several test files share."""

import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import rislab

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SCHEMES = ["lagged", "implicit"]
RISLAB = [sys.executable, "-m", "rislab"]
_MPIRUN = Path(sys.executable).with_name("mpirun")


def on_ranks(ranks, *words):
    launcher = [_MPIRUN if _MPIRUN.exists() else "mpirun", "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, *words)]


def execute(*words, ranks=1, check=True, timeout=240, **options):
    # Python's own copy of the environment lacks what MPI_Init has added to this process's.
    options.setdefault("env", dict(os.environ))
    result = subprocess.run(
        on_ranks(ranks, *words), capture_output=True, text=True, timeout=timeout, **options
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def frame_lengths(folder):
    entries = ElementTree.parse(folder / "fields.pvd").iter("DataSet")
    return [float(entry.get("timestep")) for entry in entries]


def assert_same_curve(first, second, atol=1e-7, energy_scale=1.0):
    assert list(first.regime) == list(second.regime)
    for name, scale in {"s": 1, "t": 1, "energy": energy_scale, "dissipated": energy_scale}.items():
        values = getattr(second, name) / scale
        np.testing.assert_allclose(getattr(first, name), values, rtol=atol, atol=atol)


def order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def spring(load, stiffness=1.0, z0=0.0, dissipation=None, **options):
    """`I = ½ k z² − load(t) z`, in each component."""
    return rislab.ArrayProblem(
        lambda t, z: np.sum(stiffness * z**2 / 2 - load(t) * z),
        lambda t, z: stiffness * z - load(t),
        lambda t, z: stiffness * np.eye(len(z)),
        z0,
        dissipation or rislab.L1(1.0),
        **options,
    )


def play(loads, up, down, lower=-np.inf, upper=np.inf, z0=0.0):
    """The exact state of a unit spring, for a load that is monotone between the given values."""
    states = [np.broadcast_to(z0, np.broadcast(z0, up, down, lower, upper).shape)]
    for load in loads:
        states.append(np.clip(np.clip(states[-1], load - up, load + down), lower, upper))
    return np.array(states[1:])


def fine_residuals(solution, gradient, mass, threshold=1.0, panels=100):
    """I1 and I2 of each step by a fine Simpson rule, for a lumped V. Shares no code with rislab."""
    shares = np.linspace(0, 1, 2 * panels + 1)
    weights = np.array([1, *[4, 2] * (panels - 1), 4, 1]) / (6 * panels)
    rows = []
    for t, dt, z, dz in zip(
        solution.t, np.diff(solution.t), solution.z, np.diff(solution.z, axis=0), strict=False
    ):
        g = np.array([gradient(t + share * dt, z + share * dz) for share in shares])
        distance = weights @ np.sqrt(np.maximum(abs(g) - threshold * mass, 0) ** 2 @ (1 / mass))
        viscous = np.sqrt(mass @ dz**2) * distance
        rows.append(
            (dt * distance, weights @ g @ dz + threshold * mass @ abs(dz) + viscous, viscous)
        )
    return np.array(rows).T
