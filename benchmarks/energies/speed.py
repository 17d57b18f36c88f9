"""Both methods beside the published implementation, on the model problem with K = 0.1.

    python -m benchmarks.energies.speed --n 256 512            # everything, on 1 and 2 ranks
    python -m benchmarks.energies.speed --n 1024 --no-baselines
    python -m benchmarks.energies.speed --n 2200 --mesh square --ranks 2 --methods default

Each run is a process of its own. Times leave out mesh generation, its distribution and JIT
compilation, which a small warm-up run takes care of; those are listed apart.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

from benchmarks.common import child_environment, head, row

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--n", type=int, nargs="+", default=[256], help="1/h")
parser.add_argument("--mesh", choices=["gmsh", "square", "cube"], default="gmsh")
parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
parser.add_argument("--methods", nargs="+", choices=["dca", "default"], default=["dca", "default"])
parser.add_argument("--no-baselines", action="store_true")
parser.add_argument("--repeat", type=int, default=1, help="report the median of this many runs")
parser.add_argument("--cache", type=Path, help="a folder that keeps the Gmsh meshes")
parser.add_argument("--child", help=argparse.SUPPRESS)
args = parser.parse_args()
comm = MPI.COMM_WORLD
PAPER_ITERATIONS = {256: 232, 512: 220, 1024: 321}


def arrays(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The cached Gmsh mesh on rank 0."""
    with np.load(args.cache / f"square_{n}.npz") as file:
        return (file["points"], file["cells"]) if comm.rank == 0 else (np.empty((0, 2)),) * 2


def ours(name: str, n: int) -> dict:
    """Time one method of this package."""
    from dolfinx import mesh

    import dolfin_l0 as l0

    from benchmarks.problems.meshes import triangle_mesh
    from benchmarks.problems.model_problem import model_problem

    method = l0.DCA() if name == "dca" else None
    create = mesh.create_unit_cube if args.mesh == "cube" else mesh.create_unit_square
    dim, start = 3 if args.mesh == "cube" else 2, time.perf_counter()
    J, u, bcs = model_problem(create(comm, *[20 if dim == 3 else 110] * dim))
    l0.minimize(J, u, 0.3, bcs=bcs, method=method)
    compiled = time.perf_counter()
    domain = triangle_mesh(comm, *arrays(n)) if args.mesh == "gmsh" else create(comm, *[n] * dim)
    J, u, bcs = model_problem(domain)
    comm.barrier()
    meshed = time.perf_counter()
    result = l0.minimize(J, u, 0.1, bcs=bcs, method=method)
    report = {
        "seconds": comm.allreduce(time.perf_counter() - meshed, MPI.MAX),
        "apart": {"warm-up": compiled - start, "mesh": meshed - compiled},
        "f": result.objective,
        "iterations": result.iterations,
        "stages": dict(result.timings),
        "solver": result.solver,
        "vertices": u.function_space.dofmap.index_map.size_global,
        "memory": peak_memory(),
    }
    if name == "dca" and args.mesh == "gmsh":
        M = l0.Sparsity(u.function_space).M()
        product, start = M.createVecLeft(), time.perf_counter()
        for _ in range(100):
            M.mult(u.x.petsc_vec, product)
        products = result.timings["dc"] / result.iterations * 100 / (time.perf_counter() - start)
        report["solver"] += f"; a step is {products:.0f} products with M"
    return report


def baseline(name: str, n: int) -> dict:
    """Time a SciPy baseline. The published one is extrapolated from ten steps."""
    from benchmarks.rivals.baselines import algorithm_1

    points, cells = arrays(n)
    once = name == "factor once"
    report = algorithm_1(points, cells, factor_once=once, steps=10_000 if once else 10)
    if not once:
        steps = PAPER_ITERATIONS.get(n, 230)
        report["stages"]["dc"] *= steps / 10
        report |= {"f": "–", "iterations": steps, "seconds": sum(report["stages"].values())}
    solver = "splu" if once else "spsolve; extrapolated from 10 steps"
    return report | {
        "apart": {},
        "solver": solver,
        "vertices": len(points),
        "memory": peak_memory(),
    }


def peak_memory() -> int:
    """The sum of the ranks' peak resident bytes."""
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)


def run(name: str, n: int, ranks: int, cache: Path) -> dict:
    """Launch one measurement."""
    command = [*["mpiexec", "-n", str(ranks)] * (ranks > 1), sys.executable, "-m", __spec__.name]
    command += ["--child", name, "--n", str(n), "--mesh", args.mesh, "--cache", str(cache)]
    return json.loads(subprocess.check_output(command, env=child_environment()).splitlines()[-1])


def compare(n: int, cache: Path) -> None:
    """Print the table for one mesh."""
    if args.mesh == "gmsh" and not (cache / f"square_{n}.npz").exists():
        seconds = run("gmsh", n, 1, cache)["seconds"]
        print(f"\nGmsh took {seconds:.1f} s")
    head(
        f"{args.mesh} {n}",
        "ranks",
        "s",
        "speed-up",
        "f",
        "steps",
        "kB/vertex",
        "solver",
        "seconds by stage",
        "apart",
    )
    baselines = [] if args.no_baselines or args.mesh != "gmsh" else ["published", "factor once"]
    reference = None
    cases = [(b, 1) for b in baselines] + [(m, r) for m in args.methods for r in args.ranks]
    runs: dict[tuple[str, int], list[dict]] = {case: [] for case in cases}
    for repeat in range(args.repeat):  # in turns, since the machine's speed drifts
        for name, ranks in cases:
            if name != "published" or repeat == 0:
                runs[name, ranks].append(run(name, n, ranks, cache))
    for (name, ranks), reports in runs.items():
        r = sorted(reports, key=lambda report: report["seconds"])[len(reports) // 2]
        reference = reference or r["seconds"]
        stages, apart = (
            ", ".join(f"{k} {v:.2f}" for k, v in r[key].items()) for key in ("stages", "apart")
        )
        times = f"{r['seconds']:.2f}", f"{reference / r['seconds']:.1f}"
        row(
            name,
            ranks,
            *times,
            r["f"],
            r["iterations"],
            f"{r['memory'] / r['vertices'] / 1e3:.2f}",
            r["solver"],
            stages,
            apart,
        )
    for name, ranks in cases:
        if ranks > 1 and (name, 1) in runs:
            pairs = zip(runs[name, 1], runs[name, ranks], strict=True)
            gains = sorted(round(one["seconds"] / many["seconds"], 2) for one, many in pairs)
            print(f"{name}: {ranks} ranks against one, turn by turn: {gains}")


if args.child == "gmsh":
    from benchmarks.problems.meshes import gmsh_arrays

    begun = time.perf_counter()
    points, cells = gmsh_arrays(args.n[0])
    np.savez(args.cache / f"square_{args.n[0]}.npz", points=points, cells=cells)
    print(json.dumps({"seconds": time.perf_counter() - begun}))
elif args.child:
    measured = (ours if args.child in ("dca", "default") else baseline)(args.child, args.n[0])
    if comm.rank == 0:
        print(json.dumps(measured))
else:
    with tempfile.TemporaryDirectory() as scratch:
        for size in args.n:
            compare(size, args.cache or Path(scratch))
