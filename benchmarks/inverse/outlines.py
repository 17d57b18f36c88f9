"""How near the outlines and volumes are to the truth, with and without mixtures.

    python -m benchmarks.inverse.outlines --dim 2 --n 32 --objects 2 --spaces P1 DG0 --seeds 0 5

Distances are means along the outlines, in cells. Each entry is the median over the seeds, and the
worst. DQ0 is DG0 on quadrilaterals or hexahedra.
"""

import argparse

import numpy as np

from benchmarks.common import head, row
from benchmarks.problems.shapes import Scene

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
parser.add_argument("--n", type=int, default=32)
parser.add_argument("--objects", type=int, choices=(1, 2), default=2)
parser.add_argument("--operators", nargs="+", default=["rays", "source", "conductivity"])
parser.add_argument("--spaces", nargs="+", default=["P1", "DG0"])
parser.add_argument("--seeds", type=int, nargs=2, default=(0, 5))
args = parser.parse_args()
head("operator", "space", "without", "with mixtures", "ratio", "volume's error, %")
for operator in args.operators:
    scenes = [Scene(operator, args.dim, args.n, args.objects, seed) for seed in range(*args.seeds)]
    for space in args.spaces:
        plain, mixed = (np.array([s.errors(space, on) for s in scenes]).T for on in (False, True))
        columns = plain[0], mixed[0], mixed[0] / plain[0], 100 * mixed[1]
        row(operator, space, *(f"{np.median(c):.2g}, {c.max():.2g}" for c in columns))
