"""Bad input raises on every rank, before the solve, and leaves u alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
from helpers import dirichlet_energy, finish, launch


def nan_on_last_rank(u):
    function = fem.Function(u.function_space)
    function.x.array[:1] = np.nan if WORLD.rank == WORLD.size - 1 else 0
    return function


def in_space(element, domain=None, **options):
    return {"u": fem.Function(fem.functionspace(domain or unit_mesh(2, 3), element), **options)}


CASES = {
    "negative K": (lambda J, u: {"K": -0.1}, "K = -0.1"),
    "NaN K": (lambda J, u: {"K": np.nan}, "K = nan"),
    "large K": (lambda J, u: {"K": 1.5}, "K = 1.5"),
    "text K": (lambda J, u: {"K": "0.1"}, "K must be a real"),
    "P2": (lambda J, u: in_space(("Lagrange", 2)), "P1"),
    "DG1": (lambda J, u: in_space(("DG", 1)), "P1"),
    "CR": (lambda J, u: in_space(("CR", 1)), "P1"),
    "complex": (lambda J, u: in_space(("Lagrange", 1), dtype=np.complex128), "complex128"),
    "single": (
        lambda J, u: in_space(("Lagrange", 1), unit_mesh(2, 3, dtype=np.float32), dtype=np.float32),
        "float32",
    ),
    "no function": (lambda J, u: {"u": u.x.array}, "u must be"),
    "linear form": (lambda J, u: {"objective": ufl.derivative(J, u)}, "functional"),
    "compiled form": (lambda J, u: {"objective": fem.form(J)}, "not compiled"),
    "no measure": (lambda J, u: {"objective": u**2}, "ufl.dx"),
    "other function": (lambda J, u: {"u": fem.Function(u.function_space)}, "does not depend on u"),
    "linear": (lambda J, u: {"objective": u * ufl.dx}, "no second derivative"),
    "NaN load": (lambda J, u: {"objective": J + nan_on_last_rank(u) * u * ufl.dx}, "NaN"),
    "NaN coefficient": (lambda J, u: {"objective": J + nan_on_last_rank(u) * u**2 * ufl.dx}, "NaN"),
    "NaN condition": (lambda J, u: {"bcs": [dirichlet(u, lambda x: np.nan * x[0])]}, "bcs.*NaN"),
    "NaN start": (lambda J, u: {"initial": nan_on_last_rank(u)}, "initial.*NaN"),
    "foreign start": (lambda J, u: {"initial": p1(unit_mesh(2, 4))}, "initial must be in"),
    "foreign condition": (lambda J, u: {"bcs": [dirichlet(p1(unit_mesh(2, 4)))]}, "another space"),
    "unbounded": (
        lambda J, u: {"objective": dirichlet_energy(u) - u * ufl.dx, "bcs": []},
        "unbounded",
    ),
    "method": (lambda J, u: {"method": "dca"}, "method"),
    "sparse": (lambda J, u: {"sparse": "both"}, "sparse"),
    "callback": (lambda J, u: {"callback": 3}, "callback"),
    "time limit": (lambda J, u: {"time_limit": -1}, "time_limit"),
    "options": (lambda J, u: {"petsc_options": "-ksp_view"}, "petsc_options"),
    "suffix": (lambda J, u: {"output": "u.txt"}, "must end in"),
    "output": (lambda J, u: {"output": f"{__file__}/u.xdmf"}, "output.*cannot be written"),
    "checkpoint": (lambda J, u: {"checkpoint": f"{__file__}/run"}, "checkpoint.*cannot be written"),
}


@pytest.mark.three_ranks
@pytest.mark.parametrize("case", CASES)
def test_bad_input(case):
    J, u, bcs = model_problem(unit_mesh(2, 4))
    u.x.array[:] = 3
    change, message = CASES[case]
    arguments = {"objective": J, "u": u, "K": 0.3, "bcs": bcs, "callback": pytest.fail}
    with pytest.raises((ValueError, TypeError), match=message):
        l0.minimize(**arguments | change(J, u))
    assert (u.x.array == 3).all()


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_a_budget_that_differs_between_ranks():
    J, u, bcs = model_problem(unit_mesh(2, 4))
    with pytest.raises(ValueError, match="differs between the ranks"):
        l0.minimize(J, u, 0.1 * (1 + WORLD.rank), bcs=bcs)


@pytest.mark.parallel
def test_a_concave_objective_is_refused():
    J, u, bcs = model_problem(unit_mesh(2, 4))
    with pytest.raises(l0.SolverError, match="convex"):
        l0.minimize(-J, u, 0.5, bcs=bcs)


@pytest.mark.parametrize(
    "options", [{"rho": 0}, {"rho": np.nan}, {"beta": 1}, {"stop": "never"}, {"max_iterations": 0}]
)
def test_bad_dca_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        l0.DCA(**options)


def test_import_without_dolfinx_says_how_to_get_it():
    output = finish(
        launch(1, "-c", "import sys; sys.modules['dolfinx'] = None; import dolfin_l0"), code=1
    )
    assert '".[wheels]"' in output
    assert "environment.yml" in output
