"""Segment noisy data on a sphere, which no pixel grid covers."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfin_l0 as l0

import cli

parser = cli.parser(__doc__)
parser.add_argument("--refinements", type=int, default=5, help="of an icosahedron (default 5)")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# An icosahedron has a face wherever three of its corners are neighbours.
golden = (1 + 5**0.5) / 2
points = np.array(
    [np.roll([0, a, b * golden], k) for k in range(3) for a in (-1, 1) for b in (-1, 1)]
)
near = np.triu(np.isclose(np.linalg.norm(points[:, None] - points, axis=2), 2))
faces = np.argwhere(near[:, :, None] & near[:, None, :] & near[None, :, :]).copy()
if comm.rank > 0:
    points, faces = points[:0], faces[:0]
element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
domain = mesh.create_mesh(comm, cells=faces, x=points, e=element)
for _ in range(args.refinements):
    domain.topology.create_entities(1)
    domain = mesh.refine(domain)[0]
domain.geometry.x[:] /= np.linalg.norm(domain.geometry.x, axis=1, keepdims=True)

V = fem.functionspace(domain, ("Lagrange", 1))
u, truth = fem.Function(V), fem.Function(V)
truth.interpolate(lambda x: 1.0 * (x[2] > 0.35 + 0.25 * np.sin(5 * x[0])) - 0.6 * (x[1] < -0.8))
data = truth.copy()
data.x.array[:] += 0.3 * np.random.default_rng(comm.rank).standard_normal(len(data.x.array))
data.x.scatter_forward()

K = l0.Sparsity(V).support_measure(truth)
result = l0.minimize(0.5 * (u - data) ** 2 * dx, u, K, progress=True)
cli.report(result, args.out / "surface")
for name, field in (("data", data), ("result", u)):
    squared = comm.allreduce(fem.assemble_scalar(fem.form((field - truth) ** 2 * dx)))
    cli.say(f"L² error of the {name}: {np.sqrt(squared):.3f}")
