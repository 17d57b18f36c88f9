"""Find plastic and metal objects in a tank of water, from currents and voltages at 32 electrodes.

    python demos/impedance_tomography.py --data data1.mat --reference ref.mat --level 1

The files are those of M. Räsänen et al., "Kuopio Tomography Challenge 2023 open electrical
impedance tomographic dataset", Zenodo record 8252370. Without them, a tank is simulated. The result
is labels.npy, 256² pixels with 0 for water, 1 for plastic and 2 for metal, with a picture. A
second picture and a ParaView file say how sure the outlines are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.io import loadmat
from scipy.spatial import Delaunay
from ufl import dx, grad, inner

import dolfin_l0 as l0

import cli

RADIUS, WATER, CONTACT = 0.115, 0.79, 1e-5  # of the 2-D model, in SI units
# Calibrated on the training tanks: to a 2-D model, objects seem further out and stronger.
STRETCH, GAIN = 1.05, 1.17
PRICE = 30.0  # what a metre of outline has to gain in f
ORDER = 7.0  # what a speck of one vertex in the middle costs the draws
_AXIS = RADIUS * ((np.arange(256) + 0.5) / 128 - 1)
PIXELS = _AXIS - 1j * _AXIS[:, None]
# The admittance matrix is symmetric. These are the pairs above its diagonal, and each entry's pair.
PAIRS = np.transpose(np.triu_indices(32))
ENTRIES = np.zeros((32, 32), dtype=int)
ENTRIES[tuple(PAIRS.T)] = ENTRIES.T[tuple(PAIRS.T)] = np.arange(len(PAIRS))


@dataclass
class Data:
    """Currents (32, patterns), channels (32, m), and two arrays of voltages (patterns, m)."""

    currents: np.ndarray
    channels: np.ndarray
    empty: np.ndarray
    filled: np.ndarray

    def at_level(self, level: int) -> "Data":
        """Without the first 2 (level - 1) electrodes."""
        gone, filled = 2 * (level - 1), self.filled.copy()
        filled[self.currents[:gone].any(axis=0)] = np.nan
        filled[:, self.channels[:gone].any(axis=0)] = np.nan
        return replace(self, filled=filled)


def tank_mesh(rings: int, comm: MPI.Comm) -> mesh.Mesh:
    """Concentric rings of vertices, of which the outermost has its corners at the electrodes'."""
    rim = 128 * max(round(rings / 24), 1)
    counts = [1, *(min(round(6.2 * k), rim) for k in range(1, rings - 2)), rim, rim, rim]
    turns = [
        (np.arange(n) + (rings - k) / 2 + 0.37 * k * (n != rim)) / n for k, n in enumerate(counts)
    ]
    points = np.concatenate([k / rings * np.exp(2j * np.pi * t) for k, t in enumerate(turns)])
    points = RADIUS * points.view(float).reshape(-1, 2)
    return l0.ArrayMesh(points, Delaunay(points).simplices, comm).mesh


class Tank:
    """The complete electrode model, as one experiment for each electrode.

    That electrode is held at 1 V and the others are grounded, so the currents that flow are the
    entries of the admittance matrix. u is -1 in plastic, 0 in water and 1 in metal. The effect of a
    small object is in proportion to this u, whereas it levels off in the conductivity or its log.
    `reconstruct` leaves the most probable materials in ``u``, and the draws' mean in ``mean``.

    ``wall`` holds u at water there. Otherwise an outline along the wall would cost nothing, and an
    object that touched it once could stay there, since the gradient misses what a gap would gain.
    """

    def __init__(self, rings: int, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        domain = tank_mesh(rings, comm)
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1)
        x = mesh.compute_midpoints(domain, 1, facets).T
        place = np.arctan2(-x[0], x[1]) * 16 / np.pi
        numbers = np.where(abs(place - place.round()) < 0.25, place.round() % 32, 32)
        tags = mesh.meshtags(domain, 1, facets, numbers.astype(np.int32))
        ds, x = ufl.ds(domain, subdomain_data=tags, degree=2), ufl.SpatialCoordinate(domain)
        covered = ufl.conditional(ufl.cos(32 * ufl.atan2(x[1], x[0])) > 0, 1, 0)

        V = fem.functionspace(domain, ("Lagrange", 1))
        u, v, states = fem.Function(V), ufl.TestFunction(V), [fem.Function(V) for _ in range(32)]
        sigma = WATER * (1 + 0.97 * u) / (1 - 0.97 * u)
        self.u, self.mean, self.experiments = u, fem.Function(V), []
        self.wall = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets), V)
        for k, y in enumerate(states):
            F = sigma * inner(grad(y), grad(v)) * dx(degree=2)
            F += covered * y * v / CONTACT * ds - v / CONTACT * ds(k)
            self.experiments.append(l0.PDEConstrained([], F, state=y))
        self.drops = [(int(k == j) - states[k]) * ds(j) for k, j in PAIRS.tolist()]

    def impedance(self) -> np.ndarray:
        """The matrix from the electrodes' currents to their voltages, for the present u."""
        readings = l0.Readings(self.drops, 0)
        l0.evaluate([*self.experiments, readings], self.u)
        return voltages(readings.predicted, np.eye(32))

    @cached_property
    def at_rest(self) -> np.ndarray:
        """That of the empty tank."""
        self.u.x.array[:] = 0
        return self.impedance()

    def labels(self) -> np.ndarray:
        """The ``mean`` in pixels, without the mesh's corners and without specks under 2.4 cm²."""
        inside, values = STRETCH * abs(PIXELS) < 0.999 * RADIUS, np.zeros(PIXELS.shape)
        pixels = l0.PointData(self.mean, STRETCH * PIXELS[inside].view(float).reshape(-1, 2), 0)
        l0.evaluate(pixels, self.mean)
        values[inside] = pixels.predicted
        values, labels = ndimage.gaussian_filter(values, 3), np.zeros(PIXELS.shape, dtype=int)
        for label, material in ((1, values < -0.4), (2, values > 0.4)):
            objects = ndimage.label(material)[0]
            labels[material & (np.bincount(objects.ravel())[objects] >= 300)] = label
        return labels


def voltages(drops: np.ndarray, currents: np.ndarray) -> np.ndarray:
    """For columns of currents that sum to zero. The admittance is singular without the constant."""
    return np.linalg.solve(drops[ENTRIES] / CONTACT + WATER / 32, currents)


def reconstruct(tank: Tank, data: Data, price: float = PRICE, **options: Any) -> l0.Posterior:
    """Fit the change from the empty tank, since no model matches the voltages themselves."""
    domain, missing = tank.u.function_space.mesh, np.isnan(data.filled - data.empty)
    kept = ~missing.all(axis=0)
    usable = ~missing[:, kept].any(axis=1)
    if not (kept.any() and usable.any()):
        raise ValueError("No pattern has a complete set of voltages.")
    # The patterns are combinations of a few, so an orthogonal change of basis loses nothing.
    _, sizes, basis = np.linalg.svd(data.currents * usable, full_matrices=False)
    basis = domain.comm.bcast(basis[sizes > 1e-6 * sizes[0]] * usable)
    I, M, Z = data.currents @ basis.T, data.channels[:, kept], tank.at_rest

    # An outline costs its length, and less where the data see little. Otherwise a small object near
    # the electrodes would be cheaper than the true one further in.
    weight = fem.Function(fem.functionspace(domain, ("DG", 0)))
    places = weight.function_space.tabulate_dof_coordinates() @ [1, 1j, 0]
    seen = np.linalg.norm(sensitivities(np.append(places, 0), I, M), axis=0)
    weight.x.array[:] = (seen[:-1] / seen[-1]) ** 0.25
    cost = weight / (1.45 * ufl.sqrt(ufl.CellVolume(domain)))  # over a triangle's width

    # The price weighs outlines against the data. Both are scaled so that the draws' outlines are as
    # loose as they can be without melting into specks. A vertex has six triangles.
    speck = 6 * RADIUS * np.sqrt(np.pi / domain.topology.index_map(2).size_global) / 1.45
    scale = ORDER / (speck * price) if price > 0 else 1.0
    measured = l0.Readings(
        tank.drops,
        I.T @ Z @ M + basis @ np.nan_to_num(data.filled - data.empty)[:, kept] / GAIN,
        transform=lambda drops: voltages(drops, I).T @ M,
        **errors(data, kept, basis, Z, scale**-0.5),
    )
    tank.u.x.array[:] = 0
    options |= {"price": scale * price, "levels": [-1, 0, 1], "cost": cost, "bcs": [tank.wall]}
    posterior = l0.sample([*tank.experiments, measured], tank.u, **options)
    tank.mean.x.array[:] = posterior.mean.x.array
    return posterior


def sensitivities(places: np.ndarray, I: np.ndarray, M: np.ndarray) -> np.ndarray:
    """What a unit of area and of u at each complex place does to the empty tank's voltages.

    This is the closed form for point electrodes, which is good enough to weigh errors and costs.
    """
    fields = 1 / (places[:, None] - 1j * RADIUS * np.exp(2j * np.pi * np.arange(32) / 32)) / np.pi
    products = np.einsum("xp,xc->pcx", fields @ I, fields.conj() @ M).real
    return -2 / WATER * products.reshape(-1, len(places))


def errors(data: Data, kept: np.ndarray, basis: np.ndarray, Z: np.ndarray, size: float) -> dict:
    """Those of ``basis @ (filled - empty)[:, kept]`` times ``size``, as `l0.Readings` takes them.

    Each cause is an unknown that the fit should not blame on objects, at about the size that it has
    in the training tanks. The gains get thrice theirs, for the model's errors. They leave out the
    gain that all have in common, so that they cannot explain the objects away.
    """
    I, M, unit = data.currents @ basis.T, data.channels[:, kept], np.eye(32)
    empty, change = (np.nan_to_num(a[:, kept]) for a in (data.empty, data.filled - data.empty))
    channels, links = np.eye(M.shape[1]), [unit - np.roll(unit, k, axis=1) for k in (1, 2)]

    def each(by_pattern: np.ndarray, by_channel: np.ndarray, centred: bool = False) -> np.ndarray:
        """Column e is the outer product of the two rows e."""
        columns = np.einsum("ep,ec->pce", by_pattern, by_channel).reshape(-1, len(by_pattern))
        return columns - centred * columns.mean(axis=1, keepdims=True)

    places = PIXELS[2::6, 2::6][abs(PIXELS[2::6, 2::6]) < 0.97 * RADIUS]
    causes = [
        (0.045, each((basis @ change).T, channels, True)),  # the channels' gains
        (0.024, each((basis @ change @ np.linalg.pinv(M)).T, M, True)),  # the electrodes'
        (0.045, each(I, np.linalg.pinv(I).T @ basis @ change, True)),  # the current sources'
        (0.06, each(basis.T, change, True)),  # the patterns'
        (1e-3, each((basis @ empty).T, channels)),  # drifts of the gains
        (1.2e-3, each(basis.T, empty)),
        (0.05, (basis @ empty).reshape(-1, 1)),  # the water's conductivity
        (2e-3, np.column_stack([each(I, M), (I.T @ M).ravel()])),  # each contact, and all together
        *((2e-4, each(link @ Z @ I, link @ Z @ M)) for link in links),  # the water at the wall
        # Specks in the water stand for what the mesh cannot draw, and for the third dimension.
        (0.5 * (6 * RADIUS / 128) ** 2, sensitivities(places, I, M)),
    ]
    # Voltages are linear in the currents. What that leaves of the empty tank's shows the crosstalk.
    whole = ~np.isnan(data.empty[:, kept]).any(axis=1)
    currents, floor = data.currents[:, whole], 2e-4 + 0.004 * (basis @ change).std()
    left = 0.02 * (empty[whole] - np.linalg.pinv(currents, 1e-6) @ currents @ empty[whole])
    noise = np.kron(np.eye(len(basis)), left.T @ left + floor**2 * channels)
    patterns = np.hstack([std * columns for std, columns in causes])
    return {"nuisance": patterns, "nuisance_std": size, "covariance": size**2 * noise}


def read(path: Path, reference: Path) -> Data:
    """The challenge's files."""

    def arrays(file: Path, *names: str) -> list[np.ndarray]:
        try:
            content = loadmat(file, appendmat=False)
            return [content[name].astype(float) for name in names]
        except Exception as error:  # SciPy has no one class for a bad file
            wanted = ", ".join(names)
            raise ValueError(f"'{file}' must be a .mat file with {wanted}: {error!r}") from None

    currents, channels, empty = arrays(reference, "Injref", "Mpat", "Uelref")
    driven, filled = arrays(path, "Inj", "Uel")
    shape = currents.shape[1], channels.shape[1]
    if len(currents) != 32 or not empty.size == filled.size == shape[0] * shape[1]:
        raise ValueError("The files must have 32 electrodes, and all voltages or NaN for them.")
    if driven.shape != currents.shape or (abs(driven - currents) > 0.01 * currents.max()).any():
        raise ValueError(f"'{path}' and '{reference}' have different patterns of current.")
    return Data(currents, channels, empty.reshape(shape), filled.reshape(shape))


def simulate(fine: Tank, truth: np.ndarray, seed: int) -> Data:
    """Data for a picture of labels, with errors of the kinds and sizes of the measured ones."""
    random, unit = np.random.default_rng(seed), np.eye(32)
    pairs = [(e, e + 2) for e in range(0, 32, 2)]
    pairs += [(a, b) for a in range(0, 32, 8) for b in range(0, 32, 2) if a != b]
    I, M = 1.48 * np.array([unit[a] - unit[b % 32] for a, b in pairs]).T, -np.diff(unit)

    def near(value: float, spread: float, *shape: int) -> np.ndarray:
        return value + spread * random.standard_normal(shape)

    x = fine.u.function_space.tabulate_dof_coordinates()[:, :2] / near(STRETCH, 0.02)
    column, row = np.clip((x * [1, -1] / RADIUS + 1) * 128, 0, 255).astype(int).T
    rest = fine.at_rest
    fine.u.x.array[:] = np.array([0, -1, 1])[truth[row, column]]
    Z = rest + near(GAIN, 0.08) * (fine.impedance() - rest)
    Z = near(1, 0.03) * Z + np.diag(near(0, 1e-3, 32) + near(0, 2e-3))
    driven = I * near(1, 0.015, 32, 1) * near(1, 0.02, 76)
    read = M * near(1, 0.008, 32, 1) * near(1, 0.015, 31)
    crosstalk = near(0, 0.06, 32) + unit[30]
    common = near(0, 0.06, 76)
    both = [
        (driven.T @ z + np.outer(leak, crosstalk) + near(0, 1e-4, 76, 32)) @ read
        for z, leak in ((rest, common), (Z, common + near(0, 0.015, 76)))
    ]
    return Data(I, M, *both)


def main() -> None:
    """Read or simulate a tank, and reconstruct it."""
    parser = cli.parser(__doc__)
    parser.add_argument("--data", type=Path, help="the tank with objects")
    parser.add_argument(
        "--reference", type=Path, help="the empty tank (default: ref.mat beside it)"
    )
    parser.add_argument(
        "--level",
        type=int,
        choices=range(1, 8),
        default=1,
        help="each further one drops 2 electrodes",
    )
    parser.add_argument("--price", type=float, default=PRICE, help="default %(default)s")
    parser.add_argument("--rings", type=int, choices=range(6, 97), default=24, metavar="6..96")
    args, pictures = parser.parse_args(), {}
    with cli.plain_errors():
        if args.data:
            data = read(args.data, args.reference or args.data.with_name("ref.mat"))
        else:
            z = PIXELS / RADIUS
            box = np.maximum(abs(z.real - 0.35), abs(z.imag + 0.3)) < 0.22
            pictures["truth"] = (abs(z + 0.35 - 0.3j) < 0.28) + 2 * box
            data = simulate(Tank(2 * args.rings), pictures["truth"], seed=0)
        tank, output = Tank(args.rings), args.out / "tank.xdmf"
        posterior = reconstruct(tank, data.at_level(args.level), args.price, output=output)
    cli.say(posterior.summary())
    pictures["result"] = tank.labels()
    if cli.comm.rank == 0:
        np.save(args.out / "labels.npy", pictures["result"])
        figure = Figure((4 * len(pictures), 4.2), layout="constrained")
        colours = ListedColormap(["#dcecf5", "#2a5caa", "#d9682a"])
        for k, (title, labels) in enumerate(pictures.items(), 1):
            axes = figure.add_subplot(1, len(pictures), k, title=title)
            axes.imshow(np.where(abs(PIXELS) < RADIUS, labels, np.nan), colours, vmin=0, vmax=2)
            axes.set_axis_off()
        figure.supxlabel("blue: plastic, orange: metal")
        figure.savefig(args.out / "tank.png")
    posterior.plot(args.out / "doubt.png")
    cli.say(f"wrote labels.npy, tank.png, doubt.png and tank.xdmf in {args.out}")


if __name__ == "__main__":
    main()
