"""The end of a resolved cycle, from which skips set out: where they land, and their rows."""

import math
from typing import NamedTuple

import numpy as np

from rislab.increment.solver import Solver
from rislab.stepping.course import Course, Cycling
from rislab.stepping.cycles.quantities import Quantities
from rislab.stepping.cycles.trend import Trend, like, summed
from rislab.system.curve import Step
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector


class Anchor(NamedTuple):
    step: Step
    course: Course
    vectors: dict[str, Vector]
    trend: Trend

    @property
    def cycling(self) -> Cycling:
        return self.course.cycling

    def target(self, model: Model, parts: Quantities, solver: Solver, count: int) -> Vector:
        """The quantities after so many cycles, but for what the one-way unknowns must make up."""
        trend, clip = self.trend, model.dissipation.initial.box.clip
        change = count * trend.rate if self.cycling.damping else trend.change(count)
        withheld = trend.withheld(change, parts.is_one_way)
        if model.history.initial and model.ranks.sum(np.count_nonzero(withheld))[0]:
            # What the histories will gain as that is made up must not count twice.
            x = clip((trend.start + withheld)[parts.unknowns])
            model.history.commit(solver.point(0.0, x))
            withheld[parts.histories] = (parts.at(x) - trend.start)[parts.histories]
        target = trend.start + like(change, change - withheld)
        target[parts.unknowns] = clip(target[parts.unknowns])
        return target

    def row(
        self,
        model: Model,
        parts: Quantities,
        point: Point,
        now: Cycling,
        rate: Vector,
        period: float,
    ) -> Step:
        """Up to `point`, with the sums of the cycles at the two ends. The later had this `rate`."""
        last, cycles = self.step, now.done - self.cycling.done
        # The sums weigh the two ends as the skip has done, and so agree with where it has led.
        defect = self.trend.defect(self.trend._replace(start=parts.at(point.x), rate=rate), cycles)
        turn, first = rate - self.trend.rate, self.cycling.last.sums
        shift = parts.share_along(defect, turn, np.array(now.ranges))
        shift = min(max(shift, -(cycles + 1) / 2), (cycles - 1) / 2)
        sums = summed(first, now.last.sums, cycles) + shift * (now.last.sums - first)
        path, dissipated, released, in_jumps = sums.tolist()

        # A one-way state dissipates by how far it has gone, whatever its rates have said.
        beyond = defect - shift * turn
        box, chosen = model.dissipation.at(0.0, point.x).box, np.flatnonzero(parts.is_one_way)
        thresholds = np.where(np.isinf(box.down), box.up, -box.down)
        dissipated = max(dissipated + model.ranks.sum(thresholds[chosen] @ beyond[chosen])[0], 0.0)

        length = cycles * period + path
        return Step(
            k=last.k + 1,
            s=last.s + length,
            t=now.done * period,
            tau=length,
            I1=0.0,
            I2=0.0,
            multiplier=0.0,
            energy=point.energy,
            dissipated=last.dissipated + dissipated,
            regime="skip",
            viscous=last.viscous + in_jumps,
            # The work of a cycle is a small difference, whose error the skip would multiply.
            work=last.work + point.energy - last.energy + dissipated + released + in_jumps,
            probes=model.probe(point),
            z=model.expose(point),
            nodes=model.nodes,
            released=last.released + released,
            mesh_error=model.refiner.error if model.refiner else math.nan,
        )
