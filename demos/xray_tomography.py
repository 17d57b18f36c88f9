"""Find the holes in an acrylic disc, from X-ray views that cover only a narrow arc.

    python demos/xray_tomography.py --data htc2022_tb_full.mat --arc 60

The files are those of A. Meaney et al., "Helsinki Tomography Challenge 2022 open tomographic
dataset", Zenodo record 8041800. Without one, a disc is simulated. The result is labels.npy, 512²
pixels with 1 for acrylic. It is the mean of the best of a few runs on different meshes, and a
picture shows where those runs disagree. Lengths are in mm, and points are complex numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from scipy import ndimage, sparse
from scipy.io import loadmat
from scipy.optimize import least_squares
from scipy.spatial import Delaunay

import dolfin_l0 as l0

import cli

SOURCE, SCREEN = 410.66, 553.74  # from the source to the axis, and to the screen
SENSORS, PITCH = 560, 0.2  # on the screen
PIXEL = PITCH * SOURCE / SCREEN
_AXIS = PIXEL * (np.arange(512) - 255.5)
PIXELS = _AXIS - 1j * _AXIS[:, None]
# Calibrated on the training discs: the sensor behind the axis, the disc's radius, the path through
# acrylic as a polynomial in the reading, and what the screen's glare takes off that.
MIDDLE, RADIUS, HARDENING, GLARE = 279.25, 34.875, (0.0, 21.77, 2.09, 1.033), 2.77
RIM = 1.4  # that no hole reaches into
PRICE = 1 / 60  # what a millimetre of outline has to gain in f, for each view


@dataclass
class Scan:
    """Rising angles in radians, and for each view a row of readings -log(I / I₀)."""

    angles: np.ndarray
    readings: np.ndarray

    def within(self, start: float, arc: float) -> "Scan":
        """The views from ``start`` degrees after the first, over so many degrees."""
        turned = (np.degrees(self.angles - self.angles[0]) - start + 1e-4) % 360
        if (kept := turned <= arc + 2e-4).sum() < 10 or np.ptp(turned[kept]) < 5:
            raise ValueError(f"The arc has {kept.sum()} views. It needs 10, over 5° or more.")
        order = np.flatnonzero(kept)[np.argsort(turned[kept])]
        return Scan(np.unwrap(self.angles[order]), self.readings[order])

    @cached_property
    def paths(self) -> np.ndarray:
        """The length of each ray within acrylic."""
        light = np.exp(-self.readings)
        glare = blurred(light, 12) / light - 1
        return np.polynomial.polynomial.polyval(self.readings, HARDENING) + GLARE * glare

    @cached_property
    def groups(self) -> np.ndarray:
        """Rows of views that are so near as to count as one. More than 90 rows add only time."""
        size = 2 if np.degrees(np.diff(self.angles).max()) < 0.6 else 1
        groups = np.arange(len(self.angles) // size * size).reshape(-1, size)
        return groups[:: -(-len(groups) // 90)]


def read(path: Path) -> Scan:
    """One of the challenge's files."""
    try:
        content = loadmat(path, appendmat=False, simplify_cells=True)
        data = content.get("CtDataLimited") or content["CtDataFull"]
        readings = np.array(data["sinogram"], float)
        angles = np.radians(np.array(data["parameters"]["angles"], float).ravel())
    except Exception as error:  # SciPy has no one class for a bad file
        raise ValueError(
            f"'{path}' must be a .mat file whose CtDataLimited or CtDataFull has a sinogram and "
            f"parameters.angles: {error!r}"
        ) from None
    if readings.shape != (len(angles), SENSORS) or not len(angles):
        raise ValueError(
            f"'{path}' must have {SENSORS} readings for each of its {len(angles)} angles, but its "
            f"sinogram has the shape {readings.shape}."
        )
    if not (np.isfinite(angles).all() and (abs(readings) < 10).all()):
        raise ValueError(f"'{path}' must have finite angles, and readings -log(I / I₀) below 10.")
    order = np.argsort(angles := np.unwrap(angles))
    return Scan(angles[order], readings[order])


def blurred(views: np.ndarray, sensors: float) -> np.ndarray:
    """Each view, over about so many sensors."""
    return ndimage.gaussian_filter1d(views, sensors, axis=1, mode="nearest")


def shadows(points: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sensor behind each point in each view, and what a unit of area adds to all paths."""
    turned = np.multiply.outer(points, np.exp(-1j * angles)) + 1j * SOURCE
    zoom = SCREEN / PITCH / turned.imag
    return MIDDLE + zoom * turned.real, zoom * abs(turned) / turned.imag


def passing(point: complex, angles: np.ndarray) -> np.ndarray:
    """How far each ray passes from a point."""
    turned = point * np.exp(-1j * angles[:, None]) + 1j * SOURCE
    rays = PITCH * (np.arange(SENSORS) - MIDDLE) + 1j * SCREEN
    return abs((turned.conj() * rays / abs(rays)).imag)


def chords(centre: complex, angles: np.ndarray) -> np.ndarray:
    """The paths through a disc without holes, as the screen sees them."""
    return blurred(2 * np.sqrt(np.maximum(RADIUS**2 - passing(centre, angles) ** 2, 0)), 0.6)


def find_rim(scan: Scan) -> tuple[complex, float]:
    """The disc's centre, and a factor on the paths, from the rays that graze the rim."""
    shade, angles = scan.paths > 4, scan.angles
    middles = (shade.argmax(axis=1) + SENSORS - 1 - shade[:, ::-1].argmax(axis=1)) / 2
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    start = np.linalg.lstsq(ways, PIXEL * (middles - MIDDLE), rcond=None)[0]
    grazing = abs(passing(complex(*start), angles) - RADIUS) < RIM

    def misses(guess: np.ndarray) -> np.ndarray:
        return (chords(complex(*guess[:2]), angles) - guess[2] * scan.paths)[grazing]

    fit = least_squares(misses, [*start, 1.0], loss="soft_l1") if grazing.any() else None
    if fit is None or fit.fun.std() > 2 or not 0.7 < fit.x[2] < 1.4:
        raise ValueError("At their angles, the views show no acrylic disc 70 mm across.")
    return complex(*fit.x[:2]), fit.x[2]


class Disc:
    """The inverse problem on equilateral triangles of this ``size``, turned by some radians.

    u is 1 in a hole, and 0 in acrylic. The mesh ends within the rim.
    """

    def __init__(self, scan: Scan, size: float, turn: float, comm: MPI.Comm) -> None:
        self.scan, self.size, (self.centre, self.gain) = scan, size, find_rim(scan)
        self.axes, n = size * np.exp(1j * (turn + np.array([0, np.pi / 3]))), int(45 / size)
        lattice = np.tensordot(self.axes, np.indices((2 * n + 1, 2 * n + 1)) - n, 1)
        self.kept = abs(lattice) < RADIUS - RIM + 1.5 * size
        points = lattice[self.kept]
        cells = Delaunay(points.view(float).reshape(-1, 2)).simplices
        cells = cells[abs(points[cells] - np.roll(points[cells], 1, 1)).max(axis=1) < 1.1 * size]
        self.mesh = l0.ArrayMesh((self.centre + points).view(float).reshape(-1, 2), cells, comm)
        self.u = self.mesh.function(0.0, "points")
        self.bounds = 0, self.mesh.function(abs(points) < RADIUS - RIM, "points")
        # The mesh cannot tell neighbouring sensors apart. So they are merged into bins, under bell
        # curves that lie about a cell apart.
        self.width = 0.93 * size / PIXEL
        self.bins, self.spread = np.arange(0, SENSORS, self.width), 0.55 * self.width

    def merged(self, views: np.ndarray) -> np.ndarray:
        """One number for each bin of each group of views."""
        bells = np.exp(-0.5 * ((np.arange(SENSORS)[:, None] - self.bins) / self.spread) ** 2)
        return (views[self.scan.groups].mean(axis=1) @ (bells / bells.sum(axis=0))).ravel()

    def projector(self) -> sparse.csc_matrix:
        """From this rank's dofs to the merged paths. Each stands for the hexagon around it."""
        V, groups, count = self.u.function_space, self.scan.groups, len(self.bins)
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local] @ [1, 1j, 0]
        places, gains = shadows(points, self.scan.angles[groups])
        middles = places.mean(axis=2, keepdims=True)
        near = (middles // self.width).astype(int) + np.arange(-1, 3)
        # A group's views and the screen blur the shadow further. Mixtures have done some of that.
        blur = places.var(axis=2, keepdims=True) + 0.5 - 0.035 * (self.size / PIXEL) ** 2
        weights = np.exp(-0.5 * (self.width * near - middles) ** 2 / (self.spread**2 + blur))
        area = np.sqrt(0.75) * self.size**2
        weights *= (area / self.width * gains.mean(axis=2) / weights.sum(axis=2))[..., None]
        rows = near.clip(0, count - 1) + count * np.arange(len(groups))[:, None]
        starts, shape = (
            4 * len(groups) * np.arange(len(points) + 1),
            (len(groups) * count, len(points)),
        )
        return sparse.csc_matrix((weights.ravel(), rows.ravel(), starts), shape)

    def misfit(self) -> l0.LeastSquares:
        """Compare each ray's path through the holes with what it lacks of the whole disc's."""
        scan, comm, paths = self.scan, self.mesh.mesh.comm, self.gain * self.scan.paths
        # The noise grows with the path. Errors that vary slowly along the screen are larger still,
        # so each bin counts less half of its neighbour.
        noise = (0.12 + 0.1 * (self.merged(paths) / 70) ** 2) * np.sqrt(2 / scan.groups.shape[1])
        inside = self.merged(passing(self.centre, scan.angles)) < RADIUS - 1
        weigh = sparse.diags([1.0, -0.5], [0, 1], noise.shape * 2) @ sparse.diags(1 / noise)
        weigh = weigh.tocsr()[inside & np.roll(inside, -1)]
        A = weigh @ self.projector()
        # The hardening differs from disc to disc, by some tenths of a millimetre for each power.
        # The powers are blurred, or the fit would use them to cancel the data's noise and detail.
        powers = (ndimage.gaussian_filter((scan.readings / 2) ** k, (4, 10)) for k in range(4))
        return l0.LeastSquares(
            lambda u: comm.allreduce(A @ u.x.array[: A.shape[1]]),
            lambda u: A,
            values=weigh @ self.merged(chords(self.centre, scan.angles) - paths),
            nuisance=weigh @ np.column_stack([self.merged(power) for power in powers]),
            nuisance_std=[0.1, 1.0, 0.6, 0.6],
        )

    def solve(self, **options: Any) -> l0.Result:
        """The holes, with their outlines placed within the cells."""
        options |= {"levels": [0, 1], "mixtures": True, "cost": "interface", "bounds": self.bounds}
        return l0.minimize(self.misfit(), self.u, price=PRICE * self.scan.groups.size, **options)

    def acrylic(self, holes: fem.Function) -> np.ndarray:
        """Its share of each of the challenge's pixels."""
        values, z = np.zeros(self.kept.shape), PIXELS - self.centre
        values[self.kept] = self.mesh.values(holes)
        steps = np.tensordot(np.linalg.inv([self.axes.real, self.axes.imag]), [z.real, z.imag], 1)
        shares = ndimage.map_coordinates(values, steps + len(values) // 2, order=2)
        return (abs(z) < RADIUS) * (1 - ndimage.gaussian_filter(shares, 1.5))


def discs(scan: Scan, size: float = 0.6, comm: MPI.Comm = MPI.COMM_WORLD) -> Iterator[Disc]:
    """The problem on several meshes. A narrow arc leaves more to chance, and gets more of them."""
    count = 6 if np.degrees(np.ptp(scan.angles)) < 55 else 2
    for k in range(count):
        yield Disc(scan, size, scan.angles.mean() + (k + 0.4) * np.pi / 3 / count, comm)


def better_half(results: list[l0.Result]) -> np.ndarray:
    """The numbers of the runs that cost least, but of two at least. They have the truer holes."""
    return np.argsort([r.objective + r.price * r.K for r in results])[: max(len(results) // 2, 2)]


def simulate(truth: np.ndarray, start: float, arc: float, seed: int) -> Scan:
    """Views of a picture of labels, with errors of the kinds and sizes of the measured ones."""
    random, angles = np.random.default_rng(seed), np.radians(start + np.arange(0, arc + 0.1, 0.5))
    paths, points = np.zeros((len(angles), SENSORS)), PIXELS[truth > 0]
    for row, angle in zip(paths, angles, strict=True):
        places, gains = shadows(points, angle)
        fine = np.bincount(np.rint(8 * places).astype(int), 8 * PIXEL**2 * gains, 8 * SENSORS)
        row[:] = ndimage.gaussian_filter1d(fine, 5.5)[::8]
    grid, gain = np.linspace(-0.1, 3, 200), random.normal(1, 0.025)
    hardening = gain * np.array(HARDENING) * random.normal(1, [0, 0.02, 0.1, 0.1])
    light = np.exp(-np.interp(paths, np.polynomial.polynomial.polyval(grid, hardening), grid))
    light += random.normal(0.1, 0.01) * (blurred(light, 12) - light)
    # Scattered light, which changes over some 60 views and 80 sensors
    waves = np.tensordot(random.normal(size=(30, 2)) / [60, 80], np.indices(light.shape), 1)
    light += 1e-4 * np.cos(waves + random.uniform(0, 2 * np.pi, (30, 1, 1))).sum(axis=0)
    light *= 1 + random.normal(0, 0.003, SENSORS) + random.normal(0, 5e-4, (len(angles), 1))
    return Scan(angles, -np.log(light + random.normal(0, 0.0043 * np.sqrt(light))))


def simple_disc() -> np.ndarray:
    """Labels with a round hole, a triangle, a bent slit and a cross."""
    z = PIXELS + 0.4 + 0.9j
    corners = np.exp(2j * np.pi * (np.arange(3) / 3 + 0.04))
    triangle = ((z[..., None] - 14 - 11j) * corners).real.max(axis=2) < 5
    slit = (abs(abs(z + 9 + 10j) - 11) < 1.2) & (z.imag < -7)
    arms = np.sort(abs(((z - 16 + 12j) * np.exp(0.5j)).view(float).reshape(512, 512, 2)), axis=2)
    return (abs(z) < RADIUS) & ~(
        (abs(z + 12 - 14j) < 8) | triangle | slit | (arms < [1.5, 7]).all(2)
    )


def draw(pictures: dict[str, np.ndarray], doubt: np.ndarray, path: Path) -> None:
    """The last of them has the doubt on it, in yellow."""
    figure = Figure((4 * len(pictures), 4.7), layout="constrained")
    for k, (title, labels) in enumerate(pictures.items(), 1):
        axes = figure.add_subplot(1, len(pictures), k, title=title)
        axes.imshow(labels, "Blues", vmin=0, vmax=1.4)
        axes.set_axis_off()
    axes.imshow(np.dstack([np.ones((*doubt.shape, 3)) * [1, 0.78, 0], doubt.clip(0, 0.85)]))
    axes.contour(labels, [0.5], colors="black", linewidths=0.7)
    figure.supxlabel("yellow: the runs disagree")
    figure.savefig(path)


def main() -> None:
    """Read or simulate a disc, and reconstruct it."""
    parser = cli.parser(__doc__)
    parser.add_argument("--data", type=Path, help="a file of the challenge")
    parser.add_argument("--start", type=float, default=0.0, help="degrees of views to skip")
    parser.add_argument("--arc", type=float, help="degrees to use (default: all, or 40 simulated)")
    parser.add_argument("--size", type=float, default=0.6, help="of a cell (default %(default)s)")
    args, pictures, results, shares = parser.parse_args(), {}, [], []
    with cli.plain_errors():
        if not (0.3 <= args.size <= 3 and (args.arc is None or 5 <= args.arc <= 360)):
            raise ValueError("--size must lie between 0.3 and 3, and --arc between 5 and 360.")
        if args.data:
            scan = read(args.data).within(args.start, args.arc or 360)
        else:
            pictures["truth"] = simple_disc()
            scan = simulate(pictures["truth"], args.start, args.arc or 40, seed=0)
        for seed, disc in enumerate(discs(scan, args.size)):
            results.append(result := disc.solve(seed=seed, output=args.out / "disc.xdmf"))
            shares.append(disc.acrylic(result.u))
            cli.say(f"run {seed + 1}: f = {result.objective:.0f}, {result.K:.0f} mm of outline")
        best = results[(kept := better_half(results))[0]]
        best.write(args.out / "disc.xdmf")
        best.outlines(args.out / "outlines.vtp")
    cli.say(f"The best run's regions, with 1 for a hole:\n{best.regions()}")
    labels = pictures["result"] = (np.array(shares)[kept].mean(axis=0) > 0.5).astype(int)
    if "truth" in pictures:
        cli.say(f"the score is {np.corrcoef(labels.ravel(), pictures['truth'].ravel())[0, 1]:.4f}")
    if cli.comm.rank == 0:
        np.save(args.out / "labels.npy", labels)
        draw(pictures, np.ptp(shares, axis=0), args.out / "disc.png")
    cli.say(
        f"wrote labels.npy and disc.png, and that run's disc.xdmf and outlines.vtp, in {args.out}"
    )


if __name__ == "__main__":
    main()
