"""Whole processes with empty and with full caches: the README's example, and a small picture.

python -m benchmarks.overhead.first_call
"""

import re
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks import ROOT
from benchmarks.common import child_environment, head, row

readme = (ROOT / "README.md").read_text()
scripts = {
    "the README's example": re.search(r"```python\n(.*?)```", readme, re.S)[1],
    "`denoise` of 64²": "import dolfin_l0 as l0, numpy; l0.denoise(numpy.random.rand(64, 64), 0.1)",
    "the import alone": "import dolfin_l0",
}


def seconds(script: str, folder: str) -> float:
    """With its caches and results in that folder."""
    start, environment = time.perf_counter(), child_environment() | {"XDG_CACHE_HOME": folder}
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return time.perf_counter() - start


head("median of five", "empty caches, s", "full caches, s", "ratio")
for name, script in scripts.items():
    times = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            times.append([seconds(script, folder) for _ in range(2)])
    cold, warm = np.median(times, axis=0)
    row(name, *(f"{value:.1f}" for value in (cold, warm, cold / warm)))
