"""One place picks the method, says why, and can be overruled."""

import numpy as np
import pytest
import ufl
from ufl import dx

import dolfin_l0 as l0

from benchmarks.problems import controls, designs
from benchmarks.problems.functions import dg0, like, owned, p1
from benchmarks.problems.meshes import unit_mesh
from benchmarks.problems.model_problem import model_problem


def step(domain, space=p1):
    data = like(u := space(domain), lambda x: x[0] > 0.55)
    return (u - data) ** 2 * dx, u, data


def picked(result):
    (line,) = (line for line in result.summary().splitlines() if line.startswith("method"))
    assert line.split()[1] == f"{result.method},"
    return result.method, line.partition("since ")[2]


@pytest.mark.parallel
def test_forms_are_told_apart():
    J, u, bcs = model_problem(unit_mesh(2, 8))
    assert picked(l0.minimize(J, u, 0.3, bcs=bcs)) == ("energy", "f has a gradient energy")
    limits = [l0.Constraint(u * dx, upper=0.0)]
    assert l0.minimize(J, u, 0.3, bcs=bcs, constraints=limits).method == "energy"
    assert l0.minimize(J, u, 0.3, bcs=bcs, sparse="value").method == "fit"
    assert l0.minimize(J, u, 0.3, bcs=bcs, method=l0.DCA()).method == "DCA"
    J, u, _ = step(unit_mesh(2, 8))
    assert l0.minimize(J, u, 0.3).method == "fit"
    assert picked(l0.minimize(J, u, 0.3, levels=[0, 1])) == ("inverse", "u has levels")


@pytest.mark.medium
def test_designs_and_controls_name_their_method_and_their_states_solver():
    design = designs.heat_sink(8)
    limits = {"levels": [0, 1], "constraints": [design.volume(0.4)]}
    result = l0.minimize(design.objective, design.u, 3.0, **limits)
    assert picked(result) == ("design", "f is a compliance or an energy of the states")
    assert result.solver == "preonly+lu for the states"
    result = l0.minimize(*controls.fishing(8), 2, levels=[0, 1])
    assert picked(result) == ("switches", "u is a control in time")
    assert "for the states" in result.solver


@pytest.mark.medium
@pytest.mark.parallel
@pytest.mark.parametrize("method", ["fit", "inverse", "design", "switches"])
@pytest.mark.parametrize("goal", [{"K": 1}, {"price": 0.01}, {"target": 1e-9}], ids=str)
def test_each_method_finds_a_step_when_asked(method, goal):
    J, u, data = step(unit_mesh(1, 20), dg0)
    result = l0.minimize(J, u, bounds=(0, 1), method=method, **goal)
    assert picked(result) == (method, "you asked for it")
    assert np.allclose(owned(u), owned(data), atol=1e-4) and result.support_measure == 1


@pytest.mark.medium
@pytest.mark.parametrize("method", ["energy", "fit", "inverse"])
def test_a_string_is_solved_by_each_method_for_forms(method):
    def build(domain):
        _, u, bcs = model_problem(domain)
        return (0.5 * ufl.grad(u) ** 2 - u) * dx, u, bcs

    J, u, bcs = build(domain := unit_mesh(1, 20))
    results = [l0.minimize(J, u, 0.4, bcs=bcs, method=method)]
    results += l0.sweep(J, u, [0.4], bcs=bcs, method=method)
    results.append(l0.adapt(build, domain, 0.4, unknowns=40, method=method))
    for result in results:
        assert result.method == method
        assert result.objective == pytest.approx((0.6**3 - 1) / 24, rel=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"K": 0.3, "method": "energy"}, "needs a gradient energy"),
        ({"K": 0.3, "method": "fit", "levels": [0, 1]}, "takes no levels"),
        ({"K": 0.3, "method": "design"}, "bounds or levels"),
        ({"K": 0.3, "method": "switches"}, "one interval"),
        ({"price": "auto", "method": "fit"}, "neither mixtures nor"),
        ({"K": 0.3, "method": "Energy"}, "one of 'energy'"),
    ],
)
def test_a_method_that_cannot_run_is_refused(options, message):
    J, u, _ = step(unit_mesh(2, 4))
    with pytest.raises(ValueError, match=message):
        l0.minimize(J, u, **options)
    assert not u.x.array.any()


def test_a_checkpoint_belongs_to_its_method(tmp_path):
    J, u, _ = step(unit_mesh(2, 4))
    l0.minimize(J, u, 0.3, checkpoint=tmp_path / "run.l0")
    with pytest.raises(ValueError, match="another method"):
        l0.minimize(J, u, 0.3, method="inverse", checkpoint=tmp_path / "run.l0")
