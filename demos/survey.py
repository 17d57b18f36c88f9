"""Find bodies between two boreholes, from travel times that have three flaws.

Some picks are grossly wrong, each source's clock is off, and the ground itself varies smoothly. The
same data are inverted twice: as if they had only noise, and with each flaw stated. The mesh and the
rays are plain arrays, as another code would have them.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_matrix

import dolfin_l0 as l0

import cli

args = cli.parser(__doc__, n=32).parse_args()
n, SIZE, NOISE = args.n, 40.0, 0.08  # in m and ms; u is the slowness in ms / m

# Square cells, numbered row by row from the bottom.
axis = np.linspace(0, SIZE, n + 1)
points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
corners = np.add.outer((n + 1) * np.arange(n), np.arange(n)).ravel()
cells = l0.ArrayMesh(points, corners[:, None] + [0, 1, n + 2, n + 1])


def rays(starts: np.ndarray, ends: np.ndarray, n: int) -> csr_matrix:
    """The length of each straight ray in each of n² cells. Places are complex numbers."""
    shares = (np.arange(20 * n) + 0.5) / (20 * n)
    places = n / SIZE * (starts[:, None] + np.outer(ends - starts, shares))
    crossed = (n * places.imag.astype(int) + places.real.astype(int)).ravel()
    ray = np.repeat(np.arange(len(starts)), len(shares))
    return csr_matrix((abs(ends - starts)[ray] / len(shares), (ray, crossed)), (len(ends), n * n))


def ground(n: int) -> np.ndarray:
    """A slow and a fast body, in ground that gets faster with depth."""
    x, z = (a.ravel() for a in np.meshgrid(*[SIZE * (np.arange(n) + 0.5) / n] * 2))
    bodies = 1.0 * (np.hypot(x - 14, z - 26) < 6) - ((abs(x - 26) < 6.3) & (abs(z - 13) < 3.8))
    return 0.45 + 0.1 * bodies + 0.06 * np.sin(z / 14 - 1.4 + x / 50)


# Sources are in the left hole and on the surface, and receivers in both holes.
stations = SIZE * (np.arange(20) + 0.47) / 20
pairs = [(1j * a, SIZE + 1j * b) for a in stations for b in stations]
pairs += [
    (a + 1j * SIZE, side + 1j * b)
    for a in stations[2::3]
    for side in (0, SIZE)
    for b in stations[:16]
]
starts, ends = np.transpose(pairs)
by_source = 1.0 * (starts[:, None] == np.unique(starts))

random = np.random.default_rng(0)
times = rays(starts, ends, 4 * n) @ ground(4 * n) + random.normal(0, NOISE, len(pairs))
times += by_source @ random.normal(0, 10 * NOISE, by_source.shape[1])
wrong = random.choice(len(pairs), len(pairs) // 20, replace=False)
times[wrong] += NOISE * random.choice([-1, 1], len(wrong)) * random.uniform(15, 60, len(wrong))

A, truth = rays(starts, ends, n), ground(4 * n).reshape(n, 4, n, 4).mean(axis=(1, 3)).ravel()
pictures = {"truth": truth}
for title, errors, background in (
    ("flaws ignored", {}, None),
    (
        "flaws stated",
        {"loss": "student", "nuisance": by_source, "nuisance_std": 10 * NOISE},
        l0.Smooth(length=30, std=0.05),
    ),
):
    u = cells.function(0.45, on="cells")
    misfit = l0.LeastSquares(
        lambda u: A @ cells.values(u),
        lambda u: cells.columns(A, u),
        values=times,
        noise=NOISE,
        **errors,
    )
    result = l0.minimize(misfit, u, price="auto", bounds=(0.2, 0.8), background=background)
    pictures[title] = cells.values(u)
    error = np.linalg.norm(pictures[title] - truth) / np.linalg.norm(truth - truth.mean())
    cli.say(f"--- {title}: the relative error is {error:.1%}\n{result.summary()}")

cli.say(f"{np.isin(wrong, misfit.outliers).sum()} of the {len(wrong)} wrong picks were named")
result.write(args.out / "survey.xdmf")
result.plot_residuals(args.out / "survey_residuals.png")
if cli.comm.rank == 0:
    figure = Figure((11, 3.6), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        drawn = axes.pcolormesh(
            axis, axis - SIZE, values.reshape(n, n), cmap="RdBu_r", vmin=0.3, vmax=0.6
        )
        axes.set(title=title, aspect="equal")
    figure.colorbar(drawn, ax=figure.axes, label="slowness / (ms / m)")
    figure.savefig(args.out / "survey.png", dpi=80)
cli.say(f"wrote survey.png, survey_residuals.png and survey.xdmf in {args.out}")
