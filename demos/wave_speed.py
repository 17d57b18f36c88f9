"""Find a fast inclusion from the traces that a pulse leaves at 24 receivers around it.

The squared speed is exp(u). The steps are Newmark's average acceleration, which looks two back.
The wave is quadratic in each cell. A linear one would run at the wrong speed on this mesh, by
enough to err as much as the noise does, and the fit would explain that with false objects.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

import cli


def problem(n: int, values: np.ndarray | float = 0, noise: float = 1) -> tuple:
    """The objective, its unknown and its readings, on a mesh of n² squares."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    V = fem.functionspace(domain, ("Lagrange", 2))
    y, old, older = (fem.Function(V) for _ in range(3))
    v, x, pulse = ufl.TestFunction(V), ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    steps, dt = 36, 0.05
    source = pulse * ufl.exp(-((x[0] - 0.1) ** 2 + (x[1] - 0.2) ** 2) / 0.02)
    F = ((y - 2 * old + older) / dt**2 - source) * v * dx
    F += ufl.exp(u) * inner(grad(y + 2 * old + older) / 4, grad(v)) * dx

    def update(step: int) -> None:
        t = (step * dt - 0.45) / 0.18
        pulse.value = (1 - 2 * t**2) * np.exp(-(t**2))

    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    traces = l0.PointData(y, 0.5 + 0.45 * np.c_[np.cos(angles), np.sin(angles)], values, noise)
    wave = l0.PDEConstrained(traces, F, state=y, steps=steps, previous=[old, older], update=update)
    return [wave, 0.5 * u**2 * dx], u, traces


def truth(x: np.ndarray) -> np.ndarray:
    """A fast disk."""
    return 0.6 * (np.hypot(x[0] - 0.55, x[1] - 0.55) < 0.2)


if __name__ == "__main__":
    args = cli.inverse_arguments(__doc__, n=24)
    objective, u, readings = problem(args.finer * args.n)
    u.interpolate(truth)
    l0.evaluate(objective, u)
    objective, u, _ = problem(args.n, *cli.with_noise(readings.predicted, 0.02, args.seed))

    result = l0.minimize(objective, u, price="auto", bounds=(-1, 1), progress=True)
    cli.report(result, args.out / "wave_speed")
    cli.compare(result, objective, truth)
