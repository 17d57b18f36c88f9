"""The runs behind the checkpoints in tests/data: one file for each stage of each method.

`python tests/stored_runs.py ARCHIVE [PREFIX]` writes them with whichever dolfin_l0 is importable.
Do that once for each new format, and never again for a released one. The prefix picks the runs
whose stored states have changed.
"""

import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import ufl
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.controls import fishing
from benchmarks.problems.designs import heat_sink
from benchmarks.problems.functions import dirichlet, like, p1
from benchmarks.problems.meshes import tags, unit_mesh
from benchmarks.problems.model_problem import model_problem


def arguments(name):
    """The arguments of `minimize` for a run such as "energy" or "energy+initial"."""
    kind, _, variant = name.partition("+")
    J, u, bcs = model_problem(unit_mesh(2, 8))
    data = like(u, lambda x: (x[0] + 0.3 * x[1] > 0.599) + 0.1 * np.sin(40 * x[0] * x[1]))
    if kind == "reaction":
        J, bcs = J + 25 * u**2 * dx, []
    elif kind == "fit":
        J, bcs = 0.5 * (u - data) ** 2 * dx, []
    elif kind == "state":
        y, v = p1(u.function_space.mesh), ufl.TestFunction(u.function_space)
        F = (0.01 * inner(grad(y), grad(v)) + (y - u) * v) * dx
        J, bcs = l0.PDEConstrained(((y - data) ** 2 + 1e-3 * u**2) * dx, F, state=y), []
    elif kind == "ramp":
        bcs = [dirichlet(u, lambda x: x[0], lambda x: abs(x[0] - 0.5) > 0.499)]
    options = {
        "initial": {"initial": data},
        "value": {"sparse": "value"},
        "bounds": {"bounds": (-0.01, 0.8), "cost": 1 + data**2},
        "levels": {"levels": [0, 1]},
        "dca": {"method": l0.DCA()},
    }
    return {"objective": J, "u": u, "K": 0.3, "bcs": bcs} | options.get(variant, {})


def adaptive(**options):
    """The run behind adapt_3.tar, which e050323 stopped in the middle of its second mesh."""
    square, random = unit_mesh(2, 4), np.random.default_rng(0)
    places = random.random((200, 2))
    values = (places[:, 0] > 0.6) + 0.2 * random.standard_normal(200)

    def build(domain, _):
        return l0.PointData(u := p1(domain), places, values, noise=0.2), u, []

    halves = tags(square, 2, lambda x: x[0] > 0.5)
    known = {"levels": [0, 1], "cost": "interface", "unknowns": 150, "tags": halves}
    return l0.adapt(build, square, price="auto", **known, **options)


def other(name, **options):
    """The runs that e050323 stopped in each stage for others_3.tar.gz."""
    if name == "design":
        design = heat_sink(8)
        limits = {"levels": [0, 1], "constraints": [design.volume(0.4)]}
        return l0.minimize(design.objective, design.u, 3.0, **limits, **options)
    if name == "switches":
        return l0.minimize(*fishing(8), 2, levels=[0, 1], **options)
    if name == "sample":
        J, u, *_ = arguments("fit").values()
        return l0.sample(3000 * J, u, price=100, levels=[0, 1], draws=80, **options)
    given = arguments("state" if name == "constraint" else "energy")
    if name == "constraint":
        options["constraints"] = [l0.Constraint(given["u"] * dx, upper=0.4)]
    options |= {"target": {"K": None, "target": -0.012}, "value": {"sparse": "value"}}.get(name, {})
    return l0.minimize(**given | options)


def write(archive, prefix):
    """Stop each run in the middle of each of its stages, and keep a finished one too."""
    runs = ["energy", "ramp", "reaction", "fit", "state", "energy+dca", "state+value"]
    runs += ["energy+bounds", "state+bounds", "fit+levels"]
    runs += [f"{kind}+initial" for kind in ("energy", "fit", "state")]
    for name in (name for name in runs if name.startswith(prefix)):
        history = l0.minimize(**arguments(name)).history
        stops = {"done": 0}
        for stage in dict.fromkeys(record.stage for record in history):
            numbers = [record.iteration for record in history if record.stage == stage]
            stops[stage] = numbers[(len(numbers) - 1) // 2]
        for stage, last in stops.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "run.l0")
                l0.minimize(
                    **arguments(name), checkpoint=path, callback=lambda r, n=last: r.iteration == n
                )
                archive.writestr(f"{name}.{stage}.l0", path.read_bytes())


if __name__ == "__main__":
    warnings.simplefilter("ignore", l0.ConvergenceWarning)
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as file:
        write(file, sys.argv[2] if len(sys.argv) > 2 else "")
