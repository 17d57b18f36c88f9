"""Repeat the studies of "A DC-Reformulation for Gradient-L⁰-Constrained Problems".

The paper is by B. Dittrich, E. Herberg, R. Herzog and G. Müller. Each study prints a table beside
their values, and leaves it and its pictures in the output folder. The quick setting uses coarse
meshes, for which the paper has few values; --full uses the paper's own.
"""

import functools
import warnings

from mpi4py import MPI  # noqa: F401  (the wheel of DOLFINx finds MPI through it)

import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

import cli
from paper_mesh import gmsh_square

# 1/h: f, K - support, iterations
PAPER_MESHES = {
    32: (-0.008850, 4.49e-4, 319),
    64: (-0.009686, 1.92e-5, 233),
    128: (-0.010066, 2.73e-4, 222),
    256: (-0.010289, 6.68e-5, 232),
    512: (-0.010399, 1.03e-5, 220),
    1024: (-0.010381, 2.03e-5, 321),
}
# log10(rho): f, psi, iterations, at 1/h = 256
PAPER_PENALTIES = {
    4: (-0.033229, 9.52e-4, 46),
    5: (-0.019332, 2.63e-4, 49),
    6: (-0.011517, 3.22e-5, 60),
    7: (-0.010417, 3.29e-6, 73),
    9: (-0.010288, 3.30e-8, 98),
    12: (-0.010289, 3.29e-11, 161),
    15: (-0.010289, 3.29e-14, 222),
    18: (-0.010289, 7.30e-17, 265),
}
# beta: f, iterations, at 1/h = 512
PAPER_SCHEDULES = {0.95: (-0.010399, 220), None: (-0.00458, 2561)}

parser = cli.parser(__doc__)
parser.add_argument("--full", action="store_true", help="the paper's mesh sizes, up to 1/h = 1024")
parser.add_argument("--n", type=int, default=64, help="the finest 1/h of the quick setting")
parser.add_argument("--studies", nargs="+", choices=["mesh", "budget", "penalty", "schedule"])
args = parser.parse_args()
out = args.out / "paper"
warnings.simplefilter("ignore", l0.ConvergenceWarning)  # small penalties miss the budget by design


@functools.lru_cache(maxsize=1)
def problem(n: int) -> tuple:
    """The model problem on the paper's mesh."""
    domain = gmsh_square(n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = fem.Function(V, name="u")
    x = ufl.SpatialCoordinate(domain)
    g = 10 * x[0] * ufl.sin(5 * x[0]) * ufl.sin(7 * x[1])
    J = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx - g * u * ufl.dx

    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(0.0, boundary, V)]
    return J, u, bcs


def solve(n: int, K: float = 0.1, method: l0.DCA | None = None) -> l0.Result:
    """One run."""
    J, u, bcs = problem(n)
    return l0.minimize(J, u, K, bcs=bcs, method=method, progress=True)


def table(name: str, head: list[str], rows: list[list]) -> None:
    """Print a Markdown table, and save it."""
    cells = [[f"{c:.5g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    text = "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *cells])
    cli.say(f"\n{name}\n{text}")
    if cli.comm.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        (out / f"{name}.md").write_text(text + "\n")


def mesh_study() -> None:
    """The mesh size, with the default method beside it."""
    rows = []
    for n in PAPER_MESHES if args.full else (args.n // 2, args.n):
        r, (f, slack, steps) = solve(n, method=l0.DCA()), PAPER_MESHES.get(n, "–––")
        ours = [r.objective, f, 0.1 - r.support_measure, slack, r.history[-1].psi, r.iterations]
        rows.append([n, *ours, steps, solve(n).objective])
    head = ["1/h", "f", "paper", "K - support", "paper", "ψ", "iterations", "paper", "default's f"]
    table("mesh", head, rows)


def budget_study() -> None:
    """The budget, for which the paper has pictures only."""
    rows = []
    for K in (1.0, 0.5, 0.05, 0.01):
        r = solve(256 if args.full else args.n, K, l0.DCA())
        r.plot(out / f"budget_{K:g}.png", title=f"K = {K:g}")
        rows.append([K, r.objective, r.support_measure, r.iterations])
    table("budget", ["K", "f", "support", "iterations"], rows)


def penalty_study() -> None:
    """The penalty parameter, with the stagnation rule."""
    rows, curves = [], {}
    for exponent, values in PAPER_PENALTIES.items():
        r = solve(256 if args.full else args.n, method=l0.DCA(10.0**exponent, stop="stagnation"))
        f, psi, steps = values if args.full else "–––"
        rows.append([f"1e{exponent}", r.objective, f, r.history[-1].psi, psi, r.iterations, steps])
        curves[f"ρ = 1e{exponent}"] = [record.psi for record in r.history]
        if exponent <= 7:
            r.plot(out / f"penalty_1e{exponent}.png", title=f"rho = 1e{exponent}")
    table("penalty", ["ρ", "f", "paper", "ψ", "paper", "iterations", "paper"], rows)
    if cli.comm.rank == 0:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.5), layout="constrained")
        axes = figure.subplots()
        for label, psi in curves.items():
            axes.semilogy(psi, label=label, marker="o", markevery=[-1])
        axes.set(xlabel="iteration", ylabel="ψ")
        axes.legend()
        figure.savefig(out / "penalty_psi.png", dpi=130)


def schedule_study() -> None:
    """With and without the K-schedule."""
    rows = []
    for beta, values in PAPER_SCHEDULES.items():
        r = solve(512 if args.full else args.n, method=l0.DCA(beta=beta))
        for field in ("u", "multiplier"):
            r.plot(out / f"schedule_{beta}_{field}.png", field=field, title=f"beta = {beta}")
        f, steps = values if args.full else "––"
        rows.append([beta, r.objective, f, r.iterations, steps])
    table("schedule", ["β", "f", "paper", "iterations", "paper"], rows)


STUDIES = {
    "mesh": mesh_study,
    "budget": budget_study,
    "penalty": penalty_study,
    "schedule": schedule_study,
}
for study in args.studies or STUDIES:
    STUDIES[study]()
cli.say(f"\nwrote tables and pictures to {out}")
