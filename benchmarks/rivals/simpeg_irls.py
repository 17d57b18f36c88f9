"""SimPEG's sparse-norm inversion, for gravity.py. It runs in an environment of its own.

python simpeg_irls.py SURVEY.npz MODEL.npy BOUND P QX QY QZ
"""

import sys

import numpy as np
import simpeg
from discretize import TensorMesh

given, bound, norms = np.load(sys.argv[1]), float(sys.argv[3]), list(map(float, sys.argv[4:]))
grid = TensorMesh([np.diff(given[f"arr_{k}"]) for k in range(3)])
identity = simpeg.maps.IdentityMap(grid)
simulation = simpeg.simulation.LinearSimulation(model_map=identity, G=given["G"])
data = simpeg.data.Data(simulation.survey, dobs=given["data"], noise_floor=1.0)
problem = simpeg.inverse_problem.BaseInvProblem(
    simpeg.data_misfit.L2DataMisfit(data, simulation),
    simpeg.regularization.Sparse(grid, mapping=identity, norms=norms),
    simpeg.optimization.ProjectedGNCG(maxIter=100, lower=-bound, upper=bound, cg_maxiter=10),
)
steps = simpeg.directives
directives = [
    steps.UpdateSensitivityWeights(every_iteration=False),
    steps.UpdateIRLS(f_min_change=1e-4, max_irls_iterations=30, irls_cooling_factor=1.5),
    steps.BetaEstimate_ByEig(beta0_ratio=1.0, random_seed=0),
    steps.UpdatePreconditioner(),
]
np.save(
    sys.argv[2], simpeg.inversion.BaseInversion(problem, directives).run(np.zeros(grid.n_cells))
)
