from pathlib import Path

import rislab.fem  # noqa: F401  # loads MPI, which must come before DOLFINx  # isort: skip

import hypothesis
import pytest

from rislab.launcher import announced_size

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Under mpirun, only the tests that are written for it run."""
    if announced_size() > 1:
        items[:] = [item for item in items if item.get_closest_marker("parallel")]


@pytest.fixture
def shared_path(tmp_path):
    """One temporary folder for all ranks."""
    from mpi4py import MPI

    return Path(MPI.COMM_WORLD.bcast(tmp_path))
