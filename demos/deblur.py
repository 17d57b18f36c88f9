"""Deblur a picture through l0.Objective, with a forward model that DOLFINx knows nothing about."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=64).parse_args()
n, comm = args.n, MPI.COMM_WORLD
V = fem.functionspace(mesh.create_unit_square(comm, n - 1, n - 1), ("Lagrange", 1))
u = fem.Function(V)
# One vertex for each pixel.
pixels = tuple(np.rint(V.tabulate_dof_coordinates()[:, :2] * (n - 1)).astype(int).T)
owned = V.dofmap.index_map.size_local


def picture_of(function: fem.Function) -> np.ndarray:
    """The whole picture on every rank, which is fine for a small one."""
    picture = np.zeros((n, n))
    picture[pixels[0][:owned], pixels[1][:owned]] = function.x.array[:owned]
    return comm.allreduce(picture)


def blur(picture: np.ndarray) -> np.ndarray:
    """A Gaussian blur, which is its own adjoint."""
    return gaussian_filter(picture, n / 32, mode="reflect")


class Deblurring:
    """f(u) = ½ ‖blur(u) - data‖²."""

    quadratic = True

    def __init__(self, data: np.ndarray) -> None:
        self.data = data

    def value(self, u: fem.Function) -> float:
        return 0.5 * np.sum((blur(picture_of(u)) - self.data) ** 2)

    def gradient(self, u: fem.Function) -> np.ndarray:
        return blur(blur(picture_of(u)) - self.data)[pixels]

    def hessian(self, u: fem.Function, direction: fem.Function) -> np.ndarray:
        return blur(blur(picture_of(direction)))[pixels]


y, x = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j]
truth = np.full((n, n), 0.15)
truth[(x - 0.35) ** 2 + (y - 0.35) ** 2 < 0.05] = 0.85
truth[(abs(x - 0.5) < 0.38) & (abs(y - 0.8) < 0.07)] = 0.6
truth[(x < 0.9) & (y < 0.6) & (x + 0.5 * y > 0.95)] = 0.45
sigma = 0.01
data = blur(truth) + sigma * np.random.default_rng(0).standard_normal((n, n))

cli.say(l0.taylor_test(Deblurring(data), u))
result = l0.minimize(
    Deblurring(data),
    u,
    target=cli.noise_level(data) * sigma**2,
    bounds=(0, 1),
    progress=True,
    output=args.out / "deblur.xdmf",
)
cli.say(result.summary())
sharp = picture_of(u)
for name, picture in (("data", data), ("result", sharp)):
    cli.say(f"PSNR of the {name}: {-10 * np.log10(np.mean((picture - truth) ** 2)):.1f} dB")
if comm.rank == 0:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    pictures = {"truth": truth, "data": data, "result": sharp}
    for axes, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(args.out / "deblur.png", dpi=110)
