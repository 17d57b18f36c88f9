"""Measured data: the four training tanks of the Kuopio Tomography Challenge 2023, at level 1.

    python -m benchmarks.measured.tank_model FOLDER [--pictures DIR]

FOLDER has ref.mat, data1.mat to data4.mat and true1.mat to true4.mat, from M. Räsänen et al.,
"Kuopio Tomography Challenge 2023 open electrical impedance tomographic dataset", Zenodo record
8252370. The complete electrode model is written here with SciPy, as another code would be, and
reaches the package as a `LeastSquares`. K is the truth's support. For one rank.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from matplotlib.tri import LinearTriInterpolator, Triangulation
from scipy import sparse
from scipy.io import loadmat
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.challenges import tank_score
from impedance_tomography import tank_mesh

RADIUS, WATER, CONTACT, LEVELS = 0.115, 0.79, 1e-5, [-8.0, 0.0, 6.0]
PIXELS = RADIUS * ((np.arange(256) + 0.5) / 128 - 1)


class Tank:
    """P2 potentials for the conductivity WATER · exp(u), with u in P1."""

    def __init__(self, currents: np.ndarray, channels: np.ndarray) -> None:
        domain = tank_mesh(24, MPI.COMM_SELF)
        self.V, Y = (fem.functionspace(domain, ("Lagrange", degree)) for degree in (1, 2))
        self.currents, self.channels, self.cells = currents, channels, self.V.dofmap.list
        self.points = self.V.tabulate_dof_coordinates()[:, :2]
        self.dofs, size = Y.dofmap.list, Y.dofmap.index_map.size_local
        nodes, weights = basix.make_quadrature(basix.CellType.triangle, 4)
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        slopes = Y.ufl_element().basix_element.tabulate(1, nodes)[1:, :, :, 0]
        self.slopes = np.einsum("cxr,rqi->cqxi", np.linalg.inv(edges), slopes)
        self.weights = np.abs(np.linalg.det(edges))[:, None] * weights
        self.hats = np.column_stack([1 - nodes.sum(axis=1), nodes])
        self.stiffness = np.einsum("cqxi,cqxj->cqij", self.slopes, self.slopes)

        facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1)
        middles = mesh.compute_midpoints(domain, 1, facets)
        turn = (np.arctan2(middles[:, 1], middles[:, 0]) - np.pi / 2) / (np.pi / 16)
        covered = np.abs(turn - np.rint(turn)) < 0.25
        tags = mesh.meshtags(domain, 1, facets[covered], 1)
        ds = ufl.Measure("ds", domain, subdomain_data=tags)(1)
        robin = ufl.TrialFunction(Y) * ufl.TestFunction(Y) / CONTACT * ds
        self.robin = fem.assemble_matrix(fem.form(robin)).to_scipy()
        x = Y.tabulate_dof_coordinates()
        nearest = np.rint((np.arctan2(x[:, 1], x[:, 0]) - np.pi / 2) / (np.pi / 16)) % 32
        self.loads = self.robin @ (nearest[:, None] == np.arange(32)).astype(float)
        self.size = size

    def voltages(self, u: np.ndarray) -> np.ndarray:
        """The readings, pattern by pattern. Keeps the fields for `jacobian`."""
        self.sigma = WATER * np.exp(u[self.cells] @ self.hats.T) * self.weights
        blocks = np.einsum("cq,cqij->cij", self.sigma, self.stiffness)
        places = np.repeat(self.dofs, 6, axis=1).ravel(), np.tile(self.dofs, 6).ravel()
        A = sparse.csc_matrix((blocks.ravel(), places), (self.size,) * 2) + self.robin
        self.fields = splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(self.loads)
        admittance = np.diag(self.loads.sum(axis=0)) - self.loads.T @ self.fields
        self.impedance = np.linalg.inv(admittance + admittance.trace() / 32**2)
        return (self.currents.T @ self.impedance @ self.channels).ravel()

    def jacobian(self) -> np.ndarray:
        """By reciprocity, from the fields of the patterns and of the channels."""
        driven, sensed = (
            self.slopes @ (self.fields @ self.impedance @ patterns)[self.dofs][:, None]
            for patterns in (self.currents, self.channels)
        )
        count, J = len(self.cells), 0
        for corner, hat in zip(self.cells.T, self.hats.T, strict=True):
            weighted = (driven * (self.sigma * hat)[..., None, None]).reshape(
                count, -1, driven.shape[-1]
            )
            products = weighted.transpose(0, 2, 1) @ sensed.reshape(count, -1, sensed.shape[-1])
            sums = sparse.csr_matrix(
                (np.ones(count), (corner, np.arange(count))), (len(self.points), count)
            )
            J -= sums @ products.reshape(count, -1)
        return J.T


def objective(tank: Tank, empty: np.ndarray, change: np.ndarray) -> l0.LeastSquares:
    """The misfit of the change from the empty tank, under a model of the errors."""
    s, currents = np.sqrt(np.mean(change**2)), tank.currents
    reference, at_rest = tank.voltages(np.zeros(len(tank.points))), tank.jacobian()
    wall = np.linalg.norm(tank.points, axis=1) > 0.94 * RADIUS
    drifts = np.einsum("ep,ec->pce", currents, tank.channels).reshape(len(change), 32)
    gains = np.einsum("pc,cd->pcd", empty, np.eye(31)).reshape(-1, 31)
    last = np.eye(len(change))[:, np.arange(len(change)) % 31 >= 29]
    errors = np.hstack(
        [
            s * drifts / np.abs(drifts).max() * 3,
            0.03 * gains,
            0.5 * s * last,
            2 * s * at_rest[:, wall],
        ]
    )
    covariance = errors @ errors.T + (1e-3 + 0.03 * s) ** 2 * np.eye(len(change))
    whiten = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(change)), lower=True)
    return l0.LeastSquares(
        lambda u: whiten @ (tank.voltages(u.x.array) - reference - change),
        lambda u: whiten @ tank.jacobian(),
    )


def main() -> None:
    """Solve and score each tank."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tanks", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--pictures", type=Path, help="a folder for tanks.png")
    args = parser.parse_args()
    ref = loadmat(args.folder / "ref.mat")
    # The 76 patterns are combinations of 15, so an orthogonal change of basis loses nothing.
    basis = np.linalg.svd(ref["Injref"], full_matrices=False)[2][
        : np.linalg.matrix_rank(ref["Injref"])
    ]
    tank, empty = (
        Tank(ref["Injref"] @ basis.T, ref["Mpat"].astype(float)),
        basis @ ref["Uelref"].reshape(-1, 31),
    )
    triangles, figure, scores = Triangulation(*tank.points.T, tank.cells), Figure((12, 6)), []
    head("tank", "score", "f", "the truth's f", "calls of residual and jacobian", "s")
    for number, axes in zip(args.tanks, figure.subplots(2, 4).T, strict=False):
        data = basis @ loadmat(args.folder / f"data{number}.mat")["Uel"].reshape(-1, 31)
        truth = loadmat(args.folder / f"true{number}.mat")["truth"]
        misfit, u = objective(tank, empty, (data - empty).ravel()), fem.Function(tank.V)
        column, line = np.clip((tank.points * [1, -1] / RADIUS + 1) * 128, 0, 255).astype(int).T
        u.x.array[:] = np.array([0, LEVELS[0], LEVELS[2]])[truth[line, column].astype(int)]
        K = l0.Sparsity(tank.V, cost="interface").support_measure(u)
        true_f, u.x.array[:], start = 0.5 * np.sum(misfit.residual(u) ** 2), 0, time.perf_counter()
        result = l0.minimize(misfit, u, K, levels=LEVELS, cost="interface")
        seconds = time.perf_counter() - start
        picture = LinearTriInterpolator(triangles, u.x.array)(*np.meshgrid(PIXELS, -PIXELS)).filled(
            0
        )
        labels = (picture < LEVELS[0] / 2) + 2 * (picture > LEVELS[2] / 2)
        scores.append(tank_score(truth, labels))
        row(number, scores[-1], result.objective, true_f, result.evaluations, seconds)
        for panel, shown in zip(axes, (truth, labels), strict=True):
            panel.imshow(shown, vmin=0, vmax=2)
    row("mean", np.mean(scores), "", "", "", "")
    if args.pictures:
        figure.savefig(args.pictures / "tanks.png")


if __name__ == "__main__":
    main()
