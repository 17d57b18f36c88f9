"""The command `dolfin-l0 denoise`, for a clone that is not installed.

    python demos/denoise.py photo.jpg --K 0.05
    python demos/denoise.py readings.csv --jumps 12

Unlike that command, it takes K = 0.05 if no option says otherwise.
In a script of your own, call `l0.denoise(array, K)`.
"""

import runpy
import sys

chosen = any(word.startswith(("--K", "--j", "--p", "--n")) for word in sys.argv[1:])
sys.argv[1:1] = ["denoise"] if chosen else ["denoise", "--K", "0.05"]
runpy.run_module("dolfin_l0", run_name="__main__")
