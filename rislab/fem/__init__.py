"""Finite element problems. This is the only package that imports DOLFINx, PETSc and MPI."""

from rislab.fem import launch

launch.start()

from rislab.fem.adaptive.problem import AdaptiveProblem  # noqa: E402
from rislab.fem.contact.condition import Contact  # noqa: E402
from rislab.fem.meshes.distributing import read_mesh  # noqa: E402
from rislab.fem.meshes.domain import Domain  # noqa: E402
from rislab.fem.periodic.condition import Periodic  # noqa: E402
from rislab.fem.statement.accumulated import History, PathLength, Rises  # noqa: E402
from rislab.fem.statement.conditions import reaction  # noqa: E402
from rislab.fem.statement.points import value_at  # noqa: E402
from rislab.fem.statement.problem import FormProblem  # noqa: E402
from rislab.fem.statement.surfaces import Yield  # noqa: E402

__all__ = [
    "AdaptiveProblem",
    "Contact",
    "Domain",
    "FormProblem",
    "History",
    "PathLength",
    "Periodic",
    "Rises",
    "Yield",
    "reaction",
    "read_mesh",
    "value_at",
]
