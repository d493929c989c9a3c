"""The table of families, and the way from a seed to its faults."""

import hashlib
import pickle
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

import rislab

from . import comparison, conditioning, draws, materials, models, reference, statements

MOST_REDRAWS = 100

# A cached reference is good only for the code that made it.
_SOURCES = (Path(module.__file__) for module in (draws, materials, models, reference, conditioning))
_VERSION = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()[:12]


@dataclass(frozen=True)
class Family:
    draw: Callable
    model: Callable
    statement: Callable
    share: int  # of the seeds

    @property
    def on_mesh(self):
        return self.model is not models.Array


_OWN, _YIELD = {"norm": statements.norm_by_projection}, {"norm": statements.norm_by_yield}
FAMILIES = {
    "sliders": Family(draws.sliders, models.Array, statements.array, 4),
    "turning": Family(draws.turning, models.Array, statements.array, 4),
    "wells": Family(draws.wells, models.Array, statements.array, 2),
    "tomlinson": Family(draws.tomlinson, models.Array, statements.array, 2),
    "bar": Family(draws.bar, models.bar, statements.bar, 5),
    "point": Family(draws.point, models.point, statements.point, 2),
    "layers": Family(draws.layers, models.plate, statements.plate, 1),
    "plate": Family(draws.plate, models.plate, statements.plate, 1),
    "softening": Family(draws.softening, models.bar, statements.bar, 1),
    "damage": Family(draws.damage, models.Damage, statements.damage, 1),
    "truss": Family(draws.truss, models.Truss, statements.truss, 1),
    "ductile": Family(draws.ductile, models.Ductile, statements.ductile, 1),
    "hardening_ductile": Family(draws.hardening_ductile, models.Ductile, statements.ductile, 1),
    "own_turning": Family(draws.turning, models.Array, partial(statements.array, **_OWN), 1),
    "own_point": Family(draws.point, models.point, partial(statements.point, **_OWN), 1),
    "yield_point": Family(draws.point, models.point, partial(statements.point, **_YIELD), 1),
    "yield_plate": Family(draws.plate, models.plate, partial(statements.plate, **_YIELD), 1),
    **{
        name: Family(
            partial(draws.element_test, name), materials.ElementTest, statements.element_test, 1
        )
        for name in materials.LAWS
    },
    "cell": Family(draws.cell, models.cell, statements.cell, 2),
    "on_a_floor": Family(draws.on_a_floor, models.OnAFloor, statements.on_a_floor, 2),
    "solid": Family(draws.solid, models.plate, statements.solid, 0),  # costly, so only by name
}


@dataclass(frozen=True)
class Outcome:
    family: str
    seed: int
    features: tuple
    faults: list
    worst: float  # the greatest error of a probe, in units of rtol
    steps: int
    seconds: float
    reference_seconds: float

    def __str__(self):
        head = f"seed {self.seed} {self.family} [{', '.join(self.features)}] {self.steps} steps"
        return f"{head}: {' '.join(self.faults) or 'agrees.'}"


def family_of(seed):
    turns = [name for name, family in FAMILIES.items() for _ in range(family.share)]
    return turns[seed % len(turns)]


def _generate(name, seed):
    family, rng = FAMILIES[name], np.random.default_rng([seed, zlib.crc32(name.encode())])
    for _ in range(MOST_REDRAWS):
        draw = family.draw(rng)
        try:
            return draw, conditioning.robust_curve(family.model(draw), draw)
        except reference.Unresolved:
            if draw.convex and "prestress" not in draw.features:
                raise  # it has one answer, so the reference is at fault
    raise reference.Unresolved(f"no draw of {name} from seed {seed} is well conditioned")


def generate(name, seed, cache=None):
    """The first well-conditioned draw of a family from a seed, and its exact curve."""
    if cache is None:
        return _generate(name, seed)
    path = Path(cache) / _VERSION / f"{name}-{seed}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".partial")
        unfinished.write_bytes(pickle.dumps(_generate(name, seed)))
        unfinished.replace(path)
    return pickle.loads(path.read_bytes())


def _generate_once(name, seed, cache):
    """On the first rank, for all."""
    result = None
    if MPI.COMM_WORLD.rank == 0:
        try:
            result = generate(name, seed, cache)
        except Exception as error:  # the other ranks must not wait for ever
            result = error
    result = MPI.COMM_WORLD.bcast(result)
    if isinstance(result, Exception):
        raise result
    return result


def _solve(name, draw, exact):
    """The faults, the worst error and the count of steps."""
    duration, cap = draw.units.time, comparison.most_steps(exact, draw.rtol)
    options = {} if draw.rtol == 1e-3 else {"rtol": draw.rtol}  # the default, as users have it
    try:
        stated = FAMILIES[name].statement(draw)
        solution = rislab.solve(stated.problem, duration, max_steps=cap, **options)
        reading = comparison.read(solution, duration, stated.energy_unit, stated.probe_units)
    except Exception as error:  # whatever it is, it is this seed's fault and the next may run
        so_far = getattr(error, "solution", None)
        steps, jumps = (so_far.steps, len(so_far.jumps)) if so_far else (0, 0)
        if steps >= cap:
            reached = so_far.t[-1] / duration
            return [f"It crawls: {steps} steps and {jumps} jumps to t = {reached:.4f}."], 0.0, steps
        return [f"It raises {type(error).__name__}: {' '.join(str(error).split())}"], 0.0, steps
    faults, worst = comparison.compare(reading, exact, draw.rtol)
    if not FAMILIES[name].on_mesh and draw.block == 1:
        at_rest = (solution.multiplier == 0) & (solution.t > 0)
        t, z = reading.t[at_rest], solution.z[at_rest] / draw.units.length
        faults += comparison.balance_faults(models.Array(draw), draw.loads, t, z, exact, draw.rtol)
    return faults, worst, solution.steps


def check(seed, name=None, cache=None):
    """Solves one problem on all ranks, and compares it with its reference."""
    name, began = name or family_of(seed), time.perf_counter()
    try:
        draw, exact = _generate_once(name, seed, cache)
    except reference.Unresolved as error:
        return Outcome(name, seed, (), [f"The reference, not rislab, fails: {error}."], 0, 0, 0, 0)
    drawn = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)  # of other packages, and hidden from users
        faults, worst, steps = _solve(name, draw, exact)
    faults += [f"It warns: {' '.join(str(warning.message).split())}" for warning in caught]
    faults = list(dict.fromkeys(f for of_rank in MPI.COMM_WORLD.allgather(faults) for f in of_rank))
    seconds = time.perf_counter() - drawn
    return Outcome(name, seed, draw.features, faults, worst, steps, seconds, drawn - began)
