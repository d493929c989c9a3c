"""Problems as plain data. Time runs from 0 to 1, and the units are applied only for rislab."""

import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

LAWS = ("linear", "Voce", "Ludwik")  # of isotropic hardening
LUDWIK_EXPONENT = 0.4


@dataclass(frozen=True)
class Polyline:
    times: tuple
    values: tuple

    def __call__(self, t):
        return np.interp(t, self.times, self.values)

    @property
    def turns(self):
        return self.times[1:-1]


@dataclass(frozen=True)
class Wave:
    amplitude: float
    cycles: float
    phase: float = 0.0

    def __call__(self, t):
        angle = 2 * math.pi * self.cycles * t + self.phase
        return self.amplitude * (math.sin(angle) - math.sin(self.phase))

    @property
    def turns(self):
        angles = math.pi * (np.arange(2 * self.cycles + 2) + 0.5)
        times = (angles - self.phase) / (2 * math.pi * self.cycles)
        return tuple(t for t in times if 0 < t < 1)


class Draw(SimpleNamespace):
    """Each has `features`, `convex`, `loads`, `rtol` and `units`. The rest is its family's."""


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _spread(rng, low, high, size=None):
    """Even in the logarithm."""
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def _finish(rng, features, *, convex, loads, **data):
    units = SimpleNamespace(time=1.0, length=1.0, stress=1.0)
    if rng.random() < 0.75:
        units.time, units.length, units.stress = 10 ** (np.array([-6, -9, -3]) + 15 * rng.random(3))
        features = [*features, "units"]
    rtol = float(rng.choice([1e-2, 1e-3, 1e-4], p=[0.2, 0.7, 0.1]))
    shapes = {"corners" if load.turns else "ramp" for load in loads if isinstance(load, Polyline)}
    shapes |= {"smooth" for load in loads if isinstance(load, Wave)}
    features = (*features, *sorted(shapes), f"rtol={rtol:g}")
    return Draw(features=features, convex=convex, loads=loads, rtol=rtol, units=units, **data)


def _corner_times(rng, legs):
    ends = np.cumsum(rng.uniform(0.4, 1, legs))
    return (0.0, *(ends / ends[-1]))


def _history(rng, peak, most_legs=4):
    """Up and down from zero. It reaches `peak`, and never exceeds it in size."""
    if rng.random() < 0.35:
        return Wave(peak, rng.uniform(0.3, most_legs / 2))
    legs = rng.integers(1, most_legs + 1)
    values = rng.uniform(0.55, 1, legs)
    values[1::2] = rng.uniform(-1, 0.3, legs // 2)
    if legs > 2 and rng.random() < 0.25:
        values[1] = values[0]  # a hold
    return Polyline(_corner_times(rng, legs), (0.0, *(peak * values / abs(values).max())))


def _path(rng, components, reach):
    """A history for each component of a vector that turns."""
    if rng.random() < 0.4:
        cycles = rng.uniform(0.4, 1.5)
        return [
            Wave(reach * rng.uniform(0.3, 0.6), cycles * (1 + k // 2), k % 2 * math.pi / 2)
            for k in range(components)
        ]
    legs = rng.integers(2, 5)
    strides = rng.normal(size=(legs, components))
    if rng.random() < 0.4:  # one component at a time, as in tension and then shear
        strides = np.eye(components)[np.arange(legs) % components] * np.sign(strides)
    strides *= reach * rng.uniform(0.5, 1, (legs, 1)) / np.linalg.norm(strides, axis=1)[:, None]
    times = _corner_times(rng, legs)
    return [Polyline(times, (0.0, *values)) for values in np.cumsum(strides, axis=0).T]


def _definite(rng, n, condition):
    axes, _ = np.linalg.qr(rng.normal(size=(n, n)))
    matrix = axes * _spread(rng, 1 / condition, 1, n) @ axes.T
    return (matrix + matrix.T) / 2


def _chain(rng, n, low, high):
    """The stiffness of springs between neighbours."""
    stretch = np.diff(np.eye(n), axis=0)
    return stretch.T * rng.uniform(low, high, n - 1) @ stretch


# In Rⁿ, with loads λ:  I = ½ (z − Sλ)·A(z − Sλ) + ½ z·Hz − z·Bλ + Σ c z⁴/4 + b (1 − cos 2πz)/4π²


def array_data(n, loads, **data):
    return {
        "loads": loads,
        "springs": np.zeros((n, n)),  # A
        "anchors": np.zeros((n, len(loads))),  # S
        "stiffness": np.zeros((n, n)),  # H
        "forces": np.zeros((n, len(loads))),  # B
        "quartic": np.zeros(n),  # c
        "corrugation": np.zeros(n),  # b
        "start": np.zeros(n),
        "lower": np.full(n, -np.inf),
        "upper": np.full(n, np.inf),
        "metric": np.ones(n),
        "block": 1,
    } | data


def _friction(rng, n, low, high, features):
    up = rng.uniform(low, high, n)
    kind = _pick(rng, "even", "even", "uneven", "one-way")
    down = up.copy() if kind == "even" else rng.uniform(low, high, n)
    if kind == "one-way":
        down[rng.integers(n)] = np.inf
    if kind != "even":
        features.append(kind)
    return {"up": up, "down": down}


def _diagonal_metric(rng, n, features):
    if n == 1 or rng.random() < 0.5:
        return np.ones(n)
    features.append("metric")
    return _spread(rng, 0.3, 3, n)


def sliders(rng):
    """Coupled springs with dry friction."""
    n, control = rng.integers(1, 6), _pick(rng, "force", "displacement")
    features = [f"n={n}", control]
    loads = [_history(rng, _spread(rng, 2, 20)) for _ in range(rng.integers(1, 3))]
    data = array_data(n, loads, **_friction(rng, n, 0.3, 1.2, features))
    data["metric"] = _diagonal_metric(rng, n, features)
    shares = rng.uniform(0.4, 1.2, (n, len(loads))) * rng.choice([-1, 1, 1], (n, len(loads)))
    if control == "force":
        data.update(stiffness=_definite(rng, n, 30), forces=shares)
    else:
        data.update(springs=_definite(rng, n, 10), anchors=2 * shares)
        data["stiffness"] = np.diag(rng.uniform(0, 0.2, n)) * rng.integers(2)
    if rng.random() < 0.3:
        features.append("quartic")
        data["quartic"] = _spread(rng, 1e-3, 0.3, n)
    if rng.random() < 0.35:
        features.append("bounds")
        data["upper"] = _spread(rng, 0.5, 8, n)
        data["lower"] = -_spread(rng, 0.5, 8, n) * rng.integers(2, size=n)
    if rng.random() < 0.12:
        features.append("prestress")
        data["start"] = np.clip(rng.uniform(-8, 8, n), data["lower"], data["upper"])
    elif n > 1 and rng.random() < 0.15:
        features.append("full metric")
        data["metric"] = _definite(rng, n, 10)
    return _finish(rng, features, convex=True, **data)


def turning(rng):
    """Blocks under a Norm, whose force turns."""
    block, blocks = _pick(rng, 2, 2, 3), _pick(rng, 1, 1, 2, 3)
    n, control = block * blocks, _pick(rng, "force", "displacement", "displacement")
    reach = _spread(rng, 2, 60 if control == "displacement" else 6)  # in yield strains
    features = [f"{blocks}x{block}", control, *["stiff"] * int(reach > 15)]
    threshold = rng.uniform(0.5, 1.2, blocks)
    data = array_data(n, _path(rng, block, reach), up=threshold, down=threshold, block=block)
    matrix = np.kron(_definite(rng, blocks, 4), np.eye(block))
    if rng.random() < 0.3:
        features.append("anisotropic")
        matrix = _definite(rng, n, 5)
    matrix /= matrix.diagonal().max()
    shares = np.kron(rng.uniform(0.7, 1.3, (blocks, 1)), np.eye(block))
    if control == "force":
        data.update(stiffness=matrix, forces=shares)
    else:
        data.update(springs=matrix, anchors=shares)
        if rng.random() < 0.5:
            features.append("kinematic")
            data["stiffness"] = _spread(rng, 0.003, 0.3) * np.eye(n)
    return _finish(rng, features, convex=True, **data)


def wells(rng):
    """A chain of double wells, all at −1 at first."""
    n, control = rng.integers(1, 5), _pick(rng, "force", "displacement")
    features, depth = [f"n={n}", control], _spread(rng, 0.6, 2, n)
    data = array_data(n, [_history(rng, rng.uniform(1.2, 2), 3)], quartic=depth, start=-np.ones(n))
    data.update(_friction(rng, n, 0.05, 0.3, features), metric=_diagonal_metric(rng, n, features))
    data["stiffness"] = _chain(rng, n, 0.02, 0.4) - np.diag(depth)
    shares = rng.uniform(0.6, 1.2, (n, 1))
    if control == "force":
        data["forces"] = shares
    else:
        springs = rng.uniform(0.1, 0.4, n)
        data.update(springs=np.diag(springs), anchors=shares / springs[:, None])
        data["stiffness"] -= np.diag(springs)  # so that −1 is at rest
    if rng.random() < 0.25:
        features.append("bounds")
        data["upper"] = rng.uniform(0.4, 1.3, n)
    return _finish(rng, features, convex=False, **data)


def tomlinson(rng):
    """Prandtl–Tomlinson: tips that springs drag over a lattice."""
    n = _pick(rng, 1, 1, 2, 3)
    features = [f"n={n}"]
    data = array_data(n, [_history(rng, rng.uniform(1.3, 3.5 if n == 1 else 2), 2)])
    data.update(_friction(rng, n, 0.01, 0.15, features), metric=_diagonal_metric(rng, n, features))
    data.update(springs=np.diag(rng.uniform(0.7, 1.3, n)), anchors=np.ones((n, 1)))
    data.update(stiffness=_chain(rng, n, 0.05, 0.5), corrugation=rng.uniform(2, 6, n))
    return _finish(rng, features, convex=False, **data)


# On meshes. Stresses are of the order of the yield stress, and each array has an entry a region.


def gain(law, modulus, rate, q, exp=np.exp):
    """The yield stress gained over the equivalent plastic strain `q`, for arrays and for UFL."""
    if law == "linear":
        return modulus * q
    if law == "Voce":
        return modulus * (1 - exp(-rate * q))
    return modulus * q**LUDWIK_EXPONENT if law == "Ludwik" else 0 * q


def _material(rng, regions, features, *, kinematic=False, laws=(None, None, *LAWS)):
    strain = _spread(rng, 2e-4, 1e-2)  # at yield
    young = rng.uniform(0.7, 1.4, regions) / strain
    law, rate = _pick(rng, *laws), np.full(regions, _spread(rng, 0.03, 0.5) / strain)
    modulus = rng.uniform(0.7, 1.4, regions) * {
        None: 0.0,
        "linear": _spread(rng, 0.005, 0.3) / strain,
        "Voce": rng.uniform(0.2, 1),
        "Ludwik": rng.uniform(0.2, 1) / (20 * strain) ** LUDWIK_EXPONENT,
    }[law]  # fmt: skip
    kinematic = kinematic or rng.random() < 0.4
    features += [law] * bool(law) + ["kinematic"] * kinematic or ["perfect"]
    # Steps of at least 4% keep two regions from yielding at once, which need not be unique.
    strength = rng.permutation(np.cumprod(rng.uniform(1.04, 1.3, regions)))
    if regions > 1 and rng.random() < 0.3:
        huge = _pick(rng, 1e6, 1e12, 1e18, math.inf)
        features.append("infinite yield" if huge == math.inf else "huge yield")
        strength[rng.integers(regions)] = huge
    return {
        "yield_strain": strain,
        "young": young,
        "strength": strength,
        "law": law,
        "modulus": modulus,
        "rate": rate,
        "kinematic": kinematic * _spread(rng, 0.02, 0.3) * young,
    }


def bar_data(lengths, control, **data):
    return {
        "lengths": lengths / lengths.sum(),
        "cells_a_region": 1,
        "control": control,
        "von_mises": False,
        "compression": 1.0,  # the yield stress in compression, over that in tension
        "bounds": (None, None),
        "second": None,
        "metric": 1.0,
    } | data


def bar(rng):
    """Regions in series, which harden."""
    regions, control = rng.integers(1, 4), _pick(rng, "force", "displacement")
    features = [f"regions={regions}", control]
    # Under a force, a bar that does not harden can only stay elastic.
    laws = (None, *LAWS, *LAWS) if control == "force" else (None, None, *LAWS)
    material = _material(rng, regions, features, laws=laws)
    data = bar_data(rng.uniform(0.5, 1.5, regions), control, **material)
    data["cells_a_region"] = rng.integers(1 + (regions == 1), 3)
    strain, kind = data["yield_strain"], _pick(rng, "von_mises", "von_mises", "L1", "two states")
    features.append(kind)
    data["von_mises"] = kind == "von_mises"
    if kind == "two states":
        data["second"] = {
            "strength": rng.uniform(0.5, 0.95, regions),
            "kinematic": _spread(rng, 0.1, 1) * data["young"],
        }
    if kind != "von_mises":
        data["compression"] = _pick(rng, 1.0, rng.uniform(1.1, 1.6), math.inf)
        features += {1.0: [], math.inf: ["one-way"]}.get(data["compression"], ["uneven"])
        if rng.random() < 0.4:
            features.append("bounds")
            data["bounds"] = (_pick(rng, 0.0, -strain), strain * rng.uniform(1, 6))
    if control == "displacement":
        peak = strain * _spread(rng, 2, 40)
    else:  # the force that gives a moderate plastic strain, and so lies below the limit load
        q = min(strain * _spread(rng, 0.5, 20), 2 / data["rate"][0])
        gained = gain(data["law"], data["modulus"], data["rate"], q) + data["kinematic"] * q
        peak = (data["strength"] + gained).min() * (1 if gained.any() else 0.97)
    return _finish(rng, features, convex=True, loads=[_history(rng, peak)], **data)


def softening(rng):
    """A bar whose weakest cell loses strength as it flows. It snaps back if that is fast enough."""
    cells, strain = rng.integers(2, 5), _spread(rng, 2e-4, 1e-2)
    data = bar_data(rng.uniform(0.7, 1.3, cells), "displacement", metric=_spread(rng, 0.1, 10))
    loss, steepness = rng.uniform(0.25, 0.6), rng.uniform(0.25, 0.9)  # the latter over E
    data.update(
        yield_strain=strain,
        young=np.full(cells, 1 / strain),
        strength=rng.permutation(np.cumprod(rng.uniform(1.05, 1.25, cells))),
        law="Voce",
        modulus=np.full(cells, -loss),
        rate=np.full(cells, steepness / loss / strain),
        kinematic=np.full(cells, _pick(rng, 0.0, 0.04) / strain),
    )
    features = [f"cells={cells}", *["kinematic"] * int(data["kinematic"].any())]
    loads = [_history(rng, strain * rng.uniform(1.6, 4), 3)]
    return _finish(rng, features, convex=False, loads=loads, **data)


def damage(rng):
    """A bar with a weaker cell: ½ E ((1 − α)² + residual) ε² + ½ h α², and α cannot heal."""
    cells, strain = rng.integers(2, 5), _spread(rng, 2e-4, 1e-2)
    lengths = rng.uniform(0.6, 1.4, cells)
    hardening, most = _pick(rng, 0.0, rng.uniform(1, 6)), _pick(rng, 1.0, rng.uniform(0.5, 0.9))
    return _finish(
        rng,
        [f"cells={cells}", *["hardening"] * int(hardening > 0), *["bounds"] * int(most < 1)],
        convex=False,
        loads=[_history(rng, strain * rng.uniform(1.5, 3.5), 3)],
        lengths=lengths / lengths.sum(),
        yield_strain=strain,
        young=1 / strain,
        toughness=strain * rng.permutation(np.cumprod(rng.uniform(1.1, 1.5, cells))),
        hardening=hardening * strain,
        residual=_spread(rng, 0.02, 0.15),
        most=most,
        metric=_spread(rng, 0.1, 10),
    )


def ductile(rng):
    """A point of `rislab.plasticity.ductile`, whose two thresholds depend on each other's state."""
    strain, onset = _spread(rng, 2e-4, 1e-2), _spread(rng, 1.5, 20)  # the latter in yield strains
    return _finish(
        rng,
        [],
        convex=False,
        loads=[_history(rng, strain * onset * rng.uniform(1.3, 3), 3)],
        yield_strain=strain,
        toughness=strain * (2 * onset - 1),  # 3 Gc / 8ℓ
        ell=rng.uniform(0.3, 2),
        law=None,
        modulus=0.0,
        rate=0.0,
        kinematic=0.0,
    )


def hardening_ductile(rng):
    draw = ductile(rng)
    draw.law, strain = _pick(rng, "linear", "Voce"), draw.yield_strain
    draw.modulus = rng.uniform(0.2, 1) * (0.1 / strain if draw.law == "linear" else 1)
    draw.rate, draw.kinematic = _spread(rng, 0.03, 0.3, 2) / strain * (1, rng.integers(2) / 3)
    draw.features += (draw.law, *["kinematic"] * int(draw.kinematic > 0))
    return draw


def truss(rng):
    """A von Mises truss of unit length and modulus, pushed through by a force."""
    slope, yields = rng.uniform(0.05, 0.3), rng.random() < 0.6
    limit = slope**3 / 3**1.5  # of the elastic truss, at a strain of slope²/3; flat it has slope²/2
    peak = limit * rng.uniform(1.1, 1.6)
    there_and_back = Polyline(_corner_times(rng, 2), (0.0, peak, -peak * rng.uniform(0.9, 1.2)))
    return _finish(
        rng,
        ["yielding" if yields else "elastic"],
        convex=False,
        loads=[_pick(rng, there_and_back, _history(rng, peak, 3))],
        slope=slope,
        strength=slope**2 * (rng.uniform(0.2, 0.47) if yields else 10),
        kinematic=_spread(rng, 0.05, 1),
    )


def point(rng):
    """One cell with a vector for a plastic strain, along a strain path that turns."""
    components, reach = _pick(rng, 2, 2, 3), _spread(rng, 2, 50)
    features = [f"components={components}", *["stiff"] * int(reach > 15)]
    data = _material(rng, 1, features)
    loads = _path(rng, components, reach * data["yield_strain"])
    return _finish(rng, features, convex=True, loads=loads, **data)


def layers(rng):
    """Two materials side by side in plane strain, with the same prescribed strain."""
    reach, features = _spread(rng, 3, 40), []
    data = _material(rng, 2, features)
    loads = _path(rng, 3, reach * data["yield_strain"])
    data.update(control="strain", columns=2, rows=1, width=2.0, poisson=rng.uniform(0, 0.4))
    return _finish(rng, features, convex=True, loads=loads, **data)


def solid(rng):
    """The same with one material, so that a block with this strain on its boundary is uniform."""
    draw = layers(rng)
    for name in ("young", "strength", "kinematic", "modulus", "rate"):
        setattr(draw, name, np.full(2, getattr(draw, name)[0]))
    return draw


def element_test(model, rng):
    """Two uniform cells of different materials, under the same loads on xx, yy and xy, and heat."""
    is_soil = model in ("mohr_coulomb", "drucker_prager")
    plane = _pick(rng, "strain", "axisymmetric", "space", *["stress"] * (model != "finite"))
    control = _pick(rng, "displacement", "mixed", *["force"] * (not is_soil))
    strain = _spread(rng, 3e-3, 1e-2) if model == "finite" else _spread(rng, 2e-4, 1e-2)
    young, features = rng.uniform(0.7, 1.4, 2) / strain, [plane, control]
    data = {
        "yield_strain": strain,
        "young": young,
        "poisson": rng.uniform(0.1, 0.4),
        "strength": rng.uniform(1, 1.3, 2),
        "expansion": strain * rng.uniform(-2, 2, 2),
        "weakening": rng.uniform(0, 0.2),
        "law": None if is_soil else "Voce",
        "modulus": rng.uniform(0.5, 1, 2),
        "rate": _spread(rng, 0.05, 0.3, 2) / strain,
        "hill": np.repeat([0.5, 1.5], 3) * (rng.uniform(0.5, 1.5, 6) if model == "hill" else 1),
        "axes": rng.uniform(0, 180, 2) * (plane != "axisymmetric"),
        "back_moduli": young[:, None] * _spread(rng, 0.02, 0.3, (2, 2)) * (1, model != "hill"),
        "fading": _spread(rng, 0.03, 1, 2) / strain * (model == "chaboche"),
        "friction": rng.uniform(10, 40, 2),
    }
    data["dilatancy"] = data["friction"] * _pick(rng, 1, 0, rng.uniform(0.1, 0.9))
    if model == "drucker_prager" and (data["dilatancy"] < data["friction"]).all():
        features.append("non-associated")
    if model == "hill" and plane == "axisymmetric":
        data["hill"][0] = data["hill"][2]  # or else the radial and the hoop stress would differ
    loads = _path(rng, 3, strain * _spread(rng, 3, 40 if model == "finite" else 15))
    if control == "mixed":
        loads[0] = Polyline((0.0, 1.0), (0.0, -rng.uniform(0.1, 0.5)))
    if control == "force":  # well below the limit load, which the hardening raises
        loads = [_history(rng, peak) for peak in rng.uniform(0.8, 1, 3) * (0.2, 1.1, 0.25)]
    if plane == "axisymmetric":
        loads[2] = Polyline((0.0, 1.0), (0.0, 0.0))
    is_heated = rng.random() < 0.5
    loads.append(_history(rng, 1.0, 2) if is_heated else Polyline((0.0, 1.0), (0.0, 0.0)))
    forced = [control != "displacement", control == "force"]
    forced.append(control == "force" and plane != "axisymmetric")
    data.update(model=model, plane=plane, forced=forced, loads=loads)
    return _finish(rng, features + ["heat"] * is_heated, convex=True, **data)


def plate(rng):
    """Two materials in plane strain, clamped on the left, and pulled and sheared on the right."""
    control = _pick(rng, "force", "displacement")
    features = [control]
    # Kinematic hardening makes the plastic strain unique, and lifts the limit load.
    data = _material(rng, 2, features, kinematic=True, laws=(None, None, "linear", "Voce"))
    reach = rng.uniform(0.8, 1.6) if control == "force" else data["yield_strain"] * 10
    data.update(control=control, columns=2, rows=rng.integers(1, 3))
    data.update(width=rng.uniform(0.8, 2), poisson=rng.uniform(0, 0.4))
    return _finish(rng, features, convex=True, loads=_path(rng, 2, reach), **data)


def cell(rng):
    """A periodic plate with an inclusion. Its mean strain is a load, or a global unknown."""
    control = _pick(rng, "mean strain", "mean stress", "multiplier")
    features = [control]
    data = _material(rng, 2, features, kinematic=True, laws=(None, None, "linear", "Voce"))
    reach = rng.uniform(0.8, 1.6) if control == "mean stress" else data["yield_strain"] * 5
    data.update(control=control, columns=int(rng.integers(2, 4)), rows=2)
    data.update(width=rng.uniform(0.8, 2), poisson=rng.uniform(0, 0.4))
    return _finish(rng, features, convex=True, loads=_path(rng, 3, reach), **data)


def on_a_floor(rng):
    """Two materials on a rough floor, pressed unevenly in time, and dragged to and fro."""
    control, mover = _pick(rng, "force", "displacement"), _pick(rng, "top moves", "floor moves")
    strain = _spread(rng, 1e-7, 1e-6)  # so small that the floor's slope turns no force
    wedge = 0.0 if control == "force" else _pick(rng, 0.0, rng.uniform(0.1, 0.6) * strain)
    levels = [1, rng.uniform(0.3 if control == "force" else -0.3, 1), rng.uniform(0.5, 1.2)]
    press = np.array([0, *levels]) * (1 if control == "force" else strain)
    data = {
        "control": control,
        "strain": strain,
        "wedge": wedge,
        "columns": 2 * int(rng.integers(1, 4)),
        "rows": int(rng.integers(1, 3)),
        "width": rng.uniform(2, 3),
        "poisson": rng.uniform(0, 0.45),
        "young": rng.uniform(0.5, 2, 2) / strain,
        "friction": rng.uniform(0.05, 0.6, 2) * [1, rng.random() < 0.8],
    }
    loads = [
        _history(rng, _spread(rng, 0.5, 6) * strain),
        Polyline(_corner_times(rng, 3), tuple(press)),
    ]
    return _finish(
        rng, [control, mover, *["wedge"] * bool(wedge)], convex=True, loads=loads, **data
    )
