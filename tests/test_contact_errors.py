"""What contact refuses, and what it warns of."""

import numpy as np
import pytest
import ufl
from contact_support import box, displacement, elastic, held, side
from dolfinx import fem

import rislab
from rislab.fem import AdaptiveProblem, Contact, FormProblem, reaction

pytestmark = pytest.mark.parallel


class Block:
    def __init__(self, grid=None):
        self.grid = grid or box([2, 1], [4, 2])
        self.u, self.t = displacement(self.grid)
        self.bottom, self.energy = side(self.grid, 1, 0), elastic(self.u) * ufl.dx
        self.bcs = [held(self.u, k, 0.0, 1, 1) for k in (0, 1)]

    def contact(self, gap=None, *arguments, **options):
        gap = gap or (lambda x: x[1] - self.t)
        return Contact(self.u, self.bottom, gap, *arguments, **options)

    def stated(self, *contacts, **options):
        options = {"equilibrium": [self.u], "contact": contacts, **options}
        return FormProblem(self.energy, None, self.t, None, self.bcs, **options)

    def solve(self, *contacts, t_end=0.01, **options):
        return rislab.solve(self.stated(*contacts), t_end, **options)


def cubic(block):
    return fem.Function(fem.functionspace(block.grid, ("Lagrange", 3, (2,))))


def with_pressure_in_the_energy(block):
    floor = block.contact()
    block.energy += floor.pressure * block.u[0] * block.bottom
    block.stated(floor)


MISTAKES = {
    "gap is not a function": lambda b: Contact(b.u, b.bottom, b.u[1]),
    "needs the displacement": lambda b: Contact(b.u[1], b.bottom, lambda x: x[1]),
    "degree 1 or 2": lambda b: Contact(cubic(b), b.bottom, lambda x: x[1]),
    "two that deform": lambda b: Contact(b.u, ufl.dS, lambda x: x[1]),
    "friction is 'rough'": lambda b: b.contact(None, "rough"),
    "friction is inf": lambda b: b.contact(None, np.inf),
    "friction is negative": lambda b: b.solve(b.contact(None, -0.1)),
    "covers no facet": lambda b: b.stated(Contact(b.u, b.bottom(7), lambda x: x[1])),
    "not those of Python or NumPy": lambda b: b.stated(b.contact(lambda x: np.hypot(*x))),
    "uses a field or the mesh's": lambda b: b.stated(b.contact(lambda x: x[1] + b.u[1])),
    "not a scalar in x": lambda b: b.stated(b.contact(lambda x: x)),
    "motion is not a vector": lambda b: b.stated(b.contact(None, 0.1, motion=b.t)),
    "change its sign": lambda b: b.solve(b.contact(lambda x: -x[1])),
    "no equilibrium field": lambda b: b.stated(b.contact(), equilibrium=[]),
    "There is no state": lambda b: b.stated(),
    "the problem lacks": lambda b: b.stated(b.contact(), outputs={"p": b.contact().pressure}),
    "follow from the forces": with_pressure_in_the_energy,
    "could slide along itself": lambda b: b.solve(b.contact(lambda x: x[1] + x[0] / 9 - b.t, 0.1)),
    "turns, changes its shape": lambda b: b.solve(b.contact(lambda x: x[1] - b.t * x[0], 0.1)),
    "cannot be skipped with Contact": lambda b: b.solve(b.contact(), period=1e-3),
    "cannot go with Contact": lambda b: rislab.solve(
        AdaptiveProblem(lambda grid: (own := Block(grid)).stated(own.contact()), b.grid, 0.1), 1.0
    ),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_in_a_contact_is_named(words):
    with pytest.raises(rislab.InputError, match=words):
        MISTAKES[words](Block())


def test_a_node_that_meets_two_obstacles_is_named():
    block = Block()
    walls = [block.contact(), Contact(block.u, ufl.ds, lambda x: x[0])]
    with pytest.raises(rislab.SolveError, match=r"node at \(0, 0\) enters an obstacle"):
        block.solve(*walls)


def test_a_condition_that_pushes_a_node_into_the_obstacle_is_an_error():
    block = Block()
    block.bcs.append(held(block.u, 1, 0.0, 0, 2))
    with pytest.raises(rislab.SolveError, match=r"node at \(2, 0\) enters an obstacle"):
        block.solve(block.contact())


def test_a_condition_that_drags_a_node_gets_a_warning():
    block = Block()
    block.bcs = [block.bcs[1], held(block.u, 0, block.t, 0, 0)]
    with pytest.warns(UserWarning, match=r"drags the node at \(0, 0\)"):
        block.solve(block.contact(None, 0.3))


def test_a_needle_that_passes_between_the_nodes_gets_a_warning():
    block = Block()
    needle = block.contact(lambda x: ufl.sqrt((x[0] - 0.75) ** 2 + (x[1] - block.t) ** 2) - 0.01)
    with pytest.warns(UserWarning, match="sharper than the cells"):
        block.solve(needle, t_end=0.2)


def test_a_reaction_that_counts_an_obstacles_push_gets_a_warning():
    block = Block()
    block.bcs = [block.bcs[1], held(block.u, 0, 0.0, 0, 0)]
    probes = {"wall": reaction(block.energy, block.u, block.bcs[1])}
    problem = block.stated(block.contact(lambda x: x[1] + x[0] / 2 - block.t), probes=probes)
    with pytest.warns(UserWarning, match=r"pushes the node at \(0, 0\) against its support"):
        rislab.solve(problem, 0.01)


def test_a_body_that_turns_far_at_small_strain_gets_a_warning():
    block = Block()
    block.energy += 1e-3 * block.t * block.u[1] * ufl.dx
    block.bcs = []
    seesaw = block.contact(lambda x: x[1] + 0.3 * block.t * (x[0] - 1), 1.0, motion=[0, 0])
    with pytest.warns(UserWarning, match="one of small strain"):
        block.solve(seesaw, t_end=0.5, rtol=0.03)


def test_uniform_steps_call_a_smooth_indentation_stick():
    block = Block()
    assert set(block.solve(block.contact(), tau=0.005).regime) == {"stick"}


@pytest.mark.slow
def test_a_node_that_slides_over_a_sharp_edge_is_named():
    block = Block()

    def gap(x):
        across, above = abs(x[0] - 1) - 0.5, x[1] - block.t
        outside = ufl.sqrt(ufl.max_value(across, 0) ** 2 + ufl.max_value(above, 0) ** 2)
        return outside + ufl.min_value(ufl.max_value(across, above), 0)

    with pytest.raises(rislab.SolveError, match=r"\([01].5, 0\) could not follow the obstacle"):
        block.solve(block.contact(gap))
