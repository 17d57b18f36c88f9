import os
import time

from mpi4py import MPI

import pytest


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


def pytest_exception_interact(report):
    """The first rank to fail ends all. At a normal exit, petsc4py would wait for the others."""
    if (world := MPI.COMM_WORLD).size > 1:
        os.write(2, f"\n{report.nodeid} failed on rank {world.rank}:\n{report.longrepr}\n".encode())
        time.sleep(1)  # for mpiexec to pass that on
        world.Abort(1)
