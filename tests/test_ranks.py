"""Runs the marked tests again under mpiexec."""

import pytest

from benchmarks import ROOT
from helpers import finish, launch


@pytest.mark.parametrize(
    ("ranks", "markers"),
    [
        (2, "three_ranks"),
        pytest.param(3, "three_ranks", marks=pytest.mark.slow),
        pytest.param(2, "parallel and not three_ranks and not slow", marks=pytest.mark.slow),
        pytest.param(2, "parallel and slow", marks=pytest.mark.slow),
    ],
)
def test_on_several_ranks(ranks, markers):
    arguments = ["-m", "pytest", "-q", "-p", "no:cacheprovider"]
    arguments += ["-o", "faulthandler_timeout=300", "-m", markers]  # a stuck rank prints its stack
    output = finish(launch(ranks, *arguments, cwd=ROOT), timeout=2400)
    assert output.count(" passed") == ranks
