"""Studies by subject. From the top folder, run one as `python -m benchmarks.SUBJECT.NAME`."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "demos"))  # some studies score them
