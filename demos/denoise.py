"""The command `dolfin-l0 denoise`, for a clone that is not installed.

    python demos/denoise.py photo.jpg --K 0.05
    python demos/denoise.py readings.csv --jumps 12

In a script of your own, call `l0.denoise(array, K)`.
"""

import runpy
import sys

sys.argv.insert(1, "denoise")
runpy.run_module("dolfin_l0", run_name="__main__")
