"""A measured resistivity profile, with pyGIMLi's forward operator and beside its own inversion.

    python -m benchmarks.measured.resistivity slagdump.ohm [--seeds 0 3] [--calls 150]
        [--smooth 4 0.6] [--out DIR]

It needs pyGIMLi (C. Rücker, T. Günther and F. Wagner), whose example data have that file: a profile
over a slag dump, measured by M. Furche of the BGR. The errors are 3 % and 50 µV. u is the logarithm
of the resistivity. A call is one of the operator's response or of its Jacobian.
"""

import argparse
import logging
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import pygimli as pg
import ufl
from matplotlib.figure import Figure
from pygimli.physics import ert
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

import dolfin_l0 as l0

from benchmarks.common import head, row


def managing(data: Any) -> ert.ERTManager:
    """On the mesh as it is. By default it would refine that, and leave two cores no thread."""
    manager = ert.ERTManager(data, verbose=False)
    manager.fop._refineH2 = False
    manager.fop._core.setThreadCount(1)
    return manager


def profile(path: Path) -> tuple[ert.ERTManager, Any]:
    """With the data and the mesh set, and that mesh."""
    data = ert.load(str(path))
    data["k"] = ert.createGeometricFactors(data, numerical=True)
    data["rhoa"] = data["r"] * data["k"]
    data["err"] = ert.estimateError(data, relativeError=0.03, absoluteUError=5e-5)
    manager = managing(data)
    mesh = manager.createMesh(paraDX=0.3, paraMaxCellSize=3, paraDepth=15, quality=33)
    manager.fop.setData(data)
    manager.fop.setMesh(mesh)
    # By default the ground outside the model follows its edge, which the Jacobian leaves out.
    manager.fop.setRegionProperties(1, background=True, fix=float(np.median(data["rhoa"])))
    return manager, mesh


def region_count(cells: np.ndarray, values: np.ndarray) -> int:
    """Of the sets of triangles with one value that hang together by edges."""
    corners = coo_matrix((np.ones(cells.size), (np.arange(cells.size) // 3, cells.ravel())))
    shared = (corners @ corners.T).tocoo()
    shared.data = (shared.data == 2) & (values[shared.row] == values[shared.col])
    shared.eliminate_zeros()
    return connected_components(shared)[0]


def main() -> None:
    """Invert with each seed, and draw the first."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3], help="arguments of range")
    parser.add_argument("--smooth", type=float, nargs=2, default=[4, 0.6], help="length and std")
    parser.add_argument("--calls", type=int, help="the most of them")
    parser.add_argument("--out", type=Path, default=Path("out"))
    args = parser.parse_args()
    logging.getLogger("pyGIMLi").setLevel(logging.WARNING)
    manager, mesh = profile(args.data)
    data, operator, domain = manager.data, manager.fop, manager.fop.paraDomain
    points = np.array(domain.positions())[:, :2]
    triangles = np.array([cell.ids() for cell in domain.cells()])
    triangles = triangles[np.argsort(domain.cellMarkers())]
    cells, last = l0.ArrayMesh(points, triangles, MPI.COMM_SELF), {}

    def response(u: Any) -> np.ndarray:
        last["model"] = np.exp(cells.values(u))
        last["readings"] = np.array(operator.response(last["model"]))
        return np.log(last["readings"])

    def jacobian(u: Any) -> np.ndarray:
        operator.createJacobian(last["model"])
        matrix = pg.utils.gmat2numpy(operator.jacobian()) * last["model"]
        return cells.columns(matrix / last["readings"][:, None], u)

    values, pictures = np.log(np.array(data["rhoa"])), {}
    misfit = l0.LeastSquares(response, jacobian, values=values, noise=np.array(data["err"]))
    options: dict[str, Any] = {"price": "auto", "background": l0.Smooth(*args.smooth)}
    # The cells are far smaller near the electrodes. With this cost, each facet takes about as much.
    options |= {"bounds": np.log([1, 1000]), "cost": 1 / ufl.sqrt(ufl.CellVolume(cells.mesh))}
    head("method", "χ² / N", "calls", "regions", "converged", "s")
    for seed in range(*args.seeds):
        u, began = cells.function(np.median(values), on="cells"), time.perf_counter()
        result = l0.minimize(misfit, u, seed=seed, max_evaluations=args.calls, **options)
        regions = region_count(triangles, sharp := cells.values(result.sharp))
        work = result.evaluations, regions, result.converged, time.perf_counter() - began
        row(f"seed {seed}", result.residuals[0].chi2, *work)
        pictures = pictures or {"dolfin-l0": cells.values(u), "its sharp part": sharp}
    began, own = time.perf_counter(), managing(data)
    pictures["pyGIMLi, smooth"] = np.log(np.array(own.invert(mesh=mesh, lam=20, verbose=False)))
    row("pyGIMLi, smooth", own.inv.chi2(), "", "", "", time.perf_counter() - began)

    figure = Figure((8, 7.5), layout="constrained")
    for axes, (title, shown) in zip(figure.subplots(3), pictures.items(), strict=True):
        colours = {"cmap": "Spectral_r", "norm": "log", "vmin": 2.5, "vmax": 150}
        drawn = axes.tripcolor(*points.T, triangles, np.exp(shown), **colours)
        axes.set(title=title, aspect="equal", ylabel="height / m")
    figure.colorbar(drawn, ax=figure.axes, label="resistivity / Ωm", shrink=0.6)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "resistivity.png", dpi=90)


if __name__ == "__main__":
    main()
