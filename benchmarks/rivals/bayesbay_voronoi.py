"""BayesBay's trans-dimensional Voronoi sampler, for brier.py. It runs in an environment of its own.

python bayesbay_voronoi.py SURVEY.npz DRAWS.npy ITERATIONS
"""

import sys

import bayesbay as bb
import numpy as np

given, iterations = dict(np.load(sys.argv[1])), int(sys.argv[3])
points, top = given["points"], float(given["top"])
density = bb.prior.UniformPrior("density", vmin=-top, vmax=top, perturb_std=top / 30)
cells = bb.discretization.Voronoi2D(
    "cells",
    vmin=points.min(axis=0),
    vmax=points.max(axis=0),
    perturb_std=5,
    n_dimensions_min=4,
    n_dimensions_max=100,
    parameters=[density],
    interpolation_positions=points,
)
target = bb.likelihood.Target("gravity", given["data"], covariance_mat_inv=1.0)
likelihood = bb.likelihood.LogLikelihood(
    target, lambda state: given["G"] @ cells.get_interpolated_values(state["cells"], "density")
)
inversion = bb.BayesianInversion(bb.parameterization.Parameterization(cells), likelihood, 4)
inversion.run(
    n_iterations=iterations,
    burnin_iterations=iterations // 2,
    save_every=max(iterations // 400, 1),
    verbose=False,
    parallel_config={"n_jobs": 1},
)
results = inversion.get_results()
pairs = zip(results["cells.discretization"], results["cells.density"], strict=True)
np.save(sys.argv[2], [cells.interpolate_tessellation(*pair, points) for pair in pairs])
