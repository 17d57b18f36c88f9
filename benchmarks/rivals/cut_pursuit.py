"""L0 cut pursuit (L. Landrieu and H. Raguet) on our pixel graph, for `pictures.py --cut-pursuit`.

It needs NumPy 1, and so an environment of its own: pip install "numpy<2" pycut-pursuit

    python cut_pursuit.py PICTURE.npy PRICE

The picture has a channel axis. The file is replaced by the fit, and the CPU time is printed.
"""

import sys
import time

import numpy as np
from pycut_pursuit.cp_d0_dist import cp_d0_dist

picture = np.load(sys.argv[1])
numbers = np.arange(picture[..., 0].size).reshape(picture.shape[:2])
ends = np.full((*numbers.shape, 3), -1)
ends[:, :-1, 0], ends[:-1, :, 1], ends[:-1, :-1, 2] = numbers[:, 1:], numbers[1:], numbers[1:, 1:]
first = np.append(0, np.cumsum((ends >= 0).sum(axis=2))).astype(np.uint32)
data = picture.reshape(numbers.size, -1).T
graph = first, ends[ends >= 0].astype(np.uint32), float(sys.argv[2])

start = time.process_time()
labels, means = cp_d0_dist(len(data), data, *graph, verbose=False, max_num_threads=1)
print(time.process_time() - start)
np.save(sys.argv[1], means.reshape(len(data), -1).T[labels].reshape(picture.shape))
